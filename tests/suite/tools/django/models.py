from django.db import models


class Customer(models.Model):
    name = models.CharField(max_length=50)
    phone = models.CharField(max_length=12, null=True)


class Order(models.Model):
    customer = models.ForeignKey(Customer, models.CASCADE)
    total = models.IntegerField()
    code = models.CharField(max_length=10)
    note = models.TextField()
    placed = models.DateField()
