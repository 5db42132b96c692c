//! Histories long enough that their transactions are filed, and no longer found in the tail.

use upprov_tests::examples::{tracked, without};
use upprov_tests::{Db, Session, assert_sound, wait_until};

/// Each step changes one row, in a way that depends on the order of steps. Odd ones change row 1.
/// Every tenth then aims at a value of `v`, which it mostly misses.
const SETUP: &str = "
    CREATE TABLE t AS SELECT id, 0 AS v, '' AS note FROM generate_series(1, 500) id;
    ALTER TABLE t ADD PRIMARY KEY (id);
    CREATE INDEX ON t (v);
    CREATE TABLE other AS SELECT 0 AS n;
    CREATE PROCEDURE steps(first int, last int, skipped int = 0) LANGUAGE plpgsql AS $$
    BEGIN
      FOR i IN first..last LOOP
        CONTINUE WHEN i = skipped;
        UPDATE t SET v = (v * 3 + i) % 5003 WHERE id = CASE i % 2 WHEN 1 THEN 1 ELSE i * 7 % 499 END;
        IF i % 10 = 0 THEN
          UPDATE t SET note = i WHERE v = i % 5003;
        END IF;
        COMMIT;
      END LOOP;
    END $$";

/// More than enough steps for a filing.
const FILING: u32 = 3000;

fn history(steps: u32) -> Db {
    let db = tracked(SETUP, &["t", "other"]);
    db.run(&format!("CALL steps(1, {steps})"));
    db
}

/// Commits `statement` for each `i`, often enough for a filing.
fn repeat(session: &Session, statement: &str) {
    session.run(&format!(
        "DO $$ BEGIN FOR i IN 1..{FILING} LOOP {statement}; COMMIT; END LOOP; END $$"
    ));
}

/// What the table holds after running `commands` untracked.
fn replay(commands: &[&str]) -> Vec<String> {
    let copy = Db::bare("");
    copy.run(SETUP);
    for command in commands {
        copy.run(command);
    }
    copy.bag("SELECT id, v, note FROM t")
}

fn name_of_step(session: &Session, step: u32) -> String {
    session.value(&format!(
        "SELECT name FROM prov_transactions ORDER BY committed_at OFFSET {step} - 1 LIMIT 1"
    ))
}

#[track_caller]
fn assert_exact_without(session: &Session, step: u32, last: u32) {
    let world = session.what_if("t", &[&name_of_step(session, step)]);
    assert_eq!(world, replay(&[&format!("CALL steps(1, {last}, {step})")]));
    assert_eq!(session.warnings(), []);
}

fn number(session: &Session, query: &str) -> i64 {
    session.value(query).parse().unwrap()
}

fn tail(session: &Session) -> i64 {
    number(
        session,
        "SELECT count(*) FROM upprov.transactions
         WHERE extract(epoch FROM committed_at - '2000-01-01Z') * 1e6 > ALL (
           SELECT through FROM upprov.directory WHERE bucket = 1)",
    )
}

fn filed_bytes(session: &Session) -> i64 {
    number(
        session,
        "SELECT coalesce(sum(length(entries)), 0) FROM upprov.directory",
    )
}

#[test]
fn answers_come_from_every_level() {
    const STEPS: u32 = 30_000;
    let db = history(STEPS);
    let leaves = "SELECT count(*) FROM upprov.directory WHERE bucket >= 2 ^ 32";
    assert!(number(&db, leaves) > 0 && tail(&db) < FILING.into());
    for step in [1, 2, 14_000, 29_001, STEPS] {
        assert_exact_without(&db, step, STEPS);
    }
    assert_sound(&db);
}

#[test]
fn a_prepared_transaction_is_filed_before_it_commits() {
    let db = history(10);
    let (mistake, session) = ("UPDATE t SET v = 7 WHERE id = 500", db.connect());
    let prepare = |sql: &str, id: &str| {
        let name = format!("{}_{id}", db.name());
        session.run(&format!(
            "BEGIN; SET LOCAL upprov.label = {id}; {sql}; PREPARE TRANSACTION '{name}'"
        ));
        name
    };
    let (kept, dropped) = (prepare(mistake, "p"), prepare("DELETE FROM other", "q"));
    repeat(&db, "UPDATE t SET v = i WHERE id = 499");
    assert!(tail(&db) < FILING.into());
    db.run(&format!("COMMIT PREPARED '{kept}'"));
    db.run(&format!("ROLLBACK PREPARED '{dropped}'"));
    let diff = "SELECT (actual).v, (hypothetical).v FROM prov_diff(NULL::t, prov_without('p'))";
    assert_eq!(db.rows(diff), ["7|0"]);
    assert_sound(&db);
}

