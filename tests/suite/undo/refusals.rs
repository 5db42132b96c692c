//! An undo that cannot be made, or not with certainty, changes nothing and says why.

use upprov_tests::examples::{accounts, tracked};
use upprov_tests::{Db, Report, Session, assert_sound};

const FORCED: &str = ", force => true";

#[track_caller]
fn refused(db: &Db, caller: &Session, options: &str, code: &str) -> Report {
    let state = || {
        let tables = db.rows(
            "SELECT relation FROM prov_tables UNION ALL SELECT 'prov_transactions' ORDER BY 1",
        );
        let contents = tables.iter().map(|table| db.bag(&format!("TABLE {table}")));
        contents.collect::<Vec<_>>()
    };
    let before = state();
    let error = caller.fails(
        &format!("SELECT prov_undo(prov_without('bad'){options})"),
        code,
    );
    assert_eq!(state(), before);
    assert_sound(db);
    error
}

#[track_caller]
fn refused_in_every_mode(db: &Db, code: &str, words: &[&str]) {
    for options in ["", FORCED, ", dry_run => true"] {
        let error = refused(db, db, options, code);
        assert!(
            words.iter().all(|word| error.mentions(word)),
            "{words:?} in {error:#?}"
        );
    }
}

fn shop() -> Db {
    tracked(
        "CREATE TABLE notes (n int); INSERT INTO notes VALUES (1);
         CREATE TABLE users (id int PRIMARY KEY, email text CONSTRAINT one_email UNIQUE);
         CREATE TABLE orders (buyer int CONSTRAINT known_buyer REFERENCES users);
         INSERT INTO users VALUES (1, 'ann@example.org')",
        &["notes", "users", "orders"],
    )
}

#[test]
fn a_unique_key_that_would_break() {
    let db = shop();
    db.labelled("bad", "DELETE FROM notes; DELETE FROM users");
    db.labelled("signup", "INSERT INTO users VALUES (2, 'ann@example.org')");
    refused_in_every_mode(&db, "23505", &["one_email", "ann@example.org", "signup"]);
    assert_eq!(
        db.undo_as("u", &["bad", "signup"]),
        ["notes|1|0|0", "users|1|0|1"]
    );
}

#[test]
fn a_foreign_key_that_would_lose_its_parent() {
    let db = shop();
    db.labelled(
        "bad",
        "DELETE FROM notes; INSERT INTO users VALUES (4711, 'bob@example.org')",
    );
    db.labelled("purchase", "INSERT INTO orders VALUES (4711)");
    refused_in_every_mode(&db, "23503", &["known_buyer", "4711", "purchase"]);
    db.undo_as("u", &["bad", "purchase"]);
    assert_eq!(db.live("users"), ["1|ann@example.org"]);
}

#[test]
fn a_foreign_key_whose_parent_is_already_gone() {
    let db = shop();
    db.run("INSERT INTO users VALUES (4711); INSERT INTO orders VALUES (4711)");
    db.labelled("bad", "DELETE FROM orders");
    db.labelled("purge", "DELETE FROM users WHERE id = 4711");
    refused_in_every_mode(&db, "23503", &["known_buyer", "4711", "purge"]);
}

#[test]
fn an_untracked_child_is_neither_orphaned_nor_cascaded_to() {
    let db = shop();
    db.labelled("bad", "INSERT INTO users VALUES (4711)");
    db.run(
        "CREATE TABLE carts (owner int CONSTRAINT known_owner REFERENCES users ON DELETE CASCADE);
         INSERT INTO carts VALUES (4711)",
    );
    refused(&db, &db, FORCED, "23503");
    assert_eq!(db.value("TABLE carts"), "4711");
}

#[test]
fn other_constraints_broken_in_the_final_state() {
    let cases = [
        ("ADD CONSTRAINT the_rule CHECK (balance < 300)", "23514"),
        (
            "ADD CONSTRAINT the_rule EXCLUDE ((balance % 200) WITH =)",
            "23P01",
        ),
        (
            "ADD CONSTRAINT the_rule UNIQUE (balance) DEFERRABLE INITIALLY DEFERRED",
            "23505",
        ),
        ("ALTER balance SET NOT NULL", "23502"),
    ];
    for (constraint, code) in cases {
        let db = accounts();
        db.run("INSERT INTO accounts VALUES (4, 100), (5, NULL)");
        db.labelled("bad", "DELETE FROM accounts WHERE id > 2");
        db.run(&format!("ALTER TABLE accounts {constraint}"));
        refused(&db, &db, FORCED, code);
    }
}

