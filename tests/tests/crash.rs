//! Crashes, a full disk, cancels and timeouts leave history sound.

use rand::Rng;
use std::thread;
use upprov_tests::pgbench::{assert_only_its_transfer_goes, track_tables};
use upprov_tests::{Background, Cluster, Db, Session, assert_sound, output_of, seeded};

#[test]
fn twenty_kills_under_pgbench() {
    let cluster = Cluster::options().start();
    cluster.tool("pgbench", &["--initialize", "--quiet"]);
    let mut session = cluster.connect("postgres");
    session.run("CREATE EXTENSION upprov");
    track_tables(&session);

    let mut rng = seeded(1);
    let transfers = "SELECT count(*) FROM pgbench_history";
    for round in 0..20 {
        let mode = ["simple", "extended", "prepared"][round % 3];
        let arguments = [
            "--no-vacuum",
            "--client=3",
            "--time=600",
            "--protocol",
            mode,
        ];
        let earlier = session.value(transfers);
        let _load = Background::spawn(cluster.command("pgbench").args(arguments));
        if rng.random_bool(0.3) {
            session.run("CHECKPOINT");
        }
        let more = rng.random_range(20..200);
        session.wait_for(&format!("SELECT ({transfers}) > {earlier} + {more}"));
        cluster.kill();
        cluster.start();

        session = cluster.connect("postgres");
        assert_sound(&session);
        let names = session.rows("SELECT name FROM prov_transactions ORDER BY committed_at");
        assert_eq!(names.len().to_string(), session.value(transfers));
        for index in [rng.random_range(0..names.len()), names.len() - 1] {
            assert_only_its_transfer_goes(&session, &names[index]);
        }
        assert_eq!(session.warnings(), []);
    }
}

#[test]
fn a_prepared_transaction_outlives_a_crash_with_its_history() {
    let cluster = Cluster::options().start();
    let session = cluster.create_database("app");
    session.run("CREATE TABLE t (id, v) AS VALUES (1, 1), (2, 1); SELECT prov_track('t')");
    for (id, label) in [(1, "kept"), (2, "dropped")] {
        session.run(&format!(
            "BEGIN; SET LOCAL upprov.label = '{label}'; UPDATE t SET v = v + 1 WHERE id = {id};
             PREPARE TRANSACTION '{label}'"
        ));
    }
    cluster.kill();
    cluster.start();

    let session = cluster.connect("app");
    session.run("COMMIT PREPARED 'kept'");
    session.run("ROLLBACK PREPARED 'dropped'");
    session.labelled("later", "UPDATE t SET v = v * 10");
    assert_eq!(
        session.bag("SELECT name FROM prov_transactions"),
        ["kept", "later"]
    );
    let what_if = "SELECT id, v FROM prov_what_if(NULL::t, prov_without('kept'))";
    assert_eq!(session.bag(what_if), ["1|10", "2|10"]);
    assert_sound(&session);
}

/// A limit on one backend's file size stands in for a full disk, and needs no privileges.
#[test]
fn a_full_disk_fails_the_statement() {
    // WAL segments must fit under the limit: PostgreSQL panics when it cannot write those.
    let cluster = Cluster::options()
        .initdb_argument("--wal-segsize=1")
        .start();
    let session = cluster.create_database("app");
    session.run("CREATE TABLE t (n, filler) AS VALUES (0, ''); SELECT prov_track('t')");
    let limit_files = |bytes: &str| {
        let limit = [
            format!("--pid={}", session.backend_pid()),
            format!("--fsize={bytes}:"),
        ];
        output_of(cluster.server_command("prlimit").args(limit));
    };

    // The table's one row is updated in place, so that it is history that fills the disk.
    let mut rng = seeded(2);
    let mut write = || {
        let filler: String = (0..900).map(|_| rng.random_range('a'..='z')).collect();
        session.try_run(&format!("UPDATE t SET n = n + 1, filler = '{filler}'"))
    };
    limit_files("1572864");
    let (written, error) = (0..100_000)
        .find_map(|written| Some((written, write().err()?)))
        .expect("the disk fills");
    assert!(
        error.message.starts_with("could not extend file"),
        "{error:#?}"
    );
    assert!(!error.mentions(&session.value("SELECT pg_relation_filepath('t')")));

    limit_files("unlimited");
    assert_eq!(write(), Ok(1));
    let counts = "SELECT n, (SELECT count(*) FROM prov_transactions) FROM t";
    assert_eq!(session.value(counts), format!("{0}|{0}", written + 1));
    let without_the_first = "SELECT n FROM prov_what_if(NULL::t, prov_without(
        (SELECT name FROM prov_transactions ORDER BY committed_at LIMIT 1)))";
    assert_eq!(session.value(without_the_first), written.to_string());
    assert_sound(&session);
}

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
