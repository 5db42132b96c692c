//! Django works on after an accident. Its run without the accident is the oracle.

use super::{IGNORING, OOPS, hinted};
use upprov_tests::Db;
use upprov_tests::django::Django;

const MODELS: &str = "from django.db import models
class Tag(models.Model):
    name = models.CharField(max_length=20, unique=True)
class Customer(models.Model):
    email = models.CharField(max_length=40, unique=True)
    tier = models.CharField(max_length=20)
    balance = models.DecimalField(max_digits=8, decimal_places=2)
    since = models.DateTimeField(null=True)
    facts = models.JSONField(default=dict)
    note = models.TextField(null=True)
    tags = models.ManyToManyField(Tag)";

const ROWS: &str = "INSERT INTO app_tag (name) VALUES ('old'), ('new');
    INSERT INTO app_customer (email, tier, balance, since, facts)
        SELECT i || '@shop', 'tier ' || i, 100 + i, '2020-02-02', jsonb_build_object('n', i)
        FROM generate_series(1, 12) i;
    INSERT INTO app_customer_tags (customer_id, tag_id) SELECT id, 1 FROM app_customer";

const ACCIDENT: &str = "from app.models import Customer
from django.db import connection, transaction
with transaction.atomic():
    connection.cursor().execute(\"SET LOCAL upprov.label = 'oops'\")
    Customer.objects.update(tier='banned', balance=0, since=None, facts={'lost': 1.5})
    Customer.tags.through.objects.all().delete()
";

const WORK: &str = "from app.models import Customer, Tag
from django.db.models import F
customers = Customer.objects.order_by('id')
for note in ['called', 'called again']:
    one = customers.get(id=1)
    one.note = note
    one.save()
customers.get(id=2).save()
customers.filter(id=3).update(note='updated', balance=F('balance') + 1)
some = list(customers.filter(id__in=[4, 5]))
for one in some:
    one.note = f'bulk {one.id}'
Customer.objects.bulk_update(some, ['tier', 'balance', 'since', 'facts', 'note'])
for email in ['6@shop', 'new@shop']:
    one, _ = Customer.objects.get_or_create(email=email, defaults={'tier': 'new', 'balance': 1})
    one.note = 'got'
    one.save()
customers.get(id=7).tags.add(*Tag.objects.all())
Customer.objects.update_or_create(email='8@shop', defaults={'note': 'merged'})

# What Python computes from a damaged value cannot be computed again.
one = customers.get(id=9)
one.balance += 5
one.save()
customers.filter(id=10).update(balance=customers.get(id=10).balance * 2 + 1)
Customer.objects.bulk_update([customers.get(id=11)], ['tier'])
customers.filter(id=12).update(tier='chosen')";

/// Each `id|column|value`.
fn cells(db: &Db) -> Vec<String> {
    db.bag("SELECT id, key, value FROM app_customer c, jsonb_each(to_jsonb(c) - 'prov')")
}

/// Each `id|column` in which the tables differ.
fn differences(db: &Db, twin: &Db) -> Vec<String> {
    let (own, right) = (cells(db), cells(twin));
    assert_eq!(own.len(), right.len());
    let wrong = own.iter().filter(|cell| !right.contains(cell));
    let place = |cell: &String| cell.split('|').take(2).collect::<Vec<_>>().join("|");
    wrong.map(place).collect()
}

#[test]
fn the_repair_equals_a_run_without_the_accident_or_lists_the_cell() {
    let (db, twin) = (Db::new(), Db::bare(""));
    db.run("SELECT prov_track_schema('public')");
    for (db, first) in [(&db, ACCIDENT), (&twin, "")] {
        let django = Django::new(db, MODELS);
        db.run(ROWS);
        django.run(&format!("{first}{WORK}"));
    }
    let listed = |valuation| {
        db.bag(&format!(
            "SELECT key -> 'id', \"column\" FROM prov_overwrites({valuation})"
        ))
    };
    let tags = |db: &Db| db.bag("SELECT customer_id, tag_id FROM app_customer_tags");

    // A plain undo leaves the damage in every row that was saved, and lists each such cell.
    let foreseen = listed(OOPS);
    db.notices();
    db.undo_as("plain", &["oops"]);
    let repair = &hinted(&db)[1];
    let mut wrong = differences(&db, &twin);
    assert_eq!(wrong.len(), 7 * 4 + 2);
    wrong.push("12|tier".into());
    wrong.sort();
    assert_eq!(foreseen, wrong);
    assert_eq!(tags(&db), tags(&twin));

    assert_eq!(
        listed(IGNORING),
        ["10|balance", "11|tier", "12|tier", "9|balance"]
    );
    db.run(repair);
    assert_eq!(
        differences(&db, &twin),
        ["10|balance", "11|tier", "9|balance"]
    );
    assert_eq!(tags(&db), tags(&twin));
    assert_eq!(db.rows(&hinted(&db)[0]).len(), 4);
}
