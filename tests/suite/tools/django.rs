//! Django's migrations.

use upprov_tests::Db;
use upprov_tests::django::Django;

#[test]
fn a_new_project_is_tracked() {
    let db = Db::new();
    db.run("SELECT prov_track_schema('public')");
    let models = "from django.db import models
class Item(models.Model):
    price = models.IntegerField()";
    let django = Django::new(&db, models);
    django.run("from app.models import Item\nItem.objects.create(price=3)");
    db.labelled("bad", "UPDATE app_item SET price = 0");
    db.undo_as("undo", &["bad"]);
    assert_eq!(db.live("app_item"), ["1|3"]);
}
