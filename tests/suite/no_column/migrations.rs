//! Changes to the columns that rows are filed by.

use upprov_tests::cases::check_each;
use upprov_tests::{Db, Scenario};

fn follows(create: &str, migration: &str) {
    let s = Scenario::without_column(
        &format!("{create}; INSERT INTO t VALUES (1, 7, 10), (2, 8, 20), (3, 9, 20)"),
        &["t"],
    );
    s.commit("bad", "UPDATE t SET v = 0 WHERE k < 9");
    s.alter(migration);
    s.commit("later", "UPDATE t SET v = v + 1 WHERE k > 7");
    s.assert_exact();
    s.assert_undoes(&["bad"]);
}

const KEYED: &str = "CREATE TABLE t (id int PRIMARY KEY, k int NOT NULL, v int)";
const KEYLESS: &str = "CREATE TABLE t (id int, k int, v int)";

#[test]
fn a_key_can_change_come_or_go() {
    follows(
        KEYED,
        "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (k)",
    );
    follows(
        KEYED,
        "ALTER TABLE t DROP CONSTRAINT t_pkey; UPDATE t SET id = 1",
    );
    follows(KEYLESS, "ALTER TABLE t ADD PRIMARY KEY (k)");
}

#[test]
fn a_column_of_the_key_can_be_dropped() {
    follows(KEYED, "ALTER TABLE t DROP id, ADD PRIMARY KEY (k)");
    follows(KEYLESS, "ALTER TABLE t DROP id");
}

#[test]
fn a_column_of_the_key_can_get_another_type() {
    for create in [KEYED, KEYLESS] {
        follows(create, "ALTER TABLE t ALTER id TYPE bigint");
        follows(
            create,
            "ALTER TABLE t ALTER id TYPE text USING 'n' || id::text",
        );
    }
}

#[test]
fn a_key_can_come_back_to_values_that_it_had() {
    for create in [KEYED, KEYLESS] {
        follows(
            create,
            "ALTER TABLE t ALTER id TYPE int USING id * 2; UPDATE t SET v = v WHERE id = 2;
             ALTER TABLE t ALTER id TYPE int USING id / 2",
        );
    }
}

#[test]
fn rows_that_differ_only_in_an_enum_are_not_mistaken() {
    let s = Scenario::without_column(
        "CREATE TYPE mood AS ENUM ('calm', 'angry'); CREATE TABLE t (id int, mood mood);
         INSERT INTO t VALUES (1, 'calm')",
        &["t"],
    );
    s.commit("bad", "INSERT INTO t VALUES (1, 'angry')");
    s.alter("ALTER TABLE t ALTER id TYPE text");
    s.assert_exact();
}

#[test]
fn drawn_values_stay_with_their_rows() {
    let cases = [
        (KEYED, "int GENERATED ALWAYS AS IDENTITY"),
        (KEYLESS, "serial PRIMARY KEY"),
        (KEYLESS, "uuid DEFAULT gen_random_uuid()"),
    ];
    check_each(&cases, |(create, column)| {
        let db = Db::new();
        db.run(&format!(
            "{create}; INSERT INTO t VALUES (1, 1, 1), (2, 2, 2), (3, 3, 3);
             SELECT prov_track('t', false)"
        ));
        db.labelled("old", "UPDATE t SET v = 0 WHERE id = 2");
        let moment = db.now();
        db.labelled(
            "bad",
            &format!("UPDATE t SET v = 9 WHERE id = 1; DELETE FROM t WHERE id = 3; ALTER TABLE t ADD n {column}"),
        );
        let drawn = |source: &str| db.bag(&format!("SELECT id, n FROM {source} WHERE id < 3"));
        let before = drawn("t");
        db.labelled("new", "UPDATE t SET v = v + 1");
        assert_eq!(drawn("prov_what_if(NULL::t, prov_without('old'))"), before);
        assert_eq!(db.warnings(), []);
        db.run(&format!("SELECT prov_forget('t', '{moment}')"));
        db.run("VACUUM FULL t");
        db.assert_consistent("t");
        assert_eq!(db.caveats(&["bad"]), ["schema|t|bad"]);
        db.run("SELECT prov_undo(prov_without('bad'), force => true)");
        assert_eq!(drawn("t"), before);
        let rows = db.bag("SELECT id, v, n IS NULL FROM t");
        assert_eq!(rows, ["1|2|f", "2|1|f", "3|4|f"]);
        db.assert_consistent("t");
    });
}