#[test]
fn a_filing_that_is_rolled_back_loses_nothing() {
    let db = history(1000);
    let (name, many) = (
        db.name(),
        "UPDATE t SET v = v + 1 WHERE id = 500;".repeat(150),
    );
    let size = || number(&db, "SELECT pg_relation_size('upprov.directory')");
    let before = size();
    wait_until("a prepared transaction has filed", || {
        db.run(&format!("BEGIN; {many} PREPARE TRANSACTION '{name}'"));
        db.run(&format!("ROLLBACK PREPARED '{name}'"));
        size() > before
    });
    assert_exact_without(&db, 3, 1000);
    db.run("CALL steps(1001, 5000)");
    assert_exact_without(&db, 3, 5000);
}

#[test]
fn a_commit_that_a_filing_overtakes_is_found_all_the_same() {
    let db = history(10);
    let late = "SELECT count(*) FROM upprov.directory WHERE bucket = 0";
    // The large record sends the commit to the journal, after it has taken its position.
    let mistake =
        "UPDATE t SET v = 7 WHERE id = 500; INSERT INTO t VALUES (0, -1, repeat('x', 9000))";
    let (blocker, writer) = (db.connect(), db.connect());
    blocker.run("BEGIN; LOCK upprov.journal IN SHARE MODE");
    std::thread::scope(|scope| {
        scope.spawn(move || writer.labelled("p", mistake));
        db.wait_for(
            "SELECT count(*) = 1 FROM pg_locks
             WHERE relation = 'upprov.journal'::regclass AND NOT granted",
        );
        repeat(&db, "UPDATE other SET n = i");
        blocker.run("COMMIT");
    });
    assert_eq!(db.value(late), "1");
    assert_eq!(db.what_if("t", &["p"]), replay(&["CALL steps(1, 10)"]));
    db.run("CALL steps(11, 4000)");
    assert_eq!(db.value(late), "0");
    assert_eq!(db.what_if("t", &["p"]), replay(&["CALL steps(1, 4000)"]));
    assert_sound(&db);
}

#[test]
fn an_old_snapshot_keeps_its_answers() {
    let db = history(5000);
    let reader = db.connect();
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    db.run("CALL steps(5001, 12000)");
    db.run("SELECT prov_forget('t', now())");
    assert_exact_without(&reader, 1, 5000);
}

#[test]
fn writers_do_not_wait_for_a_forgetting_and_catch_up_afterwards() {
    let db = history(10);
    db.run("UPDATE other SET n = 1");
    let forgetter = db.connect();
    forgetter.run("BEGIN; SELECT prov_forget('other', now())");
    db.run("SET lock_timeout = '1min'");
    db.run("CALL steps(11, 12000)");
    assert_eq!(filed_bytes(&db), 0);
    forgetter.run("COMMIT");
    assert_exact_without(&db, 5, 12_000);
    db.run("CALL steps(12001, 15000)");
    assert!(tail(&db) < FILING.into());
    assert_exact_without(&db, 5, 15_000);
}

#[test]
fn forgetting_one_table_keeps_what_it_shares_with_another() {
    let db = Db::new();
    let empty = db.internal_row_counts();
    db.run(SETUP);
    db.run("SELECT prov_track('t'), prov_track('other')");
    db.run(
        "DO $$ BEGIN FOR i IN 1..6000 LOOP
           UPDATE t SET v = v + 1 WHERE id = i % 500 + 1;
           IF i % 100 = 0 THEN UPDATE other SET n = n + i; END IF;
           COMMIT;
         END LOOP; END $$",
    );
    let (before, name) = (filed_bytes(&db), name_of_step(&db, 100));
    db.run("SELECT prov_forget('t', now())");
    assert_eq!(db.value("SELECT count(*) FROM prov_transactions"), "60");
    assert!(filed_bytes(&db) * 10 < before);
    let lost = format!(
        "SELECT (actual).n - (hypothetical).n FROM prov_diff(NULL::other, {})",
        without(&[&name])
    );
    assert_eq!(db.value(&lost), "100");
    assert_sound(&db);
    db.run("SELECT prov_untrack('t'), prov_untrack('other')");
    assert_eq!(db.internal_row_counts(), empty);
}

