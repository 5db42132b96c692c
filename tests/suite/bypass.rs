//! Writes made with triggers off are found by `prov_verify`.

use upprov_tests::cases::check_each;
use upprov_tests::examples::accounts;
use upprov_tests::{Db, Scenario, assert_sound};

const PLAIN: &str = "CREATE TABLE t (id int, v numeric, doc json);";
const PARTITIONED: &str = "CREATE TABLE t (id int, v numeric, doc json) PARTITION BY LIST (id);
    CREATE TABLE part PARTITION OF t DEFAULT;";

/// Row 1 is an input, row 2 was updated, row 3 deleted and row 4 inserted.
fn with_history(table: &str) -> Db {
    let db = Db::new();
    db.run(&format!(
        "{table} INSERT INTO t VALUES (1, 10, '[1]'), (2, 20, '[2]'), (3, 30, '[3]');
         SELECT prov_track('t'); CREATE TABLE backup AS TABLE t"
    ));
    db.labelled(
        "p",
        "UPDATE t SET v = 21 WHERE id = 2; DELETE FROM t WHERE id = 3; INSERT INTO t VALUES (4, 40)",
    );
    db
}

fn bypass(db: &Db, table: &str, triggers: &str, write: &str) {
    db.run(&format!(
        "ALTER TABLE {table} DISABLE TRIGGER {triggers}; {write};
         ALTER TABLE {table} ENABLE TRIGGER {triggers}"
    ));
}

#[track_caller]
fn assert_found(db: &Db) {
    assert_ne!(db.rows("SELECT problem FROM prov_verify('t')"), [""; 0]);
}

#[test]
fn every_kind_of_write_is_found() {
    let writes = [
        "INSERT INTO t VALUES (5, 50)",
        "INSERT INTO t SELECT * FROM t WHERE id = 1",
        "INSERT INTO t SELECT * FROM backup WHERE id = 3",
        "UPDATE t SET v = 0 WHERE id = 1",
        "UPDATE t SET v = 0 WHERE id = 2",
        "UPDATE t SET v = NULL WHERE id = 4",
        "UPDATE t SET v = 10.0 WHERE id = 1",
        "UPDATE t SET doc = '[ 1]' WHERE id = 1",
        "UPDATE t SET v = 31 - v WHERE id < 3",
        "UPDATE t SET (v, prov) = (SELECT v, prov FROM backup WHERE id = 2) WHERE id = 2",
        "UPDATE t SET prov = NULL WHERE id = 1",
        "UPDATE t SET prov = '@999999.1' WHERE id = 1",
        "DELETE FROM t WHERE id = 1",
        "DELETE FROM t WHERE id = 4",
        "DELETE FROM t WHERE id = 1; INSERT INTO t VALUES (1, 10, '[1]')",
        "TRUNCATE t",
    ];
    check_each(&writes, |write| {
        let db = with_history(PLAIN);
        bypass(&db, "t", "ALL", write);
        assert_found(&db);
    });
}

#[test]
fn a_write_to_one_partition_is_found() {
    let db = with_history(PARTITIONED);
    bypass(&db, "part", "USER", "UPDATE t SET v = 0 WHERE id = 1");
    assert_found(&db);
}

#[test]
fn later_writes_succeed_and_do_not_hide_it() {
    let writes = [
        "UPDATE t SET v = 0 WHERE id = 1",
        "UPDATE t SET v = 0 WHERE id = 2",
        "INSERT INTO t VALUES (5, 50)",
    ];
    check_each(&writes, |write| {
        let db = with_history(PLAIN);
        bypass(&db, "t", "USER", write);
        let rows = db.rows("TABLE t").len() as u64;
        assert_eq!(db.run("UPDATE t SET doc = NULL"), rows);
        assert_found(&db);
    });
}

#[test]
fn other_tables_stay_sound_and_tracking_anew_mends_it() {
    let db = with_history(PLAIN);
    db.run("CREATE TABLE u AS SELECT 1 AS v; SELECT prov_track('u')");
    bypass(&db, "t", "ALL", "UPDATE t SET v = 0; UPDATE u SET v = 2");
    assert_found(&db);
    db.assert_consistent("u");
    db.run("SELECT prov_untrack('t'); SELECT prov_track('t')");
    db.assert_consistent("t");
}

#[test]
fn a_replica_session_is_no_bypass() {
    // Enabling all triggers, as loading tools do, must not leave upprov's open to this setting.
    for preparation in [
        "",
        "ALTER TABLE t DISABLE TRIGGER ALL; ALTER TABLE t ENABLE TRIGGER ALL",
    ] {
        for table in [PLAIN, PARTITIONED] {
            let s = Scenario::new(table, &["t"]);
            s.run(preparation);
            let replica = s.connect();
            replica.run("SET session_replication_role = replica");
            s.commit_in(&replica, "p", "INSERT INTO t VALUES (1, 10), (2, 20)");
            s.commit_in(
                &replica,
                "q",
                "UPDATE t SET v = v + 1; DELETE FROM t WHERE id = 2",
            );
            s.commit_in(&replica, "r", "TRUNCATE t; INSERT INTO t VALUES (3, 30)");
            s.assert_exact();
        }
    }
}

