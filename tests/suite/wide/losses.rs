//! What takes a value out of the table without a record is a caveat, where that value matters.

use crate::{KEYED, on_both_kinds, scenario, with_counts};
use upprov_tests::cases::check_each;
use upprov_tests::{Scenario, Tracking};

const NULLABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, n int, doc text);";
const TESTS_DOC: &str = "UPDATE t SET n = 0 WHERE doc LIKE '%needle%' AND n < 9";

#[test]
fn a_value_that_no_statement_read_is_not_missed() {
    let changes = [
        "ALTER TABLE t DROP doc",
        "ALTER TABLE t ALTER doc TYPE jsonb USING doc::jsonb",
        "ALTER TABLE t ALTER doc TYPE text COLLATE \"POSIX\", ALTER n TYPE bigint",
        "ALTER TABLE t ALTER doc TYPE json USING doc::json;
         ALTER TABLE t ALTER doc TYPE int USING nullif(length(doc::text), 1288)::int",
        "ALTER TABLE t ADD size int GENERATED ALWAYS AS (length(doc) + n) STORED",
    ];
    on_both_kinds(|tracking| {
        check_each(&changes, |change| {
            let s = with_counts(tracking, NULLABLE);
            s.alter(change);
            s.commit("r", "UPDATE t SET n = n + 1 WHERE id < 3");
            s.commit("s", "DELETE FROM t WHERE n = 23");
            s.assert_exact();
            s.assert_undoes(&["p"]);
        })
    });
}

#[test]
fn a_lost_value_that_a_statement_read_is_a_caveat() {
    let cases = [
        (TESTS_DOC, "ALTER TABLE t DROP doc"),
        (
            TESTS_DOC,
            "ALTER TABLE t ALTER doc TYPE jsonb USING doc::jsonb",
        ),
        ("DELETE FROM t WHERE doc = 'x'", "ALTER TABLE t DROP doc"),
        (
            "SELECT",
            "ALTER TABLE t ALTER doc TYPE int USING length(doc) + n",
        ),
    ];
    on_both_kinds(|tracking| {
        check_each(&cases, |(statement, change)| {
            let s = with_counts(tracking, NULLABLE);
            s.commit("r", statement);
            s.alter(change);
            let caveats = s.caveats(&["p"]);
            assert!(!caveats.is_empty(), "there is no caveat");
            assert!(
                caveats.iter().all(|it| it.starts_with("incomplete|t")),
                "{caveats:?}"
            );
            s.fails("SELECT prov_undo(prov_without('p'))", "55000");
            s.assert_consistent("t");
        })
    });
}

#[test]
fn one_of_many_statements_that_test_a_lost_value_is_found() {
    let s = scenario(Tracking::WithColumn, NULLABLE);
    s.commit("p", "UPDATE t SET n = 20 WHERE id = 4");
    let by_size =
        |n| format!("DELETE FROM t WHERE length(doc) IN (1288, {n}) AND n + 0 < 9 AND id % 4 = 0;");
    s.commit("q", &(0..100).map(by_size).collect::<String>());
    s.assert_exact();
    s.alter("ALTER TABLE t DROP doc");
    assert_eq!(s.caveats(&["p"])[0], "incomplete|t|q");
}

#[test]
fn a_dropped_value_that_any_record_holds_is_found() {
    on_both_kinds(|tracking| {
        let s = scenario(tracking, KEYED);
        s.commit("o", "UPDATE t SET doc = doc || '!'");
        s.commit("p", "UPDATE t SET n = n + 10");
        s.commit("q", TESTS_DOC);
        s.alter("ALTER TABLE t DROP doc");
        s.assert_exact();
    });
}

fn with_partitions(tracking: Tracking) -> Scenario {
    with_counts(
        tracking,
        "CREATE TABLE t (id int PRIMARY KEY, n int, doc text) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (4);
         CREATE TABLE high PARTITION OF t DEFAULT;",
    )
}

#[test]
fn a_dropped_partition_takes_its_values_along() {
    on_both_kinds(|tracking| {
        let s = with_partitions(tracking);
        let anchor = s.value("SELECT t.prov FROM t WHERE id = 1");
        s.alter("DROP TABLE low");
        s.assert_exact();
        let docs = format!("SELECT count(h.row ->> 'doc') FROM prov_history('{anchor}') h");
        assert_eq!(s.value(&docs), "0");
        assert!(s.warnings()[0].mentions("does not hold the large value"));
    });
}

#[test]
fn a_row_that_would_have_left_the_partition_is_a_caveat() {
    on_both_kinds(|tracking| {
        let s = with_partitions(tracking);
        s.commit("r", "UPDATE t SET id = 9 WHERE n = 1");
        s.alter("DROP TABLE low");
        assert_eq!(s.caveats(&["p"]).len(), 1);
        assert!(s.caveats(&["p"])[0].starts_with("incomplete|t"));
    });
}

#[test]
fn a_value_that_changed_with_triggers_off_is_in_doubt() {
    on_both_kinds(|tracking| {
        let s = scenario(tracking, KEYED);
        s.commit("p", "UPDATE t SET n = 20 WHERE id = 4");
        s.commit("q", TESTS_DOC);
        s.commit("r", "UPDATE t SET n = 30 WHERE id = 4 AND n > 0");
        s.run(
            "ALTER TABLE t DISABLE TRIGGER USER; UPDATE t SET doc = upper(doc);
             ALTER TABLE t ENABLE TRIGGER USER",
        );
        // With the new value, the row would seem to be the same again before triggers were off.
        assert_eq!(s.caveats(&["p"]), ["incomplete|t|q"]);
        s.notices();
        s.run("SELECT prov_history(t.prov) FROM t WHERE id = 4");
        assert!(s.warnings()[0].mentions("does not hold the large value"));
        if tracking.has_column() {
            assert!(s.value("SELECT prov_verify('t')").contains("\"doc\""));
        }
    });
}

#[test]
fn history_starts_anew_if_only_large_values_tell_rows_apart() {
    let s = with_counts(Tracking::WithoutColumn, KEYED);
    s.notices();
    s.alter("ALTER TABLE t DROP id");
    assert!(s.notices().iter().any(|it| it.mentions("starts anew")));
    s.commit("r", "UPDATE t SET n = 0 WHERE n > 11");
    s.assert_exact_without(&["r"]);
    s.assert_consistent("t");
}
