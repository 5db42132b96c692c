//! Changes that history cannot follow.

use crate::notices_of;
use upprov_tests::cases::check_each;
use upprov_tests::{Cluster, Db, Scenario};

const SETUP: &str = "CREATE TABLE parent (id int) PARTITION BY LIST (id);
    CREATE TABLE part PARTITION OF parent FOR VALUES IN (1);
    CREATE TABLE t AS SELECT 1 AS id; CREATE TABLE plain (id int)";

#[test]
fn a_table_that_cannot_be_tracked_any_more_is_let_go() {
    let changes = [
        ("t", "ALTER TABLE t INHERIT plain"),
        ("t", "CREATE TABLE child () INHERITS (t)"),
        ("t", "ALTER TABLE plain INHERIT t"),
        ("t", "CREATE TYPE kind AS (id int); ALTER TABLE t OF kind"),
        ("t", "CREATE VIEW v AS TABLE t; CREATE TABLE child () INHERITS (t)"),
        ("t", "CREATE TABLE child (LIKE t); ALTER TABLE child INHERIT t"),
        (
            "t",
            "CREATE TABLE whole (id int) PARTITION BY LIST (id); ALTER TABLE whole ATTACH PARTITION t DEFAULT",
        ),
        (
            "parent",
            "CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
             CREATE FOREIGN TABLE f PARTITION OF parent FOR VALUES IN (2) SERVER nowhere",
        ),
    ];
    check_each(&changes, |(table, change)| {
        let db = Db::new();
        db.run(&format!(
            "{SETUP}; SELECT prov_track('t'), prov_track('parent')"
        ));
        db.labelled("p", "UPDATE t SET id = 2; INSERT INTO parent VALUES (1)");
        let notices = notices_of(&db, change);
        assert!(notices.contains("no longer tracked"), "{notices}");
        db.run(&format!("INSERT INTO {table} VALUES (1)"));
        db.fails(
            &format!("SELECT prov_what_if(NULL::{table}, prov_without('p'))"),
            "55000",
        );
        assert_eq!(db.caveats(&["p"]), ["incomplete|NULL|p"]);
    });
}

#[test]
fn an_unlogged_table_is_a_caveat_until_it_is_logged_again() {
    check_each(&[("t", "t"), ("parent", "part")], |(table, member)| {
        let s = Scenario::new(SETUP, &["t", "parent"]);
        s.commit("p", "UPDATE t SET id = 2; INSERT INTO parent VALUES (1)");
        assert!(notices_of(&s, &format!("ALTER TABLE {member} SET UNLOGGED")).contains("crash"));
        s.commit(
            "q",
            "UPDATE t SET id = id + 1; INSERT INTO parent VALUES (1)",
        );
        assert_eq!(s.caveats(&["p"]), [format!("incomplete|{table}|NULL")]);
        s.run(&format!("ALTER TABLE {member} SET LOGGED"));
        s.assert_exact();
    });
}

#[test]
fn a_crash_while_it_was_unlogged_stays_a_caveat() {
    let cluster = Cluster::options().start();
    let session = cluster.connect("postgres");
    session.run(&format!(
        "CREATE EXTENSION upprov; {SETUP}; SELECT prov_track('t')"
    ));
    session.labelled("p", "UPDATE t SET id = 2");
    session.run("ALTER TABLE t SET UNLOGGED; CHECKPOINT");
    session.run("CHECKPOINT");
    cluster.kill();
    cluster.start();
    let session = cluster.connect("postgres");
    session.labelled("ddl", "ALTER TABLE t SET LOGGED");
    assert_eq!(session.value("SELECT count(*) FROM t"), "0");
    assert_eq!(session.caveats(&["p"]), ["by-effect|t|ddl"]);
}