#[test]
fn a_what_if_that_reaches_back_past_disabled_triggers_warns() {
    let db = Db::new();
    db.run("CREATE TABLE t (v int); INSERT INTO t VALUES (1); SELECT prov_track('t')");
    db.labelled("p", "UPDATE t SET v = 2");
    db.labelled(
        "off",
        "ALTER TABLE t DISABLE TRIGGER USER; UPDATE t SET v = 9 WHERE v = 1",
    );
    db.run("ALTER TABLE t ENABLE TRIGGER USER");
    db.labelled("q", "UPDATE t SET v = 3");
    let caveats = |name| {
        db.rows(&format!(
            "SELECT kind, transaction FROM prov_caveats(prov_without('{name}'))"
        ))
    };
    assert_eq!(caveats("p"), ["by-effect|off"]);
    assert!(caveats("q").is_empty());
}

#[test]
fn writes_to_a_table_with_a_key_are_found() {
    let missed = [
        "UPDATE accounts SET balance = 9 WHERE id = 1",
        "UPDATE accounts SET balance = 9 WHERE id = 2",
        "DELETE FROM accounts WHERE id = 1",
        "DELETE FROM accounts WHERE id = 2",
        "INSERT INTO accounts VALUES (4, 4)",
        "INSERT INTO accounts SELECT 4, balance, prov FROM accounts WHERE id = 2",
        "UPDATE accounts SET prov = NULL WHERE id = 1",
    ];
    check_each(&missed, |sql| {
        let db = accounts();
        db.run("UPDATE accounts SET balance = 0 WHERE id = 1");
        assert_sound(&db);
        bypass(&db, "accounts", "USER", sql);
        assert!(!db.rows("SELECT * FROM prov_verify('accounts')").is_empty());
    });
}

const DUMP_SETTINGS: &str = "SELECT set_config('search_path', '', false);
    SET check_function_bodies = off; SET client_min_messages = warning";

#[test]
fn no_setting_hides_that_triggers_were_disabled() {
    for settings in ["SET check_function_bodies = off", DUMP_SETTINGS] {
        for triggers in ["ALL", "USER", "\"!upprov_record\""] {
            let db = with_history(PLAIN);
            let loader = db.connect();
            loader.run(settings);
            loader.run(&format!("ALTER TABLE public.t DISABLE TRIGGER {triggers}"));
            loader.run(&format!("ALTER TABLE public.t ENABLE TRIGGER {triggers}"));
            assert_eq!(db.caveats(&["p"]).len(), 1);
            db.run("SET session_replication_role = replica; UPDATE t SET v = 0");
            assert_sound(&db);
        }
    }
}

#[test]
fn unchecked_function_bodies_are_no_licence_to_drop_a_trigger() {
    let db = with_history(PLAIN);
    db.run("SET check_function_bodies = off");
    db.fails("DROP TRIGGER \"!upprov_record\" ON t", "0A000");
}

#[test]
fn triggers_that_a_dump_drops_and_creates_again_leave_a_caveat() {
    let db = with_history(PLAIN);
    let file = format!("{}.dump", db.name());
    db.tool(
        "pg_dump",
        &["--format=custom", "--table=t", "--file", &file],
    );
    db.tool(
        "pg_restore",
        &["--clean", "--section=post-data", "-d", db.name(), &file],
    );
    assert_eq!(db.caveats(&["p"]).len(), 1);
    assert_sound(&db);
}

#[test]
fn the_past_is_doubted_only_before_triggers_came_back() {
    for (table, member) in [(PLAIN, "t"), (PARTITIONED, "part")] {
        let db = with_history(table);
        let is_doubted = |moment: &str| {
            db.run(&format!("SELECT prov_as_of(NULL::t, '{moment}')"));
            !db.warnings().is_empty()
        };
        let before = db.value("SELECT clock_timestamp()");
        assert!(!is_doubted(&before));
        db.run(&format!("ALTER TABLE {member} DISABLE TRIGGER USER"));
        let during = db.value("SELECT clock_timestamp()");
        db.run("UPDATE t SET v = 0");
        assert!(is_doubted(&during));
        db.run(&format!("ALTER TABLE {member} ENABLE TRIGGER USER"));
        let after = db.value("SELECT clock_timestamp()");
        db.run("UPDATE t SET v = 1");
        assert!(is_doubted(&before) && is_doubted(&during) && !is_doubted(&after));

        db.run("BEGIN");
        bypass(&db, member, "USER", "UPDATE t SET v = 2");
        let uncommitted = db.value("SELECT clock_timestamp()");
        db.run("COMMIT");
        assert!(is_doubted(&uncommitted));
    }
}
