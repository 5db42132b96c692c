"""Applies each operation as a migration of its own, while the application goes on writing."""

import uuid

from django.contrib.postgres.operations import AddIndexConcurrently
from django.core.management import call_command
from django.db import connection, migrations, models
from django.db.migrations import AddField, AlterField
from django.db.migrations.executor import MigrationExecutor
from django.db.models import F, Q
from django.db.models.functions import Lower


def fill_logins(apps, _editor):
    apps.get_model("app", "Customer").objects.update(login=Lower("name"))


OPERATIONS = [
    AddField("Customer", "login", models.CharField(max_length=50, null=True)),
    migrations.RunPython(fill_logins),
    AlterField("Customer", "login", models.CharField(max_length=50, unique=True)),
    AddField("Customer", "token", models.UUIDField(default=uuid.UUID(int=7))),
    AddField("Order", "is_paid", models.BooleanField(default=False)),
    AlterField("Customer", "phone", models.CharField(max_length=12, default="unknown")),
    AlterField("Customer", "name", models.CharField(max_length=100)),
    AlterField("Customer", "name", models.CharField(max_length=30)),
    AlterField("Customer", "name", models.TextField(db_index=True)),
    AlterField("Order", "total", models.DecimalField(max_digits=10, decimal_places=2)),
    AlterField("Order", "code", models.PositiveIntegerField()),
    AlterField("Order", "note", models.JSONField()),
    AlterField("Order", "placed", models.DateTimeField()),
    AlterField("Order", "id", models.BigAutoField(primary_key=True)),
    AlterField("Customer", "id", models.BigAutoField(primary_key=True)),
    migrations.RenameField("Order", "note", "details"),
    migrations.CreateModel("Tag", [("id", models.AutoField(primary_key=True))]),
    AddField("Order", "tags", models.ManyToManyField("app.Tag")),
    AddField("Order", "main_tag", models.ForeignKey("app.Tag", models.SET_NULL, null=True)),
    AddIndexConcurrently("Order", models.Index(fields=["placed"], name="by_day")),
    migrations.AlterUniqueTogether("Order", {("customer", "code")}),
    migrations.AddConstraint("Order", models.CheckConstraint(check=Q(total__gte=0), name="sane")),
    migrations.RenameModel("Customer", "Client"),
    migrations.AlterModelTable("Order", "orders"),
    migrations.RemoveField("Order", "is_paid"),
    migrations.RemoveField("Order", "main_tag"),
    migrations.RemoveField("Order", "tags"),
    migrations.DeleteModel("Tag"),
]

executor = MigrationExecutor(connection)
state = executor.loader.project_state()
for number, operation in enumerate(OPERATIONS, 2):
    migration = migrations.Migration(f"{number:04}", "app")
    migration.operations = [operation]
    migration.atomic = not isinstance(operation, AddIndexConcurrently)
    state = executor.apply_migration(state, migration)
    state.clear_delayed_apps_cache()
    orders = state.apps.get_model("app", "Order").objects
    orders.filter(id=number % 6 + 1).update(total=F("total") + number)
    print(operation.describe(), list(orders.order_by("id").values_list("total", flat=True)))
call_command("inspectdb")
