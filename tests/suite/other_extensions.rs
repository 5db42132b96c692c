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

#[test]
fn an_undo_survives_a_pg_repack_that_is_under_way() {
    let db = accounts();
    if db
        .rows("SELECT 1 FROM pg_available_extensions WHERE name = 'pg_repack'")
        .is_empty()
    {
        // The test runner would hide what `eprintln!` says.
        let note = b"skipped: this server has no pg_repack\n";
        return std::io::Write::write_all(&mut std::io::stderr(), note).expect("a standard error");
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
