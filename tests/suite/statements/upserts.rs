//! `ON CONFLICT` and `MERGE` record what happened, not what a `BEFORE` trigger expected.

use crate::TRIGGER_NAMES;
use upprov_tests::{Db, Scenario, trigger};

const STOCK: &str = "CREATE TABLE t (id int PRIMARY KEY, v int, note text);
    INSERT INTO t VALUES (1, 10, 'a'), (2, 20, 'b'), (3, 30, 'c');";
const ADD: &str = "ON CONFLICT (id) DO UPDATE SET v = t.v + excluded.v";
const MERGE: &str = "MERGE INTO t USING (VALUES (1, 5), (2, 0), (3, -1), (4, 40)) s (id, v)
    ON t.id = s.id
    WHEN MATCHED AND s.v = 0 THEN DELETE
    WHEN MATCHED AND s.v < 0 THEN DO NOTHING
    WHEN MATCHED THEN UPDATE SET v = t.v + s.v
    WHEN NOT MATCHED THEN INSERT VALUES (s.id, s.v, 'merged')";

#[test]
fn a_conflict_that_changes_nothing_leaves_no_version() {
    let s = Scenario::new(STOCK, &["t"]);
    let before = s.bag("SELECT * FROM t");
    s.commit("p", "INSERT INTO t VALUES (1, 99) ON CONFLICT DO NOTHING");
    s.commit(
        "q",
        &format!("INSERT INTO t VALUES (2, 99) {ADD} WHERE false"),
    );
    assert_eq!(s.bag("SELECT * FROM t"), before);
    assert_eq!(s.statements_of("p"), ["re-run|0"]);
    assert_eq!(s.statements_of("q"), ["re-run|0"]);
    s.assert_exact();
}

#[test]
fn a_conflict_updates_the_row_that_was_there() {
    let s = Scenario::new(STOCK, &["t"]);
    s.commit("p", "INSERT INTO t VALUES (4, 40, 'd')");
    s.commit(
        "q",
        &format!("INSERT INTO t VALUES (4, 2), (5, 50) {ADD} RETURNING id, v"),
    );
    s.commit("r", "UPDATE t SET v = v * 2 WHERE v > 25");
    assert_eq!(s.past_values("v", "t WHERE id = 4"), ["40", "42", "84"]);
    assert_eq!(s.past_values("v", "t WHERE id = 5"), ["50", "100"]);
    assert_eq!(s.statements_of("q"), ["re-run|2"]);
    s.assert_exact();
    s.assert_undoes(&["q"]);
}

#[test]
fn skipped_rows_do_not_shift_the_others() {
    let s = Scenario::new(STOCK, &["t"]);
    s.commit(
        "p",
        "INSERT INTO t VALUES (1, 0), (7, 70), (7, 71), (2, 0), (8, 80) ON CONFLICT DO NOTHING",
    );
    assert_eq!(s.past_values("v", "t WHERE id = 7"), ["70"]);
    assert_eq!(s.past_values("v", "t WHERE id = 8"), ["80"]);
    s.assert_exact();
}

#[test]
fn the_excluded_row_does_not_lend_its_identity() {
    let db = Db::new();
    db.run(&format!("{STOCK} SELECT prov_track('t')"));
    db.labelled("p", "INSERT INTO t VALUES (4, 40, 'd')");
    db.labelled(
        "q",
        "INSERT INTO t VALUES (4, 41, 'e')
         ON CONFLICT (id) DO UPDATE SET (id, v, note, prov) = ROW(excluded.*)",
    );
    assert_eq!(db.past_values("v", "t WHERE id = 4"), ["40", "41"]);
    db.assert_consistent("t");
}

#[test]
fn an_upsert_that_the_hypothesis_reaches_is_run_again() {
    let cases = [
        (
            "UPDATE t SET v = 0 WHERE id = 1",
            format!("INSERT INTO t VALUES (1, 1) {ADD}"),
        ),
        (
            "INSERT INTO t VALUES (4, 0)",
            format!("INSERT INTO t VALUES (4, 1) {ADD}"),
        ),
        (
            "DELETE FROM t WHERE id = 1",
            format!("INSERT INTO t VALUES (1, 1) {ADD}"),
        ),
        (
            "INSERT INTO t VALUES (4, 0)",
            "INSERT INTO t VALUES (4, 1) ON CONFLICT DO NOTHING".into(),
        ),
        ("UPDATE t SET v = 0 WHERE id = 1", MERGE.into()),
    ];
    for (earlier, upsert) in cases {
        let s = Scenario::new(STOCK, &["t"]);
        s.commit("p", earlier);
        s.commit("q", &upsert);
        s.assert_exact();
        s.assert_undoes(&["p"]);
    }
}

