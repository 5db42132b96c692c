//! Partitions come and go with their rows.

use crate::{assert_survives_dump, notices_of};
use upprov_tests::Scenario;
use upprov_tests::cases::check_each;

/// `p` moves a row into each partition, and deletes one of each.
fn with_history() -> Scenario {
    let s = Scenario::new(
        "CREATE SCHEMA old; CREATE TABLE t (id int, k int, v int) PARTITION BY RANGE (k);
         CREATE TABLE old.low PARTITION OF t FOR VALUES FROM (0) TO (10);
         CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20);
         INSERT INTO t SELECT g, g * 2, g FROM generate_series(1, 9) g",
        &["t"],
    );
    s.commit(
        "p",
        "UPDATE t SET k = (k + 10) % 20 WHERE id IN (1, 6); DELETE FROM t WHERE id IN (2, 7)",
    );
    s.commit(
        "q",
        "UPDATE t SET v = v + k WHERE id <> 4; INSERT INTO t VALUES (10, 1, 0)",
    );
    s
}

#[test]
fn the_rows_of_a_dropped_partition_leave_every_world() {
    let drops = [
        "DROP TABLE old.low",
        "DROP SCHEMA old CASCADE",
        // A script that was made from a dump has these settings.
        "SET search_path = ''; SET client_min_messages = warning; DROP TABLE old.low;
         RESET search_path; RESET client_min_messages",
    ];
    check_each(&drops, |drop| {
        let s = with_history();
        s.alter(drop);
        s.commit("r", "UPDATE t SET v = v * 2");
        s.assert_exact();
        assert_survives_dump(&s, &["p"]);
        s.assert_undoes(&["p"]);
        s.undo_as("u", &["q"]);
        assert_eq!(
            s.bag("SELECT id, v FROM t"),
            ["5|10", "6|12", "7|14", "8|16", "9|18"]
        );
        s.run("SELECT prov_forget('t', clock_timestamp())");
        s.assert_consistent("t");
    });
}

#[test]
fn a_detached_partition_that_would_differ_is_a_caveat() {
    check_each(&["", "CONCURRENTLY"], |how| {
        let s = with_history();
        s.commit("r", "UPDATE high SET v = 0");
        s.run("SET upprov.label = 'ddl'");
        s.alter(&format!("ALTER TABLE t DETACH PARTITION old.low {how}"));
        s.run("RESET upprov.label");
        s.assert_recorded();
        s.assert_exact_without(&["r"]);
        s.assert_right_without(&["p"]);
        assert_eq!(s.caveats(&["q"]), ["incomplete|t|ddl"]);
        assert_eq!(s.caveats(&["ddl"]), ["schema|t|ddl"]);
        assert_eq!(s.value("SELECT * FROM old.low WHERE id = 4"), "4|8|4");
    });
}

#[test]
fn an_interrupted_detachment_is_a_caveat_until_it_is_finished() {
    let s = with_history();
    let reader = s.connect();
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t");
    s.run("SET lock_timeout = 50");
    s.fails(
        "ALTER TABLE t DETACH PARTITION old.low CONCURRENTLY",
        "55P03",
    );
    s.run("RESET lock_timeout");
    reader.run("COMMIT");
    assert!(s.caveats(&["q"]).contains(&"incomplete|t|NULL".into()));
    s.run("UPDATE old.low SET v = v + 1");
    s.run("ALTER TABLE t DETACH PARTITION old.low FINALIZE");
    assert_eq!(s.rows("SELECT relation FROM prov_tables"), ["t"]);
    s.assert_consistent("t");
}

#[test]
fn no_row_is_copied() {
    let s = Scenario::new(
        "CREATE TABLE t (k int) PARTITION BY LIST (k); CREATE TABLE one PARTITION OF t FOR VALUES IN (1);
         INSERT INTO t SELECT 1 FROM generate_series(1, 5000)",
        &["t"],
    );
    let moment = s.now();
    s.run("DROP TABLE one");
    assert!(s.history_bytes() < 1000);
    s.notices();
    s.run(&format!("SELECT prov_as_of(NULL::t, '{moment}')"));
    assert!(s.warnings()[0].mentions("a partition has left"));
    s.assert_consistent("t");
}

#[test]
fn the_rows_of_an_attached_partition_become_inputs() {
    let tables = [
        "CREATE TABLE new (v int, k int, id int)",
        "CREATE TABLE new (LIKE t)",
        "CREATE TABLE new (id int, k int, v int) PARTITION BY LIST (id);
         CREATE TABLE newer PARTITION OF new DEFAULT",
    ];
    check_each(&tables, |table| {
        let s = with_history();
        let (moment, then) = (s.now(), s.live("t"));
        s.alter(&format!(
            "{table}; INSERT INTO new (id, k, v) VALUES (1, 21, 1), (11, 22, 2), (12, 23, 3);
             ALTER TABLE t ATTACH PARTITION new FOR VALUES FROM (20) TO (30)"
        ));
        s.commit(
            "r",
            "UPDATE t SET v = v * 2 WHERE id = 1; DELETE FROM new WHERE id = 11",
        );
        s.assert_exact();
        let past = format!("SELECT count(*), max(k) < 20 FROM prov_as_of(NULL::t, '{moment}')");
        assert_eq!(s.value(&past), format!("{}|t", then.len()));
        let name = s.value("SELECT (prov_variables(prov))[1] FROM t WHERE id = 12");
        assert_eq!(s.what_if("t", &[&name]).len(), s.live("t").len() - 1);
        assert_survives_dump(&s, &["r"]);
        s.assert_undoes(&["p", "r"]);
    });
}

#[test]
fn a_partition_can_leave_and_come_back() {
    let s = with_history();
    s.alter("ALTER TABLE t DETACH PARTITION high");
    s.alter("ALTER TABLE t ATTACH PARTITION high FOR VALUES FROM (10) TO (30)");
    s.commit("r", "UPDATE t SET k = k + 10");
    s.assert_exact_or_warned();
    s.assert_undoes(&["r"]);
}

#[test]
fn a_tracked_table_that_is_attached_joins_its_parents_history() {
    let s = with_history();
    s.run("CREATE TABLE new (id int, k int, v int); SELECT prov_track('new')");
    s.run("INSERT INTO new VALUES (20, 20, 0)");
    let notices = notices_of(&s, "ALTER TABLE t ATTACH PARTITION new DEFAULT");
    assert!(notices.contains("part of its parent"), "{notices}");
    s.labelled("r", "UPDATE new SET v = 1");
    s.undo_as("u", &["r"]);
    assert_eq!(s.value("SELECT v FROM new"), "0");
    s.assert_consistent("t");
}

#[test]
fn a_partition_that_goes_with_another_object_ends_the_history() {
    let s = with_history();
    let role = s.role("owner");
    s.run(&format!("ALTER TABLE high OWNER TO {role}"));
    assert!(notices_of(&s, &format!("DROP OWNED BY {role}")).contains("starts anew"));
    s.fails("SELECT prov_what_if(NULL::t, prov_without('q'))", "42704");
    s.assert_consistent("t");
}

#[test]
fn a_new_type_reaches_every_partition() {
    let s = with_history();
    s.alter("ALTER TABLE t ALTER v TYPE numeric USING v / 2.0; DROP TABLE old.low");
    s.commit("r", "UPDATE high SET v = v * 3");
    s.assert_exact();
    s.assert_undoes(&["p"]);
}