#[test]
fn drawn_values_stay_beside_a_large_value_that_history_omits() {
    for earlier in ["SELECT", "ALTER TABLE t ALTER id TYPE bigint"] {
        let db = Db::new();
        db.run(
            "CREATE TABLE t (id int PRIMARY KEY, v int, body text);
             INSERT INTO t SELECT i, 0, repeat(i::text, 9000) FROM generate_series(1, 2) i;
             SELECT prov_track('t', false)",
        );
        db.labelled("bad", "UPDATE t SET v = 9");
        db.run(earlier);
        db.run("ALTER TABLE t ADD n serial; UPDATE t SET v = v + 1");
        let rows = || db.bag("SELECT id, n, md5(body) FROM t");
        let before = rows();
        db.run("SELECT prov_undo(prov_without('bad'))");
        assert_eq!(rows(), before);
        assert_eq!(db.rows("SELECT v FROM t"), ["1", "1"]);
        db.assert_consistent("t");
    }
}

#[test]
fn equal_rows_are_told_apart_by_what_they_drew() {
    let db = Db::new();
    db.run(&format!("{KEYLESS}; SELECT prov_track('t', false)"));
    for label in ["first", "second"] {
        db.labelled(label, "INSERT INTO t VALUES (1, 1, 1)");
    }
    db.run("ALTER TABLE t ADD n serial; UPDATE t SET v = 5 WHERE n = 2");
    assert_eq!(db.what_if("t", &["first"]), ["1|1|5|2"]);
    assert_eq!(db.what_if("t", &["second"]), ["1|1|1|1"]);
    db.assert_consistent("t");
}

#[test]
fn history_starts_anew_only_if_nothing_tells_the_rows_apart() {
    for (other, is_lost) in [("(2, 1, 2)", false), ("(1, 1, 2)", true)] {
        let db = Db::new();
        db.run(&format!(
            "{KEYLESS}; INSERT INTO t VALUES {other}; SELECT prov_track('t', false);
             CREATE FUNCTION f(int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN -$1; END'"
        ));
        db.labelled("old", "INSERT INTO t VALUES (1, 1, 1)");
        db.run("ALTER TABLE t ALTER v TYPE int USING f(v)");
        assert_eq!(
            db.notices().iter().any(|own| own.mentions("starts anew")),
            is_lost
        );
        match is_lost {
            true => drop(db.fails("SELECT prov_undo(prov_without('old'))", "42704")),
            false => assert_eq!(db.what_if("t", &["old"]), ["2|1|-2"]),
        }
        db.assert_consistent("t");
    }
}

#[test]
fn rows_that_equal_those_of_a_dropped_partition_are_others() {
    let cases = [
        ("PRIMARY KEY", "SELECT"),
        ("", "ALTER TABLE t ALTER v TYPE numeric"),
    ];
    check_each(&cases, |(key, migration)| {
        let s = Scenario::without_column(
            &format!(
                "CREATE TABLE t (id int {key}, v int) PARTITION BY LIST (id);
                 CREATE TABLE one PARTITION OF t FOR VALUES IN (1)"
            ),
            &["t"],
        );
        s.commit("gone", "INSERT INTO t VALUES (1, 10)");
        s.alter(migration);
        s.alter("DROP TABLE one; CREATE TABLE new (LIKE t); INSERT INTO new VALUES (1, 10)");
        s.alter("ALTER TABLE t ATTACH PARTITION new FOR VALUES IN (1)");
        s.assert_exact_without(&["gone"]);
        s.commit("later", "UPDATE t SET v = v + 1");
        s.assert_exact();
    });
}

#[test]
fn partitions_come_and_go_with_their_rows() {
    let s = Scenario::without_column(
        "CREATE TABLE t (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (5);
         CREATE TABLE high PARTITION OF t DEFAULT; INSERT INTO t VALUES (1, 10), (7, 70)",
        &["t"],
    );
    s.commit("bad", "UPDATE t SET v = 0");
    s.alter("DROP TABLE low; CREATE TABLE new (LIKE t); INSERT INTO new VALUES (1, 5)");
    s.alter("ALTER TABLE t ATTACH PARTITION new FOR VALUES FROM (0) TO (5)");
    s.commit("later", "UPDATE t SET v = v + 1");
    s.assert_exact();
    s.assert_undoes(&["bad"]);
}

#[test]
fn a_table_without_a_key_can_get_a_column() {
    follows(KEYLESS, "ALTER TABLE t ADD note text DEFAULT 'none'");
}

#[test]
fn a_table_that_is_swapped_in_gets_a_notice() {
    for add_column in [false, true] {
        let db = Db::new();
        db.run(&format!(
            "CREATE TABLE b (id int); CREATE TABLE b_new (id bigint);
             SELECT prov_track('b', {add_column})"
        ));
        db.run("ALTER TABLE b RENAME TO b_old");
        assert_eq!(db.notices(), []);
        db.run("ALTER TABLE b_new RENAME TO b");
        let notices = db.notices();
        assert!(matches!(&notices[..], [only] if only.mentions("stays with table \"b_old\"")));
        db.run("DROP TABLE b; ALTER TABLE b_old RENAME TO b");
        assert_eq!(db.notices(), []);
    }
}
