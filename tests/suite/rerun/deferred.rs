//! Deferrable triggers fire when they would have fired.

use super::{assert_no_caveat, preview};
use upprov_tests::Scenario;

/// `slip` keeps row 1 from reaching 2, and so decides whether a trigger with that condition fires.
fn after_slip(initially: &str, condition: &str) -> Scenario {
    let setup = format!(
        "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1), (2, 20);
         CREATE TABLE c (n int); INSERT INTO c VALUES (0);
         CREATE FUNCTION total() RETURNS trigger LANGUAGE plpgsql
             AS $$ BEGIN UPDATE c SET n = n * 2 + (SELECT sum(v) FROM t); RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER total AFTER UPDATE ON t DEFERRABLE INITIALLY {initially}
             FOR EACH ROW WHEN ({condition}) EXECUTE FUNCTION total()"
    );
    let scenario = Scenario::new(&setup, &["t", "c"]);
    scenario.commit("slip", "UPDATE t SET v = 10 WHERE id = 1");
    scenario
}

const RAISE: &str = "UPDATE t SET v = v + 1";

#[test]
fn set_constraints_moves_a_trigger() {
    let (defer, fire) = (
        "SET CONSTRAINTS ALL DEFERRED",
        "SET CONSTRAINTS total IMMEDIATE",
    );
    let transactions = [
        format!("{defer}; {RAISE}"),
        format!("SET CONSTRAINTS ALL IMMEDIATE; {RAISE}"),
        format!("SET CONSTRAINTS public.total DEFERRED; {RAISE}; {fire}; {RAISE}"),
        format!("{fire}; {defer}; {RAISE}; DELETE FROM t WHERE id = 2; {fire}"),
        format!("{defer}; {RAISE}; SAVEPOINT s; {fire}; ROLLBACK TO s; {RAISE}"),
        format!("DO $$ BEGIN {defer}; {RAISE}; {RAISE}; {fire}; END $$; {RAISE}"),
        format!(
            "{defer}; {RAISE};
             DO $$ BEGIN {fire}; RAISE 'no'; EXCEPTION WHEN raise_exception THEN NULL; END $$"
        ),
    ];
    for (initially, condition) in [("IMMEDIATE", "NEW.v = 2"), ("DEFERRED", "NEW.v > 0")] {
        for transaction in &transactions {
            let scenario = after_slip(initially, condition);
            scenario.commit(
                "later",
                &format!("{transaction}; INSERT INTO t VALUES (3, 100)"),
            );
            scenario.assert_exact();
        }
    }
}

#[test]
fn a_foreign_key_that_was_deferred_is_not_tested_early() {
    let scenario = Scenario::new(
        "CREATE TABLE p (id int PRIMARY KEY, v int); INSERT INTO p VALUES (1, 1);
         CREATE TABLE k (p int REFERENCES p DEFERRABLE, v int)",
        &["p", "k"],
    );
    scenario.commit("slip", "UPDATE p SET v = 10");
    scenario.commit(
        "later",
        "SET CONSTRAINTS ALL DEFERRED; INSERT INTO k SELECT 2, v FROM p; INSERT INTO p VALUES (2, 0)",
    );
    scenario.assert_undoes(&["slip"]);
}

#[test]
fn a_constraint_that_has_lost_its_name_is_a_caveat() {
    let scenario = after_slip("IMMEDIATE", "NEW.v = 2");
    scenario.commit(
        "later",
        &format!("SET CONSTRAINTS total DEFERRED; {RAISE}; INSERT INTO t VALUES (3, 100)"),
    );
    scenario.alter("ALTER TABLE t RENAME CONSTRAINT total TO sum");
    scenario.assert_exact_or_warned();
}

#[test]
fn a_trigger_that_fired_only_for_an_undo_stays_fired() {
    let scenario = after_slip("DEFERRED", "NEW.v = 2");
    let db = &*scenario;
    db.labelled("early", "UPDATE c SET n = n + 1");
    db.labelled("later", RAISE);
    db.run("SELECT prov_undo(prov_without('slip'))");
    assert_eq!(db.bag("SELECT n FROM c"), ["25"]);
    assert_eq!(preview(db, "n", "c", "early"), ["23"]);
    assert_no_caveat(db, "early");
}
