//! Overlapping writers: what commit order reproduces is exact, and the rest is a caveat.

use crate::{assert_no_caveat, preview, touch};
use rand::Rng;
use std::thread;
use upprov_tests::examples::tracked;
use upprov_tests::{Db, Session, assert_sound, seeded, trigger};

const TABLES: [&str; 3] = ["account", "entry", "job"];
const CLAIM: &str = "UPDATE job SET worker = 1 WHERE id =
    (SELECT id FROM job WHERE worker IS NULL ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED)";

fn bank() -> Db {
    let setup = format!(
        "CREATE TABLE account (id int PRIMARY KEY, balance int, updated_at timestamptz);
         CREATE TABLE entry (id serial PRIMARY KEY, account int, amount int);
         CREATE TABLE job (id serial PRIMARY KEY, worker int);
         INSERT INTO account SELECT id, 1000 FROM generate_series(1, 4) id;
         INSERT INTO job (worker) SELECT NULL FROM generate_series(1, 100); {} {}",
        touch("account"),
        trigger(
            "post",
            "AFTER INSERT ON entry FOR EACH ROW",
            "UPDATE account SET balance = balance + NEW.amount WHERE id = NEW.account; RETURN NULL"
        )
    );
    tracked(&setup, &TABLES)
}

/// Calls `meanwhile` again and again while three sessions commit what `sql` makes of an account.
fn with_writers(db: &Db, sql: fn(u32) -> String, meanwhile: impl Fn()) {
    let write = move |session: Session, seed| {
        let mut rng = seeded(seed);
        session.run("LOAD 'upprov'");
        for _ in 0..25 {
            session.run(&format!("BEGIN; {}", sql(rng.random_range(1..=4))));
            session.run("COMMIT");
        }
    };
    let writers = [0, 1, 2].map(|seed| {
        let session = db.connect();
        thread::spawn(move || write(session, seed))
    });
    while !writers.iter().all(thread::JoinHandle::is_finished) {
        meanwhile();
    }
    for writer in writers {
        writer.join().expect("no write fails");
    }
    meanwhile();
}

#[test]
fn the_empty_valuation_gives_the_live_table() {
    let db = bank();
    let work = |account| {
        format!(
            "{CLAIM}; INSERT INTO entry (account, amount)
             SELECT {account}, sum(balance) % 7 FROM account"
        )
    };
    with_writers(&db, work, || {
        db.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
        for table in TABLES {
            db.assert_consistent(table);
        }
        db.run("COMMIT");
    });
    assert_eq!(db.rows("SELECT * FROM prov_caveats('{}')"), [""; 0]);
    assert_eq!(db.warnings(), []);
}

#[test]
fn writers_that_wait_for_each_other_are_run_again_exactly() {
    let db = bank();
    db.labelled("slip", "UPDATE account SET balance = 0");
    let work =
        |account| format!("INSERT INTO entry (account, amount) VALUES ({account}, {account})");
    let expected = "SELECT id, balance + 1000, updated_at FROM account";
    with_writers(&db, work, || {
        let differences = "SELECT (hypothetical).balance - (actual).balance
                           FROM prov_diff(NULL::account, prov_without('slip'))";
        assert_eq!(db.rows(differences), ["1000"; 4]);
        assert_eq!(db.warnings(), []);
    });
    let expected = db.bag(expected);
    db.undo_as("repair", &["slip"]);
    assert_eq!(db.live("account"), expected);
    assert_sound(&db);
}

#[track_caller]
fn assert_doubts(db: &Db, table: &str, transaction: &str) {
    let caveats = db.caveats(&["slip"]);
    let is_it = |kind: &&str| caveats.contains(&format!("{kind}|{table}|{transaction}"));
    assert!(["by-effect", "concurrent"].iter().any(is_it), "{caveats:?}");
    db.fails("SELECT prov_undo(prov_without('slip'))", "55000");
    assert_sound(db);
}

#[test]
fn a_command_that_missed_an_earlier_commit_is_a_caveat() {
    let db = bank();
    db.labelled("harmless", "DELETE FROM job WHERE id = 1");
    db.labelled("slip", "UPDATE account SET balance = 0 WHERE id = 1");
    let slow = db.connect();
    slow.run(
        "BEGIN; SET LOCAL upprov.label = 'slow';
         INSERT INTO entry (account, amount) SELECT 4, sum(balance) FROM account WHERE id < 3",
    );
    db.labelled(
        "quick",
        "UPDATE account SET balance = balance + 5 WHERE id = 2",
    );
    slow.run("COMMIT");

    assert_doubts(&db, "entry", "slow");
    assert_eq!(preview(&db, "amount", "entry", "slip"), ["1000"]);
    // Where it can see no difference, it need not be reproduced.
    assert_no_caveat(&db, "harmless");
}

#[test]
fn a_worker_that_skipped_a_locked_job_is_a_caveat() {
    let db = bank();
    db.labelled("slip", "DELETE FROM job WHERE id = 1");
    let slow = db.connect();
    slow.run(&format!("BEGIN; SET LOCAL upprov.label = 'slow'; {CLAIM}"));
    db.labelled("quick", CLAIM);
    slow.run("COMMIT");
    assert_doubts(&db, "job", "quick");
}
