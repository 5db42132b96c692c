//! A row stays itself through its changes, and is never taken for another.

use upprov_tests::Scenario;

const ROWS: &str = "INSERT INTO t VALUES (1, 10), (2, 20), (3, 20)";

/// With a key, with a deferrable one, with none, and across partitions.
fn on_each_table(write: impl Fn(&Scenario)) {
    for create in [
        "CREATE TABLE t (id int PRIMARY KEY, v int)",
        "CREATE TABLE t (id int PRIMARY KEY DEFERRABLE, v int)",
        "CREATE TABLE t (id int, v int)",
        "CREATE TABLE t (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (MINVALUE) TO (5);
         CREATE TABLE high PARTITION OF t DEFAULT",
    ] {
        write(&Scenario::without_column(
            &format!("{create}; {ROWS}"),
            &["t"],
        ));
    }
}

#[test]
fn an_update_of_the_key_keeps_the_row() {
    on_each_table(|s| {
        s.commit("bad", "UPDATE t SET v = 0 WHERE id = 1");
        s.commit("move", "UPDATE t SET id = id + 1000 WHERE id < 3");
        s.commit("add", "UPDATE t SET v = v + 1 WHERE id > 1000");
        s.commit("back", "UPDATE t SET id = 4 WHERE id = 1001");
        s.assert_exact();
        let versions = "SELECT version, \"row\" ->> 'id'
                        FROM prov_history((SELECT t.prov FROM t WHERE id = 4))";
        assert_eq!(s.rows(versions), ["0|1", "1|1", "2|1001", "3|1001", "4|4"]);
        s.assert_undoes(&["bad", "back"]);
    });
}

#[test]
fn a_key_that_is_deleted_and_inserted_again_is_two_rows() {
    on_each_table(|s| {
        s.commit("gone", "DELETE FROM t WHERE id = 1");
        s.commit("again", "INSERT INTO t VALUES (1, 10)");
        s.commit("more", "UPDATE t SET v = v + 1 WHERE id = 1");
        s.assert_exact_without(&["again"]);
        assert_eq!(s.what_if("t", &["gone"]), ["1|11", "1|11", "2|20", "3|20"]);
        s.assert_undoes(&["gone", "again"]);
    });
}

#[test]
fn keys_can_be_swapped_in_one_statement() {
    let s = Scenario::without_column(
        &format!("CREATE TABLE t (id int PRIMARY KEY DEFERRABLE, v int); {ROWS}"),
        &["t"],
    );
    s.commit("bad", "UPDATE t SET v = 20 WHERE id = 1");
    s.commit("swap", "UPDATE t SET id = 3 - id WHERE id < 3");
    s.commit("add", "UPDATE t SET v = v * 2 WHERE id = 2");
    s.assert_exact();
    s.assert_undoes(&["bad"]);
}

#[test]
fn keys_that_are_equal_but_not_alike_stay_one_row() {
    let s = Scenario::without_column(
        "CREATE TABLE t (id numeric PRIMARY KEY, v int); INSERT INTO t VALUES (1.0, 10)",
        &["t"],
    );
    s.commit("bad", "UPDATE t SET v = 0");
    s.commit("scale", "UPDATE t SET id = 1.000 WHERE id = 1");
    s.commit("add", "UPDATE t SET v = v + 1 WHERE id = 1.00");
    s.assert_exact();
}

#[test]
fn equal_rows_are_counted() {
    let s = Scenario::without_column(
        "CREATE TABLE t (v int); INSERT INTO t VALUES (1), (1), (2), (NULL), (NULL)",
        &["t"],
    );
    s.commit("one", "INSERT INTO t VALUES (1), (NULL)");
    s.commit("merge", "UPDATE t SET v = 1 WHERE v = 2");
    s.assert_exact();
    let distinct = "SELECT count(DISTINCT t.prov) FROM t WHERE v = 1";
    assert_eq!(s.value(distinct), "1");
    s.commit("all", "UPDATE t SET v = v + 1");
    s.assert_exact();
    s.run("VACUUM FULL t");
    s.commit(
        "few",
        "INSERT INTO t VALUES (2); DELETE FROM t WHERE v IS NULL",
    );
    s.assert_exact();
    s.assert_undoes(&["one", "few"]);
}

