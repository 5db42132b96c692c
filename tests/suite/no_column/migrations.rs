//! Changes to the columns that rows are filed by.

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
fn values_that_cannot_be_computed_again_cost_the_history() {
    let db = Db::new();
    db.run(&format!("{KEYLESS}; SELECT prov_track('t', false)"));
    db.labelled("old", "INSERT INTO t VALUES (1, 1, 1)");
    db.run("ALTER TABLE t ADD number serial");
    assert!(db.notices().iter().any(|own| own.mentions("starts anew")));
    db.fails("SELECT prov_undo(prov_without('old'))", "42704");
    db.labelled("new", "UPDATE t SET v = 2");
    assert_eq!(db.what_if("t", &["new"]), ["1|1|1|1"]);
    db.assert_consistent("t");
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
