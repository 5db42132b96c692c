//! What a visit refuses, and what it warns of.

use crate::{CREDIT, ENTER, REAL, Shop, WITHOUT_SLIP};
use upprov_tests::{Db, Report, Session};

/// The visit goes on afterwards.
#[track_caller]
fn refused(session: &Session, sql: &str, code: &str) -> Report {
    session.run("SAVEPOINT attempt");
    let report = session.fails(sql, code);
    session.run("ROLLBACK TO attempt");
    report
}

#[test]
fn nothing_is_written_or_locked() {
    let shop = Shop::new();
    let db = &shop.db;
    db.run("CREATE TEMP TABLE scrap (n int); CREATE SEQUENCE counter");
    db.run("CREATE MATERIALIZED VIEW summary AS TABLE turnover");
    for (enter, _) in shop.worlds() {
        db.run(&format!("BEGIN; {enter}"));
        for sql in [
            "INSERT INTO customer VALUES (0)",
            "UPDATE sale SET amount = 0",
            "DELETE FROM past.sale",
            "INSERT INTO scrap VALUES (1)",
            "WITH gone AS (DELETE FROM sale RETURNING 1) SELECT 1",
            "COPY scrap FROM STDIN",
            "TRUNCATE sale",
            "SELECT FROM customer FOR UPDATE",
            "SELECT FROM customer FOR KEY SHARE",
            "CREATE TABLE kept AS TABLE customer",
            "EXPLAIN ANALYZE CREATE TABLE kept AS TABLE customer",
            "REFRESH MATERIALIZED VIEW summary",
            "ALTER TABLE customer ADD extra int",
            "SELECT nextval('counter')",
            "SET TRANSACTION READ WRITE; SELECT nextval('counter')",
            "SELECT prov_undo(prov_without('slip'))",
            "SELECT prov_untrack('sale')",
            "SELECT prov_forget('sale', now())",
        ] {
            refused(db, sql, "25006");
        }
        refused(db, "SELECT FROM sale TABLESAMPLE SYSTEM (50)", "0A000");
        assert_eq!(
            db.value("SELECT count(*) FROM past.sale TABLESAMPLE SYSTEM (100)"),
            "2000"
        );
        assert_eq!(db.value("SELECT txid_current_if_assigned()"), "NULL");
        db.run("COMMIT");
    }
}

#[test]
fn entering_takes_a_grant_and_a_table_takes_the_right_to_its_history() {
    let shop = Shop::new();
    let role = shop.db.role("analyst");
    shop.db.run(&format!(
        "GRANT SELECT ON customer, turnover TO {role}; GRANT SELECT (id) ON sale TO {role}"
    ));
    let session = shop.db.connect_as(&role);
    for (enter, _) in shop.worlds() {
        session.fails(&enter, "42501");
    }
    shop.db.run(&format!(
        "GRANT EXECUTE ON FUNCTION prov_enter, prov_enter_as_of TO {role}"
    ));
    for (enter, schema) in shop.worlds() {
        session.run(&format!("BEGIN; {enter}"));
        let query = "SELECT id, credit FROM customer";
        assert_eq!(session.bag(query), shop.session_in(schema).bag(query));
        for sql in ["SELECT id FROM sale", "TABLE turnover"] {
            assert!(refused(&session, sql, "42501").mentions("history of table sale"));
        }
        session.run("COMMIT");
    }
    shop.db.run("ALTER TABLE customer ENABLE ROW LEVEL SECURITY; CREATE POLICY rich ON customer USING (credit > 1)");
    session.fails(&format!("{}; {CREDIT}", shop.enter_past()), "42501");

    // Whoever may read it all can look through another role's policies.
    shop.db
        .run(&format!("BEGIN; {ENTER}; SET LOCAL ROLE {role}"));
    assert_eq!(shop.db.value(CREDIT), WITHOUT_SLIP);
    refused(&shop.db, "SELECT amount FROM sale", "42501");
    shop.db.run("SELECT prov_leave()");
    assert_eq!(shop.db.rows(CREDIT), [""; 0]);
}

#[test]
fn a_table_with_a_shorter_history_is_refused_when_it_is_met() {
    let shop = Shop::new();
    shop.db
        .run("CREATE TABLE late (n int); SELECT prov_track('late')");
    shop.db.run(&format!("BEGIN; {}", shop.enter_past()));
    assert!(refused(&shop.db, "TABLE late", "22023").mentions("\"late\""));
    assert_eq!(shop.db.value("SELECT count(*) FROM customer"), "2000");
}

#[test]
fn a_tables_caveats_are_warned_of_once() {
    let db = Db::new();
    db.run("CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE calm (); INSERT INTO t VALUES (1)");
    db.run("SELECT prov_track('t'), prov_track('calm')");
    db.labelled("slip", "DELETE FROM t");
    db.run("INSERT INTO t VALUES (1)");
    let expected = db.bag("SELECT id FROM prov_what_if(NULL::t, prov_without('slip'))");
    let warnings = db.warnings();
    assert_eq!(warnings.len(), 1);
    db.run(&format!("BEGIN; {ENTER}; TABLE calm"));
    assert_eq!(db.warnings(), []);
    for _ in 0..2 {
        assert_eq!(db.bag("SELECT id FROM t"), expected);
    }
    assert_eq!(db.warnings(), warnings);
}

#[test]
fn memory_is_limited() {
    let Shop { db, .. } = Shop::new();
    let moment = db.value("SELECT clock_timestamp()");
    db.labelled("wide", "UPDATE sale SET amount = 0");
    db.run("BEGIN; SET upprov.max_overlay = '64kB'");
    let report = refused(&db, "SELECT prov_enter(prov_without('wide'))", "54000");
    assert!(report.hint.contains("upprov.max_overlay"));
    db.run(&format!("SELECT prov_enter_as_of('{moment}')"));
    assert_eq!(db.value(CREDIT), REAL);
    refused(&db, "TABLE sale", "54000");
    db.run("SET upprov.max_overlay = '1MB'");
    assert_eq!(db.value("SELECT amount FROM sale WHERE id = 100"), "100");
}

#[test]
fn null_is_no_world() {
    let db = Db::new();
    db.fails("SELECT prov_enter(NULL)", "22004");
    db.fails("SELECT prov_enter_as_of(NULL)", "22004");
    db.fails("SELECT prov_enter('[]')", "22023");
}