#[test]
fn of_equal_rows_a_writer_changes_the_one_that_it_saw() {
    let s = Scenario::without_column("CREATE TABLE t (v int); INSERT INTO t VALUES (1)", &["t"]);
    let slow = s.connect();
    slow.run("BEGIN; SET LOCAL upprov.label = 'slow'; DELETE FROM t");
    s.labelled("quick", "INSERT INTO t VALUES (1)");
    slow.run("COMMIT");
    assert_eq!(s.what_if("t", &["quick"]), [""; 0]);
    assert_eq!(s.what_if("t", &["slow"]), ["1", "1"]);
}

/// Among this many keys, a few pairs do.
#[test]
fn keys_that_share_a_slot_stay_apart() {
    let s = Scenario::without_column(
        "CREATE TABLE t (id text PRIMARY KEY, v int);
         INSERT INTO t SELECT md5(n::text), n FROM generate_series(1, 20000) n",
        &["t"],
    );
    let slot = "div(substr((prov_variables(t.prov))[1], 5)::numeric, 2 ^ 23::numeric)";
    let shared = s.value(&format!(
        "SELECT string_agg(v::text, ',') FROM t GROUP BY {slot} HAVING count(*) = 2 LIMIT 1"
    ));
    let (one, other) = shared.split_once(',').unwrap();
    s.commit("one", &format!("UPDATE t SET v = 0 WHERE v = {one}"));
    s.commit("other", &format!("DELETE FROM t WHERE v = {other}"));
    s.assert_exact_without(&["one"]);
    s.assert_undoes(&["other"]);
}

#[test]
fn truncation_deletes_each_row() {
    on_each_table(|s| {
        s.commit("bad", "UPDATE t SET v = 0 WHERE id = 1");
        s.commit("empty", "TRUNCATE t");
        s.commit("new", "INSERT INTO t VALUES (7, 70)");
        s.assert_exact();
        s.assert_undoes(&["empty"]);
    });
}

#[test]
fn commands_are_run_again() {
    on_each_table(|s| {
        s.commit("bad", "UPDATE t SET v = 0 WHERE id = 1");
        s.commit("copy", "INSERT INTO t SELECT id + 10, v FROM t WHERE v > 0");
        s.commit(
            "sum",
            "UPDATE t SET v = (SELECT sum(v) FROM t) WHERE id = 3",
        );
        s.assert_exact();
        s.assert_undoes(&["bad"]);
    });
}

#[test]
fn names_outlive_undos_and_forgetting() {
    on_each_table(|s| {
        s.run("DELETE FROM t WHERE id = 1; INSERT INTO t VALUES (1, 11), (8, 80)");
        s.labelled("move", "UPDATE t SET id = 9 WHERE id = 2");
        s.labelled("gone", "DELETE FROM t WHERE id = 9");
        s.undo_as("undo", &["gone"]);
        let cutoff = s.now();
        s.labelled("late", "UPDATE t SET v = v + 1 WHERE id IN (1, 9)");
        let anchors = "SELECT id, substring(t.prov::text FROM '@.*') FROM t";
        let before = s.bag(anchors);
        for moment in [cutoff, s.now()] {
            s.run(&format!("SELECT prov_forget('t', '{moment}')"));
            assert_eq!(s.bag(anchors), before);
            s.assert_consistent("t");
        }
        let name =
            s.value("SELECT 'row#' || substring(t.prov::text FROM '@(\\d+)') FROM t WHERE id = 9");
        assert_eq!(s.what_if("t", &[&name]), ["1|12", "3|20", "8|80"]);
    });
}
