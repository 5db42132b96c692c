//! `prov_diff` over all tables.

use crate::{ACCOUNTS, accounts, both};

#[test]
fn it_has_the_rows_of_every_table_and_agrees_with_the_undo() {
    let setup = format!(
        "{ACCOUNTS} CREATE TABLE cards (account int REFERENCES accounts ON DELETE CASCADE, pin text);
         INSERT INTO cards VALUES (2, 'x'), (2, 'x')"
    );
    for db in both(&setup, &["accounts", "cards"]) {
        db.labelled(
            "p",
            "UPDATE accounts SET balance = 0; DELETE FROM accounts WHERE id = 2; INSERT INTO accounts VALUES (4, 'joe', 4)",
        );
        db.run("UPDATE accounts SET balance = balance + 5, owner = 'anna' WHERE id = 1");
        db.run("UPDATE accounts SET balance = 9 WHERE id = 3");
        let card = r#"cards|insert|{"pin": "x", "account": 2}|NULL|{"pin": "x", "account": 2}"#;
        assert_eq!(
            db.bag("SELECT * FROM prov_diff(prov_without('p'))"),
            [
                r#"accounts|delete|{"id": 4}|{"id": 4, "owner": "joe", "balance": 4}|NULL"#,
                r#"accounts|insert|{"id": 2}|NULL|{"id": 2, "owner": "bob", "balance": 200}"#,
                r#"accounts|update|{"id": 1}|{"balance": 5}|{"balance": 105}"#,
                card,
                card,
            ]
        );
        assert_eq!(db.warnings(), []);
        let diff = db.bag("SELECT * FROM prov_diff(prov_without('p'))");
        db.undo_as("repair", &["p"]);
        assert_eq!(
            db.bag("SELECT relation, change, key, old, new FROM prov_changes('repair')"),
            diff
        );
        assert!(db.rows("SELECT * FROM prov_diff('{}')").is_empty());
    }
}

#[test]
fn caveats_give_one_warning_and_an_unknown_name_an_error() {
    let db = accounts();
    db.labelled("p", "UPDATE accounts SET balance = 0");
    db.run("CREATE TABLE prizes AS SELECT 1 AS amount");
    db.run("UPDATE accounts SET balance = balance + amount FROM prizes");
    for function in ["prov_diff", "prov_affected"] {
        db.run(&format!("SELECT * FROM {function}(prov_without('p'))"));
        let warnings = db.warnings();
        assert!(
            matches!(&warnings[..], [only] if only.mentions("Caveat by-effect")),
            "{warnings:?}"
        );
        db.fails(
            &format!("SELECT * FROM {function}(prov_without('q'))"),
            "42704",
        );
        db.fails(&format!("SELECT * FROM {function}('[]')"), "22023");
        db.fails(&format!("SELECT * FROM {function}(NULL)"), "22004");
    }
}
