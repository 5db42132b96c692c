//! Work that is rolled back leaves no history and no stale state: savepoints, exception blocks
//! and procedures.

use crate::{ACCOUNTS, WRITES};
use upprov_tests::examples::tracked;
use upprov_tests::{Scenario, trigger};

#[test]
fn rolled_back_writes_leave_nothing() {
    let db = tracked(ACCOUNTS, &["t"]);
    let before = (db.bag("SELECT * FROM t"), db.internal_row_counts());
    for write in WRITES {
        db.run(&format!("BEGIN; {write}; ROLLBACK"));
        db.labelled("p", &format!("SAVEPOINT s; {write}; ROLLBACK TO s"));
        assert_eq!(
            (db.bag("SELECT * FROM t"), db.internal_row_counts()),
            before,
            "{write}"
        );
    }
    db.fails("SELECT prov_what_if(NULL::t, prov_without('p'))", "42704");
}

#[test]
fn a_statement_first_seen_in_rolled_back_work_is_recorded_later() {
    let s = Scenario::new(ACCOUNTS, &["t"]);
    s.commit("p", "UPDATE t SET v = 77 WHERE id = 3");
    for (i, write) in WRITES.iter().enumerate() {
        assert_eq!(s.attempt("failed", &[write, "SELECT 1 / 0"]), ["22012"]);
        s.commit(
            &format!("w{i}"),
            &format!("SAVEPOINT s; {write}; ROLLBACK TO s; {write}"),
        );
        s.commit("refill", &format!("INSERT INTO t VALUES ({}, 77)", 10 + i));
    }
    s.assert_exact();
}

#[test]
fn a_released_savepoint_goes_with_its_parent() {
    let s = Scenario::new(ACCOUNTS, &["t"]);
    s.commit("p", "UPDATE t SET v = 11 WHERE id = 1");
    s.commit(
        "q",
        "UPDATE t SET v = v + 1;
         SAVEPOINT a; UPDATE t SET v = v * 3;
         SAVEPOINT b; DELETE FROM t WHERE id = 1; RELEASE b;
         ROLLBACK TO a; UPDATE t SET v = v * 2;
         SAVEPOINT c; UPDATE t SET v = v - 5 WHERE id = 1; RELEASE a",
    );
    assert_eq!(
        s.statements_of("q"),
        ["row-local|1", "row-local|3", "row-local|3"]
    );
    assert_eq!(
        s.value("SELECT statements, rows FROM prov_transactions WHERE name = 'q'"),
        "3|7"
    );
    s.assert_exact();
}

#[test]
fn a_statement_that_fails_midway_leaves_nothing_for_the_next() {
    let s = Scenario::new(ACCOUNTS, &["t"]);
    s.commit("p", "UPDATE t SET v = 11 WHERE id = 1");
    let failures = [
        ("UPDATE t SET v = 100 / (id - 3)", "22012"),
        ("UPDATE t SET v = 999998 + (id = 3)::int * 5", "23514"),
        ("INSERT INTO t VALUES (8, 8), (9, 9), (1, 1)", "23505"),
        (
            "INSERT INTO t SELECT g, 1 / (g - 9000) FROM generate_series(10, 9000) g",
            "22012",
        ),
        ("DELETE FROM t RETURNING 1 / (id - 3)", "22012"),
    ];
    for (failure, code) in failures {
        let commands = [
            "SAVEPOINT s",
            failure,
            "ROLLBACK TO s",
            "UPDATE t SET v = v * 2",
        ];
        assert_eq!(s.attempt("q", &commands), [code]);
    }
    assert_eq!(s.statements_of("q"), ["row-local|3"; 5]);
    s.assert_exact();
}

#[test]
fn exception_blocks_keep_only_what_they_finished() {
    let s = Scenario::new(ACCOUNTS, &["t"]);
    s.commit("p", "UPDATE t SET v = 0 WHERE id = 1");
    // More subtransactions than a backend caches, and one cached plan for them all.
    s.commit(
        "q",
        "DO $$ BEGIN FOR i IN 1..300 LOOP BEGIN
            UPDATE t SET v = v + i WHERE id = 1 + i % 2;
            IF i % 3 = 1 THEN INSERT INTO t VALUES (1000 + i, 0), (3, 0); END IF;
         EXCEPTION WHEN unique_violation THEN END; END LOOP; END $$",
    );
    assert_eq!(s.statements_of("q").len(), 200);
    s.assert_exact();
}

#[test]
fn an_exception_inside_a_trigger_spares_the_outer_statement() {
    let swallow = trigger(
        "swallow",
        "AFTER UPDATE ON t FOR EACH ROW WHEN (pg_trigger_depth() = 0)",
        "BEGIN UPDATE t SET v = -1; DELETE FROM t; RAISE 'no';
         EXCEPTION WHEN raise_exception THEN END; RETURN NULL",
    );
    let s = Scenario::new(&format!("{ACCOUNTS} {swallow}"), &["t"]);
    s.commit("p", "UPDATE t SET v = v + 1");
    s.commit("q", "UPDATE t SET v = v * 2");
    assert_eq!(s.statements_of("q"), ["row-local|3"]);
    s.assert_exact();
}

