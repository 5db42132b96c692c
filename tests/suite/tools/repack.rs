//! pg_repack rewrites a table while it is being written.

use crate::trial::{assert_same_and_undoable, has_extension};
use upprov_tests::examples::accounts;
use upprov_tests::{Background, Db, assert_sound};

/// Indexing the copy stops at this gate, and by then the rows have been copied.
const GATE: &str = "CREATE EXTENSION pg_repack;
     CREATE FUNCTION gate(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
       'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN n; END';
     CREATE INDEX ON accounts (gate(balance))";

/// Repacks `accounts`, which has the gate, and calls `meanwhile` once its rows have been copied.
fn repack_around(db: &Db, meanwhile: impl FnOnce()) {
    let file = "SELECT pg_relation_filenode('accounts')";
    let old_file = db.value(file);
    db.run("SELECT pg_advisory_lock(1)");
    let arguments = ["--table", "accounts", "--order-by", "id DESC"];
    let repack = Background::spawn(db.command("pg_repack").args(arguments));
    db.wait_for(
        "SELECT count(*) > 0 FROM pg_locks JOIN pg_database d ON d.oid = database
         WHERE locktype = 'advisory' AND NOT granted AND datname = current_database()",
    );
    // From release 1.5 on it keeps the table locked, so that an undo simply waits.
    if db.value("SELECT repack.version() < 'pg_repack 1.5'") == "f" {
        db.run("SELECT pg_advisory_unlock(1)");
    }
    meanwhile();
    db.run("SELECT pg_advisory_unlock_all()");
    let output = repack.finish();
    assert!(output.status.success(), "{output:?}");
    assert_ne!(db.value(file), old_file);
}

#[test]
fn an_undo_reaches_across_a_repack() {
    if !has_extension("pg_repack") {
        return;
    }
    assert_same_and_undoable(|site| {
        site.run(
            "CREATE TABLE accounts (id int PRIMARY KEY, balance int);
             INSERT INTO accounts SELECT n, n * 100 FROM generate_series(1, 9) n",
        );
        site.run(GATE);
        site.mistake("UPDATE accounts SET balance = 0; DELETE FROM accounts WHERE id = 3");
        repack_around(site, || {
            site.run("UPDATE accounts SET balance = balance + 1 WHERE id < 5");
            site.run("UPDATE accounts SET id = 20 WHERE id = 6");
            site.run("DELETE FROM accounts WHERE id = 7; INSERT INTO accounts VALUES (7, 7)");
        });
        site.run("UPDATE accounts SET balance = balance * 2");
        site.rows("SELECT * FROM accounts ORDER BY id").join("\n")
    });
}

#[test]
fn an_undo_survives_a_pg_repack_that_is_under_way() {
    if !has_extension("pg_repack") {
        return;
    }
    undo_during_a_repack(&accounts());
    let without_column = accounts();
    without_column.run("SELECT prov_untrack('accounts'); SELECT prov_track_schema('public')");
    undo_during_a_repack(&without_column);
}

fn undo_during_a_repack(db: &Db) {
    db.run(GATE);
    let before = db.live("accounts");
    db.labelled(
        "bad",
        "UPDATE accounts SET id = -id WHERE id < 3; UPDATE accounts SET id = 3 + id WHERE id < 0;
         DELETE FROM accounts WHERE id = 3; INSERT INTO accounts VALUES (4, 4)",
    );
    repack_around(db, || drop(db.undo_as("u", &["bad"])));
    assert_eq!(db.live("accounts"), before);
    assert_sound(db);
}

#[test]
fn a_write_during_a_pg_repack_stays_plain() {
    if !has_extension("pg_repack") {
        return;
    }
    let db = accounts();
    // The trigger and the log, as the tool makes them before it copies the rows.
    db.run("CREATE EXTENSION pg_repack");
    let steps =
        "SELECT create_pktype, create_log, create_trigger, enable_trigger FROM repack.tables
                 WHERE relid = 'accounts'::regclass";
    for step in db.cells(steps).concat() {
        db.run(&step.expect("a statement"));
    }
    let before = db.live("accounts");
    db.labelled("bad", "UPDATE accounts SET balance = 0");
    db.labelled(
        "during",
        "UPDATE accounts SET balance = balance + 0 WHERE id = 2",
    );
    let log = db.value("SELECT 'repack.log_' || 'accounts'::regclass::oid");
    assert_ne!(db.value(&format!("SELECT count(*) FROM {log}")), "0");
    let notes = "SELECT count(*) FROM upprov.shapes WHERE get_byte(definition, 1) > 0";
    assert_eq!(db.value(notes), "0");
    assert_eq!(db.what_if("accounts", &["bad"]), before);
    assert_eq!(db.caveats(&["bad"]), [""; 0]);
}
