//! A migration waits for nothing that it would not wait for untracked, and follows what it waited for.

use upprov_tests::cases::check_each;
use upprov_tests::{Db, Scenario};

const TREE: &str = "CREATE SCHEMA old; CREATE TABLE t (id int, v int) PARTITION BY RANGE (id);
    CREATE TABLE mid PARTITION OF t FOR VALUES FROM (0) TO (20) PARTITION BY RANGE (id);
    CREATE TABLE old.low PARTITION OF mid FOR VALUES FROM (0) TO (10);
    CREATE TABLE high PARTITION OF mid FOR VALUES FROM (10) TO (20);
    INSERT INTO t VALUES (1, 100), (11, 200), (12, 300)";

/// Runs `second` in another session, and commits `first` once that waits for it.
fn behind(db: &Db, first: &str, second: &str) -> Vec<String> {
    db.run(&format!("BEGIN; {first}"));
    let other = db.connect();
    let waits = format!("SELECT pg_blocking_pids({}) <> '{{}}'", other.backend_pid());
    std::thread::scope(|scope| {
        let waiting = scope.spawn(move || other.bag(second));
        db.wait_for(&waits);
        db.run("COMMIT");
        waiting.join().unwrap()
    })
}

#[test]
fn one_that_waits_for_tracking_to_begin_is_followed() {
    let migrations: [(&str, &[&str]); 5] = [
        (
            "ALTER TABLE t ALTER v TYPE float8 USING v / 100.0",
            &["11|2", "12|3", "1|1"],
        ),
        (
            "ALTER TABLE t ALTER v TYPE text",
            &["11|200", "12|300", "1|100"],
        ),
        ("DROP TABLE old.low", &["11|200", "12|300"]),
        ("DROP SCHEMA old CASCADE", &[]),
        (
            "ALTER TABLE mid DETACH PARTITION old.low",
            &["11|200", "12|300"],
        ),
    ];
    for adds_column in [true, false] {
        check_each(&migrations, |(migration, rows)| {
            let db = Db::new();
            db.run(TREE);
            let first = format!(
                "SELECT prov_track('t', add_column => {adds_column});
                 SET LOCAL upprov.label = 'p'; DELETE FROM t WHERE id < 12"
            );
            behind(&db, &first, migration);
            if rows.is_empty() {
                // History starts anew.
                db.fails("SELECT prov_what_if(NULL::t, prov_without('p'))", "42704");
            } else {
                assert_eq!(db.what_if("t", &["p"]), *rows);
            }
            db.run("INSERT INTO t VALUES (13, '4')");
            db.assert_consistent("t");
        });
    }
}

#[test]
fn one_that_waits_while_its_table_is_swapped_follows_the_new_one() {
    let db = Db::new();
    db.run("CREATE TABLE t (v int); CREATE TABLE new AS SELECT 100 AS v; SELECT prov_track('new')");
    db.labelled("p", "DELETE FROM new");
    let swap = "ALTER TABLE t RENAME TO old; ALTER TABLE new RENAME TO t";
    behind(
        &db,
        swap,
        "ALTER TABLE t ALTER v TYPE float8 USING v / 100.0",
    );
    assert_eq!(db.what_if("t", &["p"]), ["1"]);
}

#[test]
fn a_what_if_that_waits_for_a_partition_to_leave_sees_that() {
    let db = Db::new();
    db.run(&format!("{TREE}; SELECT prov_track('t')"));
    db.labelled("p", "DELETE FROM t WHERE id < 12");
    let what_if = "SELECT id FROM prov_what_if(NULL::t, prov_without('p'))";
    assert_eq!(behind(&db, "DROP TABLE old.low", what_if), ["11", "12"]);
}

#[test]
fn no_other_table_is_locked() {
    let db = Db::new();
    db.run(&format!(
        "{TREE}; CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (id int REFERENCES parent);
         CREATE TABLE staging (id int); CREATE TABLE new (id int, v int)"
    ));
    // The bound of a partition that comes or goes is read under a weak lock on the root.
    let migrations = [
        ("ALTER TABLE child ADD x int", false),
        ("ALTER TABLE high SET (fillfactor = 90)", false),
        ("DROP TABLE staging", false),
        ("DROP TABLE old.low", true),
        ("ALTER TABLE mid DETACH PARTITION high", true),
        (
            "ALTER TABLE t ATTACH PARTITION new FOR VALUES FROM (20) TO (30)",
            true,
        ),
    ];
    let locks = |(migration, reads_bound): (&str, bool)| {
        db.run(&format!("BEGIN; {migration}"));
        let locks = db.bag(&format!(
            "SELECT relname, bool_or(mode = 'AccessExclusiveLock') FROM pg_locks
             JOIN pg_class c ON c.oid = relation AND relkind IN ('r', 'p')
             WHERE pid = pg_backend_pid() AND CASE relnamespace::regnamespace::text
                 WHEN 'pg_catalog' THEN false
                 WHEN 'upprov' THEN mode NOT IN ('AccessShareLock', 'RowExclusiveLock')
                 ELSE (relname, mode, {reads_bound}) <> ('t', 'AccessShareLock', true) END
             GROUP BY 1"
        ));
        db.run("ROLLBACK");
        locks
    };
    let untracked = migrations.map(locks);
    db.run("SELECT prov_track(it, add_column => false) FROM unnest('{t,parent,staging}'::regclass[]) it");
    assert_eq!(migrations.map(locks), untracked);
}

fn with_staging() -> Scenario {
    let s = Scenario::new(
        "CREATE TABLE t AS SELECT 1 AS v; CREATE TABLE a (v int); CREATE TABLE b (v int)",
        &["t", "a", "b"],
    );
    s.labelled(
        "p",
        "UPDATE t SET v = 2; INSERT INTO a VALUES (1); INSERT INTO b VALUES (1)",
    );
    s.labelled("q", "INSERT INTO b VALUES (2)");
    s
}

#[test]
fn a_drop_leaves_its_history_to_the_next_removal_rather_than_wait() {
    let answers = |is_busy: bool| {
        let s = with_staging();
        let other = s.connect();
        other.run(if is_busy {
            "BEGIN; DROP TABLE a"
        } else {
            "DROP TABLE a"
        });
        s.run("SET lock_timeout = '5s'; DROP TABLE b");
        other.run("COMMIT");
        for _ in ["before", "after"] {
            assert_eq!(s.rows("SELECT relation FROM prov_tables"), ["t"]);
            assert_eq!(s.rows("SELECT name FROM prov_transactions"), ["p"]);
            assert_eq!(s.what_if("t", &["p"]), ["1"]);
            assert_eq!(s.caveats(&["p"]), [""; 0]);
            s.assert_consistent("t");
            s.run("SELECT prov_forget('t', '2000-01-01')");
        }
        s.internal_row_counts()
    };
    assert_eq!(answers(true), answers(false));
}

#[test]
fn nor_does_it_fail_on_a_removal_that_its_snapshot_misses() {
    let s = with_staging();
    s.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t");
    s.connect().run("DROP TABLE a");
    s.run("DROP TABLE b");
    s.run("COMMIT");
    assert_eq!(s.what_if("t", &["p"]), ["1"]);
    assert_eq!(s.caveats(&["p"]), [""; 0]);
}

#[test]
fn nor_does_a_table_wait_that_is_let_go() {
    let s = with_staging();
    let other = s.connect();
    other.run("BEGIN; DROP TABLE a");
    s.run("SET lock_timeout = '5s'; CREATE TABLE child () INHERITS (b)");
    other.run("COMMIT");
    assert_eq!(s.caveats(&["p"]), ["incomplete|NULL|p"]);
}
