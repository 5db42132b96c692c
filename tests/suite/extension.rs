//! `CREATE EXTENSION` and `DROP EXTENSION` behave as they do for any extension.

use upprov_tests::{Db, Session, shop};

const TABLE: &str = "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1)";
const DEPENDENT_OBJECTS: &str = "2BP01";

/// Every object that is not PostgreSQL's own, less TOAST tables, which a table never gives back.
fn objects(session: &Session) -> Vec<String> {
    session.bag(
        "SELECT DISTINCT object FROM pg_depend, pg_describe_object(classid, objid, 0) object
         WHERE objid >= 16384 AND object NOT LIKE '%pg_toast%'
         UNION SELECT nspname FROM pg_namespace",
    )
}

/// Tracks `t`, has `writer` change it, and checks a what-if. `schema` qualifies upprov's functions.
fn assert_tracks(owner: &Session, writer: &Session, schema: &str) {
    owner.run(&format!(
        "UPDATE t SET v = 1; SELECT {schema}.prov_track('t')"
    ));
    writer.labelled("p", "UPDATE t SET v = v + 1");
    writer.labelled("q", "UPDATE t SET v = v * 10");
    let world = format!("{schema}.prov_without('p')");
    let what_if = format!("SELECT v FROM {schema}.prov_what_if(NULL::t, {world})");
    assert_eq!(writer.value(&what_if), "10");
    let names = format!("SELECT name FROM {schema}.prov_transactions");
    assert_eq!(owner.bag(&names), ["p", "q"]);
    owner.run(&format!("SELECT {schema}.prov_undo({world})"));
    assert_eq!(owner.value("SELECT v FROM t"), "10");
    assert_eq!(owner.run(&format!("SELECT {schema}.prov_verify('t')")), 0);
}

#[test]
fn in_a_schema_that_is_not_on_the_search_path() {
    for schema in ["x", r#""My Extensions""#] {
        let db = Db::bare("");
        db.run(&format!(
            "CREATE SCHEMA {schema}; CREATE EXTENSION upprov SCHEMA {schema}"
        ));
        let in_public = "SELECT pg_describe_object(classid, objid, 0) FROM pg_depend
                         WHERE refobjid = 'public'::regnamespace
                           AND refclassid = 'pg_namespace'::regclass";
        assert_eq!(db.rows(in_public), [""; 0]);
        db.run(TABLE);
        assert_tracks(&db, &db.connect(), schema);
        db.run(&format!("SELECT {schema}.prov_untrack('t')"));
        db.run(&format!("DROP EXTENSION upprov; DROP SCHEMA {schema}"));
    }
}

#[test]
fn in_a_schema_that_is_renamed_later() {
    let db = Db::bare("");
    db.run("CREATE SCHEMA x; CREATE EXTENSION upprov SCHEMA x; SET search_path = public, x");
    shop::create(&db);
    db.run("ALTER SCHEMA x RENAME TO y; SET search_path = public, y");
    shop::assert_tracking_goes_on(&db);
}

#[test]
fn in_the_schema_of_its_own_name() {
    let db = Db::bare("");
    db.run("CREATE SCHEMA upprov; CREATE EXTENSION upprov SCHEMA upprov");
    db.run(TABLE);
    assert_tracks(&db, &db.connect(), "upprov");
}

#[test]
fn creating_it_twice_or_moving_it_changes_nothing() {
    let db = Db::new();
    db.run(&format!("{TABLE}; CREATE SCHEMA x"));
    let before = objects(&db);
    db.fails("CREATE EXTENSION upprov", "42710");
    db.run("CREATE EXTENSION IF NOT EXISTS upprov SCHEMA x");
    db.fails("ALTER EXTENSION upprov SET SCHEMA x", "0A000");
    assert_eq!(objects(&db), before);
    assert_tracks(&db, &db, "public");
}

#[test]
fn dropping_it_without_tracked_tables_leaves_nothing() {
    let db = Db::bare("");
    db.run(TABLE);
    let before = objects(&db);
    db.run("CREATE EXTENSION upprov");
    db.run("DROP EXTENSION upprov");
    assert_eq!(objects(&db), before);

    db.run("CREATE EXTENSION upprov");
    assert_tracks(&db, &db, "public");
    db.run("SELECT prov_untrack('t')");
    db.run("DROP EXTENSION upprov");
    assert_eq!(objects(&db), before);
}

#[test]
fn dropping_it_with_tracked_tables_takes_cascade_and_keeps_their_rows() {
    let db = Db::bare("");
    db.run(TABLE);
    db.run(
        "CREATE TABLE parts (v int) PARTITION BY LIST (v);
         CREATE TABLE part PARTITION OF parts DEFAULT",
    );
    let before = objects(&db);
    db.run("CREATE EXTENSION upprov; SELECT prov_track('t'), prov_track('parts')");
    db.run("UPDATE t SET v = 2; INSERT INTO parts VALUES (7)");

    assert!(
        db.fails("DROP EXTENSION upprov", DEPENDENT_OBJECTS)
            .mentions("table t")
    );
    db.run("DROP EXTENSION upprov CASCADE");
    assert_eq!(objects(&db), before);
    db.run("INSERT INTO t VALUES (2, 2); UPDATE t SET v = v + 1; UPDATE parts SET v = v + 1");
    assert_eq!(db.bag("TABLE t; TABLE parts"), ["1|3", "2|3", "8"]);
}

#[test]
fn created_again_it_starts_afresh_in_sessions_that_knew_the_old_one() {
    let db = Db::new();
    let writer = db.connect();
    db.run(TABLE);
    for _ in 0..3 {
        assert_tracks(&db, &writer, "public");
        db.run("DROP EXTENSION upprov CASCADE");
        assert_eq!(writer.run("UPDATE t SET v = v + 1"), 1);
        db.run("CREATE EXTENSION upprov");
        assert_eq!(writer.run("TABLE prov_tables"), 0);
    }
}

#[test]
fn dropped_with_its_schema_it_can_be_created_in_another() {
    let db = Db::bare("");
    let writer = db.connect();
    db.run(TABLE);
    let before = objects(&db);
    for schema in ["x", "y"] {
        db.run(&format!(
            "CREATE SCHEMA {schema}; CREATE EXTENSION upprov SCHEMA {schema}"
        ));
        assert_tracks(&db, &writer, schema);
        db.fails(&format!("DROP SCHEMA {schema}"), DEPENDENT_OBJECTS);
        db.run(&format!("DROP SCHEMA {schema} CASCADE"));
        assert_eq!(objects(&db), before);
        assert_eq!(writer.rows("TABLE t"), ["1|10"]);
    }
}

#[test]
fn a_drop_that_is_refused_loses_nothing() {
    let db = Db::new();
    shop::create(&db);
    db.fails("DROP EXTENSION upprov", DEPENDENT_OBJECTS);
    shop::assert_tracking_goes_on(&db);
}

#[test]
fn dropped_in_the_transaction_that_wrote_a_tracked_table() {
    let db = Db::new();
    db.run(TABLE);
    db.run("SELECT prov_track('t')");
    db.run("BEGIN; UPDATE t SET v = 5; DROP EXTENSION upprov CASCADE; COMMIT");
    assert_eq!(db.rows("TABLE t"), ["1|5"]);
}

#[test]
fn a_drop_that_is_rolled_back_loses_nothing() {
    let db = Db::new();
    shop::create(&db);
    db.run("BEGIN; DROP EXTENSION upprov CASCADE; CREATE EXTENSION upprov");
    db.run("SELECT prov_track('orders'); DELETE FROM orders; ROLLBACK");
    shop::assert_tracking_goes_on(&db);
}
