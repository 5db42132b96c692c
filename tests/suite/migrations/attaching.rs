//! What tracking does to a partition that comes or goes never gets in the command's way.

use upprov_tests::Db;
use upprov_tests::cases::check_each;

const SETUP: &str = "CREATE TABLE t (id int, v int) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10)";
const ATTACH: &str = "ALTER TABLE t ATTACH PARTITION new FOR VALUES FROM (10) TO (20)";

fn tracked(adds_column: bool) -> Db {
    let db = Db::new();
    db.run(&format!(
        "{SETUP}; SELECT prov_track('t', add_column => {adds_column})"
    ));
    db
}

#[track_caller]
fn assert_follows_new_rows(db: &Db) {
    let before = db.live("t");
    db.labelled("p", "TRUNCATE new");
    assert_eq!(db.what_if("t", &["p"]), before);
    db.assert_consistent("t");
}

#[test]
fn a_partition_of_another_owner_can_be_detached() {
    check_each(&[true, false], |adds_column| {
        let db = tracked(*adds_column);
        let (owner, other) = (db.role("owner"), db.role("other"));
        db.run(&format!(
            "ALTER TABLE t OWNER TO {owner}; ALTER TABLE low OWNER TO {other}"
        ));
        db.connect_as(&owner)
            .run("ALTER TABLE t DETACH PARTITION low");
        assert_eq!(db.value("INSERT INTO low VALUES (1, 2) RETURNING *"), "1|2");
        assert_eq!(
            db.value("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'low'::regclass"),
            "0"
        );
    });
}

#[test]
fn a_published_table_needs_no_replica_identity() {
    check_each(&["t", "new"], |published| {
        let db = tracked(true);
        db.run(&format!(
            "CREATE TABLE new AS SELECT 11 AS id, 1 AS v; CREATE PUBLICATION p FOR TABLE {published}"
        ));
        db.run(ATTACH);
        assert_follows_new_rows(&db);
    });
}

#[test]
fn deferred_checks_still_come_at_commit() {
    let ends = [
        (
            "INSERT INTO known VALUES (11); DELETE FROM new WHERE id = 12",
            None,
        ),
        ("DELETE FROM new WHERE id = 12", Some("23503")),
        ("INSERT INTO known VALUES (11), (12)", Some("23505")),
    ];
    for (adds_column, is_tracked) in [(true, false), (false, false), (true, true)] {
        check_each(&ends, |(end, failure)| {
            let db = tracked(adds_column);
            db.run(
                "CREATE TABLE known (id int PRIMARY KEY);
                 CREATE TABLE new (id int REFERENCES known INITIALLY DEFERRED,
                                   v int UNIQUE INITIALLY DEFERRED) WITH (fillfactor = 10)",
            );
            if is_tracked {
                db.run("SELECT prov_track('new')");
            }
            db.run(&format!(
                "BEGIN; INSERT INTO new VALUES (11, 1), (12, 1); {ATTACH}; {end}"
            ));
            match failure {
                Some(code) => drop(db.fails("COMMIT", code)),
                None => {
                    db.run("COMMIT");
                    assert_follows_new_rows(&db);
                }
            }
        });
    }
}