#[test]
fn removing_history_cannot_show_a_snapshot_what_it_does_not_see() {
    let db = history(1);
    let session = db.connect();
    session.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    db.labelled(
        "p",
        "UPDATE t SET v = 1 WHERE id = 2; UPDATE other SET n = 1",
    );
    session.fails("SELECT prov_untrack('other')", "40001");
    session.run("ROLLBACK");
    session.run("SELECT prov_untrack('other')");
    assert_sound(&db);
}

#[test]
fn removing_history_cannot_build_on_a_removal_that_it_does_not_see() {
    let db = history(1);
    db.labelled(
        "p",
        "UPDATE t SET v = 1 WHERE id = 2; UPDATE other SET n = 1",
    );
    let session = db.connect();
    session.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
    db.run("SELECT prov_forget('t', now())");
    session.fails("SELECT prov_forget('other', now())", "40001");
    session.run("ROLLBACK; BEGIN ISOLATION LEVEL REPEATABLE READ");
    session.run("SELECT prov_forget(relation, now()) FROM prov_tables; COMMIT");
    assert_eq!(db.value("SELECT count(*) FROM prov_transactions"), "0");
}

#[test]
fn a_transaction_that_a_forgetting_missed_keeps_its_header() {
    let db = history(1);
    let name = db.name();
    db.connect().run(&format!(
        "BEGIN; INSERT INTO t VALUES (0, -1, repeat('x', 9000)); UPDATE other SET n = 1;
         PREPARE TRANSACTION '{name}'"
    ));
    db.run("SELECT prov_forget('t', now())");
    db.run(&format!("COMMIT PREPARED '{name}'"));
    db.run("SELECT prov_forget('other', now())");
    assert_sound(&db);
    db.run("SELECT prov_forget('t', now())");
    assert_eq!(db.value("SELECT count(*) FROM prov_transactions"), "0");
}

#[test]
fn positions_follow_the_last_filing_whatever_the_clock_says() {
    let db = tracked(SETUP, &["other"]);
    repeat(&db, "UPDATE other SET n = i");
    db.run("UPDATE upprov.directory SET through = through + 3600e6 WHERE bucket = 1");
    db.connect().labelled("p", "UPDATE other SET n = 1");
    assert_eq!(tail(&db), 1);
}

#[test]
fn the_directory_survives_maintenance_and_can_be_made_anew() {
    let db = history(6000);
    db.run("VACUUM FULL");
    assert_exact_without(&db, 1, 6000);

    let restored = Db::bare("");
    let dump = db.cluster().directory().join(format!("{}.dump", db.name()));
    let dump = dump.to_str().unwrap();
    db.tool("pg_dump", &["--format=custom", "--file", dump]);
    restored.tool("pg_restore", &["--dbname", restored.name(), dump]);
    assert_eq!(filed_bytes(&restored), filed_bytes(&db));
    restored.run("CALL steps(6001, 9000)");
    assert_exact_without(&restored, 1, 9000);

    db.run("TRUNCATE upprov.directory");
    assert_exact_without(&db, 1, 6000);
    db.run("CALL steps(6001, 9000)");
    assert!(tail(&db) < FILING.into());
    assert_exact_without(&db, 1, 9000);
}

#[test]
fn a_transaction_may_outgrow_its_header() {
    let db = history(10);
    let updates = |value: &str| {
        let update = |id| format!("UPDATE t SET v = {value} WHERE id = {id};");
        (1..=500).map(update).collect::<String>()
    };
    let (mistake, later) = (updates("v + id"), updates("v * 2"));
    db.labelled("p", &mistake);
    db.labelled("q", &later);
    assert!(number(&db, "SELECT count(*) FROM upprov.journal") > 0);
    db.run("CALL steps(11, 4000)");
    assert_eq!(db.statements_of("p").len(), 500);
    let expected = replay(&["CALL steps(1, 10)", &later, "CALL steps(11, 4000)"]);
    assert_eq!(db.what_if("t", &["p"]), expected);
    assert_sound(&db);
}

#[test]
fn a_directory_from_a_later_release_is_refused() {
    let db = history(FILING);
    db.run("UPDATE upprov.directory SET entries = set_byte(entries, 0, 99)");
    let report = db.fails("SELECT * FROM prov_verify('t')", "0A000");
    assert!(report.mentions("a directory record has format version 99"));

    // Its upgrade marks the root, and sessions that still run this library go on writing.
    db.run(r"UPDATE upprov.directory SET entries = '\x63' WHERE bucket = 1");
    db.run("CALL steps(3001, 9000)");
    assert!(tail(&db) >= 6000);
    db.fails("SELECT * FROM prov_as_of(NULL::t, now())", "0A000");
}