#[test]
fn a_check_broken_on_the_way_needs_force() {
    let db = accounts();
    db.run("ALTER TABLE accounts ADD CHECK (balance >= 0)");
    for (label, amount) in [("bad", 100), ("withdrawal", -180), ("deposit", 100)] {
        db.labelled(
            label,
            &format!("UPDATE accounts SET balance = balance + {amount} WHERE id = 1"),
        );
    }
    let error = db.error("SELECT prov_undo(prov_without('bad'))");
    assert!(
        error.mentions("withdrawal") && error.mentions("force"),
        "{error:#?}"
    );
    db.run("SELECT prov_undo(prov_without('bad'), force => true)");
    assert_eq!(db.live("accounts")[0], "1|20");
}

#[test]
fn a_by_effect_statement_needs_force() {
    let db = accounts();
    db.run("CREATE TABLE untracked AS SELECT");
    db.labelled("bad", "UPDATE accounts SET balance = 0 WHERE id = 1");
    db.labelled(
        "sweep",
        "UPDATE accounts SET balance = (SELECT sum(balance) FROM accounts, untracked) WHERE id = 3",
    );
    let error = refused(&db, &db, "", "55000");
    assert!(
        error.mentions("sweep") && error.mentions("force"),
        "{error:#?}"
    );
    let preview = db.what_if("accounts", &["bad"]);
    db.run("SELECT prov_undo(prov_without('bad'), force => true)");
    assert_eq!(db.live("accounts"), preview);
    assert_eq!(preview, ["1|100", "2|200", "3|500"]);
    assert_sound(&db);

    // The accepted doubt does not stand in the way of other repairs.
    db.labelled("slip", "DELETE FROM accounts WHERE id = 2");
    assert_eq!(db.undo_as("u", &["slip"]), ["accounts|1|0|0"]);
}

#[test]
fn the_caller_needs_the_rights_to_make_the_same_changes_by_hand() {
    let db = accounts();
    db.labelled(
        "bad",
        "DELETE FROM accounts WHERE id = 1; UPDATE accounts SET balance = 0; INSERT INTO accounts VALUES (4, 4)",
    );
    let role = db.role("clerk");
    let clerk = db.connect_as(&role);
    let grant = format!("GRANT SELECT, INSERT, UPDATE, DELETE ON accounts TO {role}");
    for right in ["SELECT", "INSERT", "UPDATE", "DELETE"] {
        db.run(&format!("{grant}; REVOKE {right} ON accounts FROM {role}"));
        refused(&db, &clerk, FORCED, "42501");
    }
    db.run(&grant);
    assert_eq!(clerk.undo_as("u", &["bad"]), ["accounts|1|2|1"]);
}

#[test]
fn rights_that_the_changes_do_not_need_are_not_asked_for() {
    let db = shop();
    db.labelled("bad", "UPDATE notes SET n = 0");
    db.run("UPDATE users SET email = NULL");
    let role = db.role("clerk");
    db.run(&format!("GRANT SELECT, UPDATE ON notes TO {role}"));
    assert_eq!(db.connect_as(&role).undo_as("u", &["bad"]), ["notes|0|1|0"]);
}

#[test]
fn a_transaction_cannot_undo_itself_and_a_read_only_one_nothing() {
    let db = accounts();
    let undo = "SELECT prov_undo(prov_without('bad'))";
    let error = db.error(&format!(
        "SET LOCAL upprov.label = 'bad'; DELETE FROM accounts; {undo}"
    ));
    assert_ne!(error.code, "XX000");
    db.labelled("bad", "DELETE FROM accounts");
    let reader = db.connect();
    reader.run("SET default_transaction_read_only = on");
    refused(&db, &reader, "", "25006");
}
