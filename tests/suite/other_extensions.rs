//! upprov works beside other extensions.

use upprov_tests::examples::accounts;
use upprov_tests::{Background, Cluster, assert_sound, shop};

#[test]
fn hooks_chain_beside_pg_stat_statements_and_auto_explain() {
    for (preloaded, loaded_last) in [
        ("pg_stat_statements, auto_explain", ""),
        ("upprov, pg_stat_statements, auto_explain", ""),
        ("pg_stat_statements", "LOAD 'upprov'; LOAD 'auto_explain'"),
    ] {
        let cluster = Cluster::options()
            .setting("shared_preload_libraries", preloaded)
            .setting("pg_stat_statements.track", "all")
            .setting("pg_stat_statements.track_planning", "on")
            .setting("auto_explain.log_min_duration", "0")
            .setting("auto_explain.log_analyze", "on")
            .setting("auto_explain.log_triggers", "on")
            .setting("auto_explain.log_nested_statements", "on")
            .start();
        cluster
            .create_database("shop")
            .run("CREATE EXTENSION pg_stat_statements");
        let session = cluster.connect("shop");
        session.run(loaded_last);
        shop::create(&session);

        let counted = "SELECT plans, calls, rows FROM pg_stat_statements
                       WHERE query LIKE 'UPDATE visits SET day%'";
        assert_eq!(session.rows(counted), ["1|1|2"], "{preloaded}");
        let utility = "SELECT calls FROM pg_stat_statements
                       WHERE query LIKE 'ALTER TABLE visits RENAME%'";
        assert_eq!(session.rows(utility), ["1"], "{preloaded}");
        assert!(cluster.log().contains("Delete on visits"), "{preloaded}");
        shop::assert_exact(&session);
    }
}

fn has_repack(db: &upprov_tests::Db) -> bool {
    let found = db.rows("SELECT 1 FROM pg_available_extensions WHERE name = 'pg_repack'");
    if found.is_empty() {
        // The test runner would hide what `eprintln!` says.
        let note = b"skipped: this server has no pg_repack\n";
        std::io::Write::write_all(&mut std::io::stderr(), note).expect("a standard error");
    }
    !found.is_empty()
}

#[test]
fn an_undo_survives_a_pg_repack_that_is_under_way() {
    let db = accounts();
    if !has_repack(&db) {
        return;
    }
    // Indexing the copy stops at this gate, and by then the rows have been copied.
    db.run(
        "CREATE EXTENSION pg_repack;
         CREATE FUNCTION gate(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
           'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN n; END';
         CREATE INDEX ON accounts (gate(balance))",
    );
    let before = db.live("accounts");
    db.labelled(
        "bad",
        "UPDATE accounts SET id = -id WHERE id < 3; UPDATE accounts SET id = 3 + id WHERE id < 0;
         DELETE FROM accounts WHERE id = 3; INSERT INTO accounts VALUES (4, 4)",
    );
    let file = "SELECT pg_relation_filenode('accounts')";
    let old_file = db.value(file);
    db.run("SELECT pg_advisory_lock(1)");
    let repack = Background::spawn(db.command("pg_repack").args(["--table", "accounts"]));
    db.wait_for("SELECT count(*) > 0 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted");
    // From release 1.5 on it keeps the table locked, so that an undo simply waits.
    if db.value("SELECT repack.version() < 'pg_repack 1.5'") == "f" {
        db.run("SELECT pg_advisory_unlock(1)");
    }
    db.undo_as("u", &["bad"]);
    db.run("SELECT pg_advisory_unlock_all()");
    let output = repack.finish();
    assert!(output.status.success(), "{output:?}");
    assert_ne!(db.value(file), old_file);
    assert_eq!(db.live("accounts"), before);
    assert_sound(&db);
}

#[test]
fn a_write_during_a_pg_repack_stays_plain() {
    let db = accounts();
    if !has_repack(&db) {
        return;
    }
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