#[test]
fn a_label_is_rolled_back_with_its_savepoint() {
    let db = tracked(ACCOUNTS, &["t"]);
    db.labelled(
        "p",
        "SAVEPOINT s; SET LOCAL upprov.label = 'lost'; UPDATE t SET v = 0; ROLLBACK TO s;
         UPDATE t SET v = 11 WHERE id = 1;
         SAVEPOINT s; SET LOCAL upprov.label = 'q'; UPDATE t SET v = 22 WHERE id = 2; RELEASE s",
    );
    assert_eq!(db.bag("SELECT name FROM prov_transactions"), ["p", "q"]);
    assert_eq!(db.what_if("t", &["p"]), ["1|10", "2|22", "3|30"]);
    assert_eq!(db.what_if("t", &["q"]), ["1|11", "2|20", "3|30"]);
}

#[test]
fn a_transaction_reads_its_own_history_as_it_stands() {
    let db = tracked(ACCOUNTS, &["t"]);
    db.labelled("p", "UPDATE t SET v = 0");
    db.run("BEGIN; UPDATE t SET v = v + 1; SAVEPOINT s; UPDATE t SET v = v * 2");
    assert_eq!(db.what_if("t", &["p"]), ["1|22", "2|42", "3|62"]);
    db.run("ROLLBACK TO s");
    assert_eq!(db.what_if("t", &["p"]), ["1|11", "2|21", "3|31"]);
    db.run("UPDATE t SET v = v * 3; COMMIT");
    assert_eq!(db.what_if("t", &["p"]), ["1|33", "2|63", "3|93"]);
    db.assert_consistent("t");
}

#[test]
fn the_extensions_own_calls_roll_back() {
    let s = Scenario::new(ACCOUNTS, &["t"]);
    s.commit("p", "UPDATE t SET v = 0 WHERE id = 1");
    let calls = [
        "prov_untrack('t')",
        "prov_untrack('t'); SELECT prov_track('t', 'id')",
        "prov_undo(prov_without('p'))",
        "prov_forget('t', now())",
    ];
    for call in calls {
        s.run(&format!(
            "BEGIN; SELECT {call}; UPDATE t SET v = v + 1; ROLLBACK"
        ));
        s.run(&format!(
            "BEGIN; SAVEPOINT s; SELECT {call}; DELETE FROM t; ROLLBACK TO s; COMMIT"
        ));
        s.commit("q", "UPDATE t SET v = v + 1");
    }
    s.assert_exact();
}

#[test]
fn work_at_commit_belongs_to_the_transaction() {
    let deferred = "CREATE TABLE log (v int UNIQUE DEFERRABLE INITIALLY DEFERRED);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN INSERT INTO log VALUES (NEW.v); RETURN NULL; END $$;
        CREATE CONSTRAINT TRIGGER note AFTER UPDATE ON t INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION note()";
    let s = Scenario::new(&format!("{ACCOUNTS} {deferred}"), &["t", "log"]);
    assert_eq!(s.attempt("failed", &["UPDATE t SET v = 1"]), ["23505"]);
    s.commit("p", "UPDATE t SET v = v + 1");
    assert_eq!(s.value("SELECT name, rows FROM prov_transactions"), "p|6");
    s.assert_exact();
}

#[test]
fn procedures_and_chains_start_new_transactions() {
    let db = tracked(ACCOUNTS, &["t"]);
    db.run(
        "CREATE PROCEDURE batches() LANGUAGE plpgsql AS $$ BEGIN FOR i IN 1..4 LOOP
            PERFORM set_config('upprov.label', 'b' || i, true);
            UPDATE t SET v = v * 10 + i WHERE id = 1;
            IF i % 2 = 0 THEN COMMIT; ELSE ROLLBACK; END IF;
         END LOOP; END $$",
    );
    db.run("CALL batches()");
    db.run(
        "BEGIN; DELETE FROM t; ROLLBACK AND CHAIN; DELETE FROM t WHERE id = 2; COMMIT AND CHAIN",
    );
    db.run("DELETE FROM t WHERE id = 3; COMMIT");
    assert_eq!(
        db.value("SELECT count(DISTINCT id), sum(rows) FROM prov_transactions"),
        "4|4"
    );
    assert_eq!(db.what_if("t", &["b2"]), ["1|104"]);
    db.assert_consistent("t");
}

#[test]
fn a_transaction_may_turn_read_only_after_writing() {
    let s = Scenario::new(ACCOUNTS, &["t"]);
    s.commit_in(
        &s.connect(),
        "p",
        "UPDATE t SET v = v + 1; SET TRANSACTION READ ONLY",
    );
    s.assert_exact();
}
