//! Other extensions' hooks, the executor's modes and maintenance commands change no answer.

use upprov_tests::shop::{self, Answers};
use upprov_tests::{Cluster, Db, Session, assert_sound};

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

/// Checks that it matters neither to the writer nor to a reader whether `configure` was applied.
fn assert_no_answer_depends_on(configure: impl Fn(&Session)) {
    let db = Db::new();
    let configured = db.connect();
    configure(&configured);
    shop::create(&configured);
    shop::assert_exact(&db);
    Answers::of(&db).assert_same_in(&configured);
    shop::assert_tracking_goes_on(&configured);
}

fn force_parallel_query(session: &Session) {
    let force = match session.major_version() {
        15 => "force_parallel_mode",
        _ => "debug_parallel_query",
    };
    session.run(&format!(
        "SET {force} = on; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
         SET min_parallel_table_scan_size = 0; SET min_parallel_index_scan_size = 0"
    ));
}

#[test]
fn parallel_query() {
    assert_no_answer_depends_on(force_parallel_query);
}

#[test]
fn a_tracked_table_is_still_scanned_in_parallel() {
    let db = Db::new();
    db.run("CREATE TABLE t AS SELECT generate_series(1, 5000) AS v; SELECT prov_track('t')");
    db.labelled("p", "UPDATE t SET v = -v WHERE v <= 100");
    force_parallel_query(&db);
    let plan = db
        .rows("EXPLAIN SELECT count(DISTINCT prov) FROM t")
        .concat();
    assert!(plan.contains("Parallel Seq Scan"), "{plan}");

    db.run("BEGIN; SET LOCAL upprov.label = 'open'; UPDATE t SET v = 0 WHERE v > 4990");
    let kept = "SELECT count(*) FROM t WHERE prov_eval(prov, prov_without('p', 'open'))";
    assert_eq!(db.value(kept), "4890");
}

#[test]
fn jit() {
    assert_no_answer_depends_on(|session| {
        session.run("SET jit = on; SET jit_above_cost = 0");
    });
}

#[test]
fn explain_records_a_statement_only_when_it_runs_it() {
    let db = Db::new();
    db.run("CREATE TABLE t AS SELECT 1 AS v; SELECT prov_track('t')");
    db.labelled("p", "UPDATE t SET v = 2");
    // As the first statements of a connection, they are also what loads the library.
    let explained = "EXPLAIN UPDATE t SET v = 100; EXPLAIN DELETE FROM t";
    db.connect().labelled("explained", explained);
    let analyzed = "EXPLAIN ANALYZE UPDATE t SET v = v + 10 WHERE v = 1";
    db.connect().labelled("analyzed", analyzed);
    db.labelled(
        "both",
        &format!("{explained}; EXPLAIN ANALYZE UPDATE t SET v = v * 3"),
    );

    assert_eq!(
        db.bag("SELECT transaction, class, rows FROM prov_statements"),
        ["analyzed|row-local|0", "both|row-local|1", "p|hyperplane|1"]
    );
    assert_eq!(
        db.value("SELECT v FROM prov_what_if(NULL::t, prov_without('p'))"),
        "33"
    );
    assert_eq!(db.warnings(), []);
    assert_sound(&db);
}

#[test]
fn maintenance_commands() {
    let db = Db::new();
    shop::create(&db);
    let before = Answers::of(&db);
    for command in [
        "VACUUM (FREEZE, ANALYZE)",
        "VACUUM FULL",
        "CLUSTER orders USING orders_pkey",
        "REINDEX TABLE orders",
        "REINDEX TABLE CONCURRENTLY visits",
        "REINDEX SCHEMA upprov",
        &format!("REINDEX DATABASE CONCURRENTLY {}", db.name()),
        "DISCARD ALL",
    ] {
        db.run(command);
        before.assert_same_in(&db);
    }
    shop::assert_tracking_goes_on(&db.connect());
}
