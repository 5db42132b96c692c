//! An undo beside other writers loses none of their work.

use upprov_tests::examples::accounts;
use upprov_tests::{Session, assert_sound};

/// A query that tells another session whether this one waits for a lock.
fn is_blocked(session: &Session) -> String {
    format!(
        "SELECT pg_blocking_pids({}) <> '{{}}'",
        session.backend_pid()
    )
}

#[test]
fn an_open_writer_is_waited_for_and_its_work_kept() {
    let db = accounts();
    db.labelled("bad", "UPDATE accounts SET balance = 0");
    let (writer, repairer) = (db.connect(), db.connect());
    writer.run("BEGIN; UPDATE accounts SET balance = balance + 1 WHERE id = 1");
    let waiting = is_blocked(&repairer);
    let undo = std::thread::spawn(move || repairer.undo_as("u", &["bad"]));
    db.wait_for(&waiting);
    writer.run("UPDATE accounts SET balance = balance + 2 WHERE id = 2; COMMIT");
    assert_eq!(undo.join().unwrap(), ["accounts|0|3|0"]);
    assert_eq!(db.live("accounts"), ["1|101", "2|202", "3|300"]);
}

#[test]
fn a_writer_that_arrives_during_the_undo_works_on_the_repaired_rows() {
    let db = accounts();
    db.labelled("bad", "DELETE FROM accounts WHERE id = 1");
    let (writer, repairer) = (db.connect(), db.connect());
    repairer.run("BEGIN; SELECT prov_undo(prov_without('bad'))");
    let waiting = is_blocked(&writer);
    let write = std::thread::spawn(move || writer.run("UPDATE accounts SET balance = balance + 1"));
    db.wait_for(&waiting);
    assert_eq!(
        db.live("accounts"),
        ["2|200", "3|300"],
        "readers do not wait"
    );
    repairer.run("COMMIT");
    assert_eq!(write.join().unwrap(), 3);
    assert_eq!(db.live("accounts"), ["1|101", "2|201", "3|301"]);
    assert_sound(&db);
}

#[test]
fn a_snapshot_that_misses_a_committed_write_does_not_lose_it() {
    let db = accounts();
    db.labelled("bad", "DELETE FROM accounts WHERE id = 1");
    let repairer = db.connect();
    repairer.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE accounts");
    db.run("UPDATE accounts SET balance = balance + 1");
    if let Err(error) = repairer.try_run("SELECT prov_undo(prov_without('bad')); COMMIT") {
        assert_ne!(error.code, "XX000", "{error:#?}");
        db.undo_as("retry", &["bad"]);
    }
    assert_eq!(db.live("accounts"), ["1|101", "2|201", "3|301"]);
    assert_sound(&db);
}
