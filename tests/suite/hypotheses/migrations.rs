//! `prov_instead` at a point before a schema change.

use super::shop::BOTH;
use upprov_tests::{Db, Tracking};

fn history(tracking: Tracking, later: &str, migration: &str) -> Db {
    let db = Db::new();
    db.run(
        "CREATE TABLE t (id int PRIMARY KEY, price int, x int, old int DEFAULT 5);
         INSERT INTO t VALUES (1, 100, 0, 1)",
    );
    db.run(&tracking.sql("t"));
    db.labelled("oops", "UPDATE t SET price = 0");
    db.labelled("later", later);
    db.run(&format!("ALTER TABLE t {migration}"));
    db.labelled("last", "UPDATE t SET price = price + 1");
    db
}

fn what_if(name: &str, sql: &str, more: &str) -> String {
    format!(
        "SELECT id, price, x FROM prov_what_if(NULL::t, prov_instead('{name}', '{sql}') {more})"
    )
}

const UPDATE: &str = "UPDATE t SET price = 7";
const INSERT: &str = "INSERT INTO t (id, price, x) VALUES (2, 7, 0)";

#[test]
fn a_write_that_an_older_statement_would_miss_is_refused() {
    for tracking in BOTH {
        for later in ["UPDATE t SET x = price", "UPDATE t SET price = 3"] {
            let db = history(tracking, later, "ALTER price TYPE numeric");
            for sql in [UPDATE, INSERT] {
                assert!(
                    db.fails(&what_if("oops", sql, ""), "0A000")
                        .mentions("column \"price\"")
                );
            }
            let alone = what_if("oops", UPDATE, "|| prov_without('later')");
            assert_eq!(db.bag(&alone), ["1|8|0"]);
            assert_eq!(db.bag(&what_if("last", UPDATE, "")), ["1|7|0"]);
            assert_eq!(db.warnings(), []);
        }
    }
}

#[test]
fn other_writes_are_exact() {
    for tracking in BOTH {
        let db = history(
            tracking,
            "UPDATE t SET x = x + 2",
            "ALTER price TYPE numeric",
        );
        assert_eq!(db.bag(&what_if("oops", UPDATE, "")), ["1|8|2"]);
        assert_eq!(db.bag(&what_if("oops", INSERT, "")), ["1|101|2", "2|8|2"]);
        assert_eq!(db.warnings(), []);
    }
}

#[test]
fn a_new_row_lacks_a_dropped_column() {
    for tracking in BOTH {
        let db = history(tracking, "UPDATE t SET x = price + old", "DROP old");
        assert_eq!(db.bag(&what_if("oops", UPDATE, "")), ["1|8|8"]);
        assert!(
            db.fails(&what_if("oops", INSERT, ""), "0A000")
                .mentions("dropped")
        );
    }
}

#[test]
fn the_input_of_a_conversion_is_not_changed_behind_its_back() {
    for tracking in BOTH {
        let db = history(
            tracking,
            "UPDATE t SET old = 2",
            "ALTER price TYPE bigint USING price + x",
        );
        let sql = "UPDATE t SET x = 7";
        assert!(
            db.fails(&what_if("later", sql, ""), "0A000")
                .mentions("column \"x\"")
        );
        assert_eq!(db.bag(&what_if("last", sql, "")), ["1|0|7"]);
    }
}
