//! Untracking leaves nothing behind, and the table can be tracked again.

use upprov_tests::examples::accounts;
use upprov_tests::{Db, assert_sound};

const PLAIN: &str = "CREATE TABLE t (id int PRIMARY KEY, v int, tag text);";
const PARTITIONED: &str =
    "CREATE TABLE t (id int PRIMARY KEY, v int, tag text) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (2);
    CREATE TABLE high PARTITION OF t DEFAULT;";
const ROWS: &str = "INSERT INTO t VALUES (1, 10, 'one'), (2, 20, 'two');";

fn with_history() -> Db {
    let db = Db::new();
    db.run(&format!("{PLAIN} {ROWS} SELECT prov_track('t', 'tag')"));
    db.labelled("p", "UPDATE t SET v = v + 1");
    db
}

/// The schema as `pg_dump` prints it, and what it would not show.
fn state(db: &Db) -> Vec<String> {
    let dump = db.tool("pg_dump", &["--schema-only"]);
    // Recent versions guard a dump with a random key.
    let lines = dump.lines().filter(|line| !line.starts_with('\\'));
    let catalogs = [
        "pg_trigger",
        "pg_index",
        "pg_attrdef",
        "pg_proc",
        "pg_description",
    ]
    .map(|catalog| db.value(&format!("SELECT '{catalog}', count(*) FROM {catalog}")));
    lines
        .map(String::from)
        .chain(catalogs)
        .chain(db.internal_row_counts())
        .collect()
}

#[test]
fn nothing_is_left() {
    for table in [PLAIN, PARTITIONED] {
        let db = Db::new();
        db.run(&format!("{table} {ROWS}"));
        let before = state(&db);
        db.run("SELECT prov_track('t', 'tag')");
        db.labelled("p", "UPDATE t SET v = 0; INSERT INTO t VALUES (3, 30)");
        db.labelled("q", "DELETE FROM t WHERE id = 1; UPDATE t SET v = v + 1");
        db.run("SELECT prov_undo(prov_without('p'))");
        db.run("SELECT prov_untrack('t')");
        assert_eq!(db.rows("TABLE t"), ["2|21|two"]);
        db.run("INSERT INTO t VALUES (1, 1); UPDATE t SET v = 2; DELETE FROM t; TRUNCATE t");
        assert_eq!(state(&db), before);
        db.run("DROP EXTENSION upprov");
    }
}

#[test]
fn nothing_is_left_of_writes_in_the_same_transaction() {
    let db = Db::new();
    db.run(&format!("{PLAIN} {ROWS}"));
    let before = state(&db);
    db.run(
        "SELECT prov_track('t'); UPDATE t SET v = 0; SELECT prov_untrack('t'); UPDATE t SET v = 1",
    );
    assert_eq!(state(&db), before);
}

#[test]
fn an_untracked_table_has_no_history_to_ask_about() {
    let db = with_history();
    db.fails("SELECT prov_track('t')", "42710");
    db.run("SELECT prov_untrack('t')");
    for call in [
        "prov_untrack('t')",
        "prov_what_if(NULL::t, '{}')",
        "prov_diff(NULL::t, '{}')",
        "prov_annotated(NULL::t)",
        "prov_as_of(NULL::t, now())",
        "prov_verify('t')",
        "prov_forget('t', now())",
    ] {
        db.fails(&format!("SELECT * FROM {call}"), "55000");
    }
}

#[test]
fn tracking_again_starts_afresh() {
    let db = with_history();
    db.run("CREATE TABLE kept AS SELECT prov FROM t WHERE id = 1");
    db.run("SELECT prov_untrack('t'); SELECT prov_track('t')");
    for name in ["p", "one"] {
        db.fails(
            &format!("SELECT prov_what_if(NULL::t, prov_without('{name}'))"),
            "42704",
        );
    }
    db.labelled("p", "UPDATE t SET v = v * 2");
    assert_eq!(
        db.bag("SELECT v FROM prov_what_if(NULL::t, prov_without('p'))"),
        ["11", "21"]
    );
    db.assert_consistent("t");
    // An old anchor must not come to name one of the new rows.
    db.fails("SELECT prov_expand(prov) FROM kept", "42704");
}

#[test]
fn other_sessions_and_their_plans_follow() {
    let db = with_history();
    let writer = db.connect();
    writer.run(
        "SET plan_cache_mode = force_generic_plan; SET upprov.label = 'w';
         PREPARE bump (int) AS UPDATE t SET v = v + $1",
    );
    for _ in 0..2 {
        writer.run("EXECUTE bump (1)");
        db.run("SELECT prov_untrack('t')");
        writer.run("EXECUTE bump (1)");
        assert_eq!(db.value("SELECT count(*) FROM prov_statements"), "0");
        db.run("SELECT prov_track('t')");
        writer.run("EXECUTE bump (1)");
        assert_eq!(db.statements_of("w"), ["row-local|2"]);
    }
    db.assert_consistent("t");
}

#[test]
fn other_tables_keep_their_history() {
    let db = with_history();
    db.run("CREATE TABLE u AS SELECT 1 AS v; SELECT prov_track('u')");
    db.labelled("both", "UPDATE t SET v = v + 1; UPDATE u SET v = v + 1");
    db.labelled("only_u", "UPDATE u SET v = v * 10");
    db.run("SELECT prov_untrack('t')");
    assert_eq!(
        db.bag("SELECT name FROM prov_transactions"),
        ["both", "only_u"]
    );
    assert_eq!(
        db.value("SELECT v FROM prov_what_if(NULL::u, prov_without('both'))"),
        "10"
    );
    assert_eq!(
        db.rows("SELECT kind, transaction FROM prov_caveats(prov_without('both'))"),
        ["incomplete|both"]
    );
    assert_eq!(
        db.rows("SELECT * FROM prov_caveats(prov_without('only_u'))"),
        [""; 0]
    );
    db.assert_consistent("u");
}

#[test]
fn a_view_of_the_column_is_not_dropped_silently() {
    let db = with_history();
    db.run("CREATE VIEW everything AS TABLE t");
    let error = db.fails("SELECT prov_untrack('t')", "2BP01");
    assert!(error.mentions("everything"), "{error:?}");
    assert!(error.hint.contains("prov_untrack"), "{error:?}");
    db.labelled("q", "UPDATE everything SET v = v * 2");
    assert_eq!(
        db.bag("SELECT v FROM prov_what_if(NULL::t, prov_without('p'))"),
        ["20", "40"]
    );
    db.run("DROP VIEW everything; SELECT prov_untrack('t')");
}

#[test]
fn untracking_keeps_the_rows_and_drops_the_history() {
    let db = accounts();
    db.labelled("p", "UPDATE accounts SET balance = 0 WHERE id = 1");
    db.run("SELECT prov_untrack('accounts')");
    assert_eq!(db.bag("TABLE accounts"), ["1|0", "2|200", "3|300"]);
    assert!(
        db.rows("TABLE prov_tables; TABLE prov_statements; TABLE prov_transactions")
            .is_empty()
    );
    db.run("SELECT prov_track('accounts')");
    db.fails(
        "SELECT prov_diff(NULL::accounts, prov_without('p'))",
        "42704",
    );
    assert_sound(&db);
}
