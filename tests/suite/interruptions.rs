//! A statement or undo that is cancelled, timed out, terminated or killed midway changes nothing.

use std::thread;
use upprov_tests::{Cluster, Db, Session, assert_sound};

/// While `CLOSE_GATE` is held, whatever writes row 500 waits, with other rows already written.
/// An index expression does this because an undo fires no trigger.
const GATED_TABLE: &str = "
    CREATE TABLE t AS SELECT id, id AS v FROM generate_series(1, 1000) id;
    CREATE FUNCTION gate(id int, v int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
    BEGIN
        IF id = 500 THEN PERFORM pg_advisory_xact_lock_shared(1); END IF;
        RETURN v;
    END $$;
    CREATE INDEX ON t (gate(id, v));
    SELECT prov_track('t')";
const CLOSE_GATE: &str = "SELECT pg_advisory_lock(1)";
const UNDO: &str = "SELECT prov_undo(prov_without('mistake'))";
const INTERRUPTED: [&str; 2] = ["UPDATE t SET v = -v", UNDO];

fn create_gated_history(session: &Session) -> Vec<String> {
    session.run(GATED_TABLE);
    session.labelled("mistake", "UPDATE t SET v = 0");
    session.labelled("later", "UPDATE t SET v = v + 1");
    state(session)
}

fn state(session: &Session) -> Vec<String> {
    session.bag("TABLE t; TABLE prov_transactions; TABLE prov_statements")
}

/// Runs `sql` in `victim` up to the gate, calls `interrupt`, and returns the victim and its SQLSTATE.
fn interrupt_at_gate(
    keeper: &Session,
    victim: Session,
    sql: &'static str,
    interrupt: impl FnOnce(&str),
) -> (Session, String) {
    let pid = victim.backend_pid();
    keeper.run(CLOSE_GATE);
    let work = thread::spawn(move || {
        let error = victim.try_run(sql).expect_err("it is interrupted");
        (victim, error.code)
    });
    keeper.wait_for(&format!(
        "SELECT wait_event = 'advisory' FROM pg_stat_activity WHERE pid = {pid}"
    ));
    interrupt(&pid);
    work.join().expect("the victim fails")
}

fn assert_unharmed(session: &Session, before: &[String]) {
    assert_eq!(state(session), before);
    assert_sound(session);
    session.run(UNDO);
    assert_eq!(
        session.value("SELECT count(*) FROM t WHERE v = id + 1"),
        "1000"
    );
    assert_sound(session);
}

#[test]
fn a_cancelled_statement_or_undo_changes_nothing() {
    for sql in INTERRUPTED {
        let db = Db::new();
        let before = create_gated_history(&db);
        let (victim, code) = interrupt_at_gate(&db, db.connect(), sql, |pid| {
            db.run(&format!("SELECT pg_cancel_backend({pid})"));
        });
        assert_eq!(code, "57014");
        db.run("SELECT pg_advisory_unlock_all()");
        assert_unharmed(&victim, &before);
    }
}

#[test]
fn a_timed_out_statement_or_undo_changes_nothing() {
    for sql in INTERRUPTED {
        let db = Db::new();
        let before = create_gated_history(&db);
        db.run(CLOSE_GATE);
        let victim = db.connect();
        victim.run("BEGIN; SAVEPOINT attempt; SET LOCAL statement_timeout = '500ms'");
        victim.fails(sql, "57014");
        victim.run("ROLLBACK TO attempt; COMMIT");
        db.run("SELECT pg_advisory_unlock_all()");
        assert_unharmed(&victim, &before);
    }
}

#[test]
fn a_terminated_statement_or_undo_changes_nothing() {
    for sql in INTERRUPTED {
        let db = Db::new();
        let before = create_gated_history(&db);
        interrupt_at_gate(&db, db.connect(), sql, |pid| {
            db.run(&format!("SELECT pg_terminate_backend({pid})"));
        });
        assert_unharmed(&db, &before);
    }
}

#[test]
fn a_killed_statement_or_undo_changes_nothing() {
    for sql in INTERRUPTED {
        let cluster = Cluster::options().start();
        let session = cluster.create_database("app");
        let before = create_gated_history(&session);
        interrupt_at_gate(&session, cluster.connect("app"), sql, |_| {
            // Puts the half-done work on disk.
            session.run("CHECKPOINT");
            cluster.kill();
        });
        cluster.start();
        assert_unharmed(&cluster.connect("app"), &before);
    }
}
