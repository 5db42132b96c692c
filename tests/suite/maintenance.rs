//! Vacuuming, clustering and reindexing change no answer.

use upprov_tests::Db;
use upprov_tests::shop::{self, Answers};

#[test]
fn maintenance_commands() {
    let db = Db::new();
    shop::create(&db);
    let before = Answers::of(&db);
    for command in [
        "VACUUM (FREEZE, ANALYZE)",
        "VACUUM FULL",
        "CLUSTER orders USING orders_pkey",
        "REINDEX TABLE orders",
        "REINDEX TABLE CONCURRENTLY visits",
        "REINDEX SCHEMA upprov",
        &format!("REINDEX DATABASE CONCURRENTLY {}", db.name()),
        "DISCARD ALL",
    ] {
        db.run(command);
        before.assert_same_in(&db);
    }
    shop::assert_tracking_goes_on(&db.connect());
}
