//! `prov_history` by key.

use crate::{ACCOUNTS, accounts, both};
use upprov_tests::{Session, literal};

fn history(session: &Session, table: &str, key: &str, shown: &str) -> Vec<String> {
    session.rows(&format!(
        "SELECT version, transaction, \"row\" ->> '{shown}' FROM prov_history('{table}', {})",
        literal(key)
    ))
}

#[test]
fn every_row_that_has_had_the_key_is_shown_whole_and_in_turn() {
    for db in both(ACCOUNTS, &["accounts"]) {
        db.labelled("paid", "UPDATE accounts SET balance = 1 WHERE id = 2");
        db.labelled("removal", "DELETE FROM accounts WHERE id = 2");
        db.labelled("signup", "INSERT INTO accounts VALUES (2, 'joe', 0)");
        db.labelled("away", "UPDATE accounts SET id = 7 WHERE id = 2");
        db.labelled("into", "UPDATE accounts SET id = 2 WHERE id = 1");
        for key in [r#"{"id": 2}"#, r#"{"id": "2"}"#] {
            assert_eq!(
                history(&db, "accounts", key, "owner"),
                [
                    "0|NULL|bob",
                    "1|paid|bob",
                    "2|removal|NULL",
                    "0|signup|joe",
                    "1|away|joe",
                    "0|NULL|ann",
                    "1|into|ann"
                ]
            );
        }
        assert_eq!(
            history(&db, "accounts", r#"{"id": 3}"#, "owner"),
            ["0|NULL|eve"]
        );
        assert!(history(&db, "accounts", r#"{"id": 8}"#, "owner").is_empty());
        assert!(history(&db, "accounts", r#"{"id": null}"#, "owner").is_empty());
        assert_eq!(
            db.rows(r#"SELECT * FROM prov_history('accounts', '{"id": 7}')"#),
            db.rows("SELECT h.* FROM accounts a, prov_history(a.prov) h WHERE id = 7")
        );
        db.undo_as("repair", &["removal", "signup", "into"]);
        assert_eq!(
            history(&db, "accounts", r#"{"id": 2}"#, "owner")[3],
            "3|repair|bob"
        );
    }
}

#[test]
fn a_key_is_compared_as_its_index_compares_it() {
    let setup = "CREATE EXTENSION citext; CREATE DOMAIN code AS char(4) NOT NULL;
        CREATE TABLE t (n numeric(30, 2), mail citext, c code, d date, s text, v int, PRIMARY KEY (n, mail, c, d, s));
        INSERT INTO t VALUES (12345678901234567890.5, 'Ann', 'x', '2020-02-01', '7', 1),
                             (12345678901234567891.5, 'Ann', 'x', '2020-02-01', '7', 2)";
    let key = r#"{"n": 12345678901234567890.5, "mail": "ANN", "c": "x", "d": "2020-2-1", "s": 7}"#;
    for db in both(setup, &["t"]) {
        assert_eq!(history(&db, "t", key, "v"), ["0|NULL|1"]);
        db.labelled("p", "DELETE FROM t");
        assert_eq!(history(&db, "t", key, "v"), ["0|NULL|1", "1|p|NULL"]);
    }
}

#[test]
fn without_a_primary_key_it_is_the_whole_row_as_prov_changes_gives_it() {
    let setup = r#"CREATE TYPE pair AS (a int, b text); CREATE DOMAIN sure AS int NOT NULL;
        CREATE TABLE t (n sure, a int[], p pair, j json, at point, none text);
        INSERT INTO t SELECT n, '{1,2}', '(1,x)', '{"b":1, "a": 2}', '(1,2)' FROM unnest('{1,1,1,2}'::int[]) n"#;
    for db in both(setup, &["t"]) {
        db.labelled("p", "DELETE FROM t WHERE ctid = '(0,1)'");
        let key = db.value("SELECT key FROM prov_changes('p')");
        assert_eq!(
            history(&db, "t", &key, "n"),
            ["0|NULL|1", "0|NULL|1", "0|NULL|1", "1|p|NULL"]
        );
        let report = db.fails(r#"SELECT prov_history('t', '{"n": 1}')"#, "22023");
        assert!(report.mentions("has no primary key"), "{report:?}");
    }
}

#[test]
fn rows_are_found_across_partitions_and_schema_changes() {
    let setup = "CREATE TABLE t (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
        CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20);
        INSERT INTO t VALUES (1, 1), (2, 2)";
    for db in both(setup, &["t"]) {
        db.labelled("moved", "UPDATE t SET id = 11 WHERE id = 1");
        db.labelled("retired", "DROP TABLE high");
        db.run("ALTER TABLE t RENAME id TO number");
        assert_eq!(
            history(&db, "t", r#"{"number": 1}"#, "number"),
            ["0|NULL|1", "1|moved|11", "2|retired|NULL"]
        );
        assert_eq!(history(&db, "t", r#"{"number": 2}"#, "v"), ["0|NULL|2"]);
        db.fails(r#"SELECT prov_history('low', '{"number": 2}')"#, "55000");
    }
    for db in both(ACCOUNTS, &["accounts"]) {
        db.labelled("p", "DELETE FROM accounts WHERE id = 1");
        db.run("ALTER TABLE accounts ALTER id TYPE text USING 'a' || id");
        assert_eq!(
            history(&db, "accounts", r#"{"id": "a1"}"#, "owner"),
            ["0|NULL|ann", "1|p|NULL"]
        );
    }
}

#[test]
fn a_row_without_history_is_found_through_the_tables_index() {
    let setup = "CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t SELECT generate_series(1, 2000); ANALYZE t";
    for db in both(setup, &["t"]) {
        let scans = "SELECT pg_stat_get_xact_numscans('t'::regclass)";
        db.run("BEGIN");
        let before = db.value(scans);
        assert_eq!(history(&db, "t", r#"{"id": 1234}"#, "id"), ["0|NULL|1234"]);
        assert_eq!(db.value(scans), before);
    }
}

#[test]
fn a_bad_key_is_refused() {
    let db = accounts();
    for (key, state, clue) in [
        ("{}", "22023", "lacks column \"id\""),
        (
            r#"{"ID": 1}"#,
            "42703",
            "column \"ID\" of table \"accounts\" does not exist",
        ),
        (
            r#"{"id": 1, "owner": "ann"}"#,
            "22023",
            "\"owner\" is not in the key",
        ),
        (
            r#"{"id": "one"}"#,
            "22P02",
            "invalid value for column \"id\"",
        ),
        (
            r#"{"id": 1e30}"#,
            "22003",
            "invalid value for column \"id\"",
        ),
        (r#"{"id": [1]}"#, "22P02", "invalid value for column \"id\""),
        ("1", "22023", r#"{"id": ...}"#),
        (r#"[{"id": 1}]"#, "22023", "must be a JSON object"),
    ] {
        let report = db.fails(&format!("SELECT prov_history('accounts', '{key}')"), state);
        assert!(report.mentions(clue), "{report:?}");
    }
    db.fails("SELECT prov_history('accounts', NULL)", "22004");
    db.fails("SELECT prov_history('pg_class', '{}')", "55000");
}
