//! Django's migrations, written by hand and by `makemigrations`.

use crate::trial::{Site, assert_same_and_undoable};
use upprov_tests::django::Django;

const MODELS: &str = include_str!("django/models.py");

fn shop_with_a_mistake(site: &Site) -> Django<'_> {
    let django = Django::new(site, MODELS);
    site.run(
        "INSERT INTO app_customer (name, phone) VALUES ('Ann', '11'), ('Bob', NULL), ('Cy', '33');
         INSERT INTO app_order (customer_id, total, code, note, placed)
         SELECT n % 3 + 1, n * 10, n, '{\"n\": ' || n || '}', date '2020-01-01' + n
         FROM generate_series(1, 6) n",
    );
    site.mistake(
        "UPDATE app_order SET total = 0, code = '0' || code WHERE id < 4;
         DELETE FROM app_order WHERE id = 5;
         UPDATE app_customer SET name = upper(name), phone = NULL",
    );
    django
}

#[test]
fn ordinary_migrations() {
    assert_same_and_undoable(|site| {
        let django = shop_with_a_mistake(site);
        django.run(include_str!("django/steps.py"))
    });
}

#[test]
fn generated_migrations_and_back() {
    assert_same_and_undoable(|site| {
        let django = shop_with_a_mistake(site);
        let changed = MODELS
            .replace("models.IntegerField()", "models.BigIntegerField()")
            .replace("max_length=50", "max_length=20, db_index=True")
            .replace("models.DateField()", "models.DateTimeField()")
            + "    is_paid = models.BooleanField(default=False)
    watchers = models.ManyToManyField(Customer, related_name='watched')";
        django.migrate_to(&changed);
        django.run(
            "from app.models import Order
from django.core.management import call_command
from django.db.models import F
call_command('inspectdb')
Order.objects.get(id=1).watchers.add(2)
Order.objects.update(total=F('total') + 1, is_paid=True)
call_command('migrate', 'app', '0001', verbosity=0)",
        )
    });
}