#[test]
fn merge_records_each_of_its_actions() {
    let s = Scenario::new(STOCK, &["t"]);
    let untouched = s.value("SELECT prov FROM t WHERE id = 3");
    s.commit("p", MERGE);
    assert_eq!(s.value("SELECT prov FROM t WHERE id = 3"), untouched);
    assert_eq!(
        s.bag("SELECT change, (actual).id, (hypothetical).id FROM prov_diff(NULL::t, prov_without('p'))"),
        ["delete|4|NULL", "insert|NULL|2", "update|1|1"]
    );
    assert_eq!(
        s.value("SELECT rows FROM prov_transactions WHERE name = 'p'"),
        "3"
    );
    s.commit("q", "UPDATE t SET note = 'large' WHERE v >= 15");
    if s.major_version() >= 17 {
        s.commit(
            "r",
            "MERGE INTO t USING (VALUES (1)) s (id) ON t.id = s.id
             WHEN NOT MATCHED BY SOURCE AND v = 30 THEN DELETE
             WHEN NOT MATCHED BY SOURCE THEN UPDATE SET v = 0 RETURNING merge_action(), t.id",
        );
    }
    s.assert_exact_where_possible();
}

#[test]
fn what_a_before_trigger_changes_or_skips_is_recorded_as_stored() {
    for name in TRIGGER_NAMES {
        let meddler = trigger(
            name,
            "BEFORE INSERT OR UPDATE OR DELETE ON t FOR EACH ROW",
            "IF TG_OP = 'DELETE' OR NEW.v = 13 THEN RETURN NULL; END IF;
             NEW.note := TG_OP; NEW.id := abs(NEW.id); RETURN NEW",
        );
        let s = Scenario::new(&format!("{STOCK} {meddler}"), &["t"]);
        s.commit(
            "p",
            &format!("INSERT INTO t VALUES (-1, 3), (-2, 1), (5, 13), (-6, 6) {ADD}"),
        );
        s.commit("q", MERGE);
        s.commit("r", "UPDATE t SET v = v - 8; DELETE FROM t WHERE id = 3");
        assert_eq!(
            s.past_values("note", "t WHERE id = 6"),
            ["INSERT", "UPDATE"]
        );
        s.assert_exact_where_possible();
    }
}

#[test]
fn a_failed_upsert_leaves_no_history() {
    let s = Scenario::new(STOCK, &["t"]);
    let twice = format!("INSERT INTO t VALUES (1, 1), (9, 9), (1, 2) {ADD}");
    let merged_twice = "MERGE INTO t USING (VALUES (1), (1)) s (id) ON t.id = s.id
                        WHEN MATCHED THEN UPDATE SET v = 0";
    assert_eq!(s.attempt("p", &[&twice]), ["21000"]);
    assert_eq!(s.attempt("p", &[merged_twice]), ["21000"]);
    s.commit("q", "UPDATE t SET v = 1 WHERE id = 1");
    assert_eq!(s.rows("SELECT name FROM prov_transactions"), ["q"]);
    s.assert_exact();
}

#[test]
fn an_exact_only_table_refuses_upserts_by_name() {
    let db = Db::new();
    db.run(&format!(
        "{STOCK} SELECT prov_track('t', exact_only => true)"
    ));
    let upsert = db.fails(&format!("INSERT INTO t VALUES (9, 9) {ADD}"), "0A000");
    assert!(upsert.mentions("ON CONFLICT"), "{upsert:?}");
    let merge = db.fails(MERGE, "0A000");
    assert!(merge.mentions("MERGE"), "{merge:?}");
    assert_eq!(db.run("INSERT INTO t VALUES (9, 9)"), 1);
    db.assert_consistent("t");
}
