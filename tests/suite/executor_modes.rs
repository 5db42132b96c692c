//! Parallel query, JIT and `EXPLAIN` change no answer.

use upprov_tests::shop::{self, Answers};
use upprov_tests::{Db, Session, assert_sound};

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
