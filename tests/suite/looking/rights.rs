//! Nobody sees more than they may read.

use crate::{ACCOUNTS, tracked};
use upprov_tests::{Db, Session, Tracking};

/// The transaction `p` wrote `accounts` and `secret`, and the session may read only the first.
pub fn with_secret(grants: &str) -> (Db, Session) {
    let setup = format!(
        "{ACCOUNTS} CREATE TABLE secret (id int PRIMARY KEY, word text); INSERT INTO secret VALUES (1, 'hush')"
    );
    let db = tracked(Tracking::WithColumn, &setup, &["accounts", "secret"]);
    db.labelled("p", "SET LOCAL upprov.actor = 'hush'; UPDATE accounts SET balance = 0 WHERE id = 1; UPDATE secret SET word = 'hush!'");
    db.labelled("hush job", "UPDATE secret SET word = word || '?'");
    db.labelled("q", "UPDATE accounts SET balance = balance + 1");
    let role = db.role("reader");
    db.run(&format!("GRANT SELECT ON accounts TO $user; {grants}").replace("$user", &role));
    let session = db.connect_as(&role);
    (db, session)
}

#[test]
fn other_tables_are_left_out_with_a_warning() {
    for grants in [
        "GRANT SELECT (id), UPDATE ON secret TO $user",
        "GRANT SELECT ON secret TO $user; ALTER TABLE secret ENABLE ROW LEVEL SECURITY",
    ] {
        let (_db, reader) = with_secret(grants);
        for call in [
            "prov_changes('p')",
            "prov_diff(prov_without('p'))",
            "prov_affected(prov_without('p'))",
        ] {
            assert_eq!(
                reader.rows(&format!("SELECT relation FROM {call}")),
                ["accounts"]
            );
            let warnings = reader.warnings();
            assert!(
                matches!(&warnings[..], [only] if only.mentions("you may not read")),
                "{warnings:?}"
            );
        }
        for name in ["hush job", "tx#1.2", "tx#2"] {
            reader.fails(&format!("SELECT prov_changes('{name}')"), "42704");
        }
        reader.fails(r#"SELECT prov_history('secret', '{"id": 1}')"#, "42501");
        reader.fails("SELECT prov_history('secret', '{}')", "42501");
        assert_eq!(
            reader.value("SELECT upprov.positions_of('{p, hush job, tx#2.1}')"),
            "{}"
        );
        assert_eq!(
            reader.rows("SELECT id FROM prov_transactions WHERE name IN ('p', 'q')"),
            ["3"]
        );
    }
}

#[test]
fn only_the_owner_sees_a_dropped_column() {
    let (db, reader) = with_secret("");
    db.labelled("gone", "DELETE FROM accounts WHERE id = 2");
    db.run("ALTER TABLE accounts DROP owner");
    let sql = "SELECT old FROM prov_changes('gone')";
    assert_eq!(reader.value(sql), r#"{"id": 2, "balance": 201}"#);
    assert_eq!(
        db.value(sql),
        r#"{"id": 2, "owner": "bob", "balance": 201}"#
    );
}

#[test]
fn a_cast_to_json_and_a_domains_check_run_as_the_owner() {
    let db = Db::new();
    let owner = db.role("owner");
    db.run(&format!(
        "GRANT ALL ON SCHEMA public TO {owner}; SET ROLE {owner};
         CREATE TYPE mood AS ENUM ('ok');
         CREATE FUNCTION who(mood) RETURNS json LANGUAGE sql AS 'SELECT to_json(current_user::text)';
         CREATE CAST (mood AS json) WITH FUNCTION who;
         CREATE DOMAIN mine AS int CHECK (current_user = '{owner}');
         CREATE TABLE t (id mine[] PRIMARY KEY, m mood); SELECT prov_track('t');
         INSERT INTO t VALUES ('{{1}}', 'ok'); RESET ROLE"
    ));
    for sql in [
        "SELECT new ->> 'm' FROM prov_changes('tx#1')",
        "SELECT actual ->> 'm' FROM prov_diff(prov_without('tx#1'))",
        r#"SELECT "row" ->> 'm' FROM prov_history('t', '{"id": [1]}')"#,
    ] {
        assert_eq!(db.value(sql), owner);
    }
}
