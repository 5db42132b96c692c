//! A server whose clock is wrong for a while. libfaketime shifts it for that server alone.

use std::fs;
use std::path::PathBuf;
use upprov_tests::{Cluster, Session, assert_sound};

const DAY: i64 = 86_400;
const SETUP: &str = "CREATE TABLE t AS SELECT 1 AS id, 0 AS v; SELECT prov_track('t')";

struct Server(Cluster);

impl Server {
    fn new() -> Self {
        let server = Self(Cluster::options().init());
        server.shift(0);
        server.start();
        server
    }

    fn offset_file(&self) -> PathBuf {
        self.0.directory().join("offset")
    }

    fn start(&self) {
        let library = (fs::read_dir("/usr/lib").unwrap())
            .map(|entry| entry.unwrap().path().join("faketime/libfaketime.so.1"))
            .find(|path| path.exists())
            .expect("libfaketime is installed");
        self.0.start_with(&[
            ("LD_PRELOAD", library.as_ref()),
            ("FAKETIME_TIMESTAMP_FILE", self.offset_file().as_ref()),
            ("FAKETIME_NO_CACHE", "1".as_ref()),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1".as_ref()),
        ]);
    }

    fn restart(&self) {
        self.0.stop();
        self.start();
    }

    /// Sets the clock that many seconds ahead of the machine's.
    fn shift(&self, seconds: i64) {
        let draft = self.0.directory().join("draft");
        fs::write(&draft, format!("{seconds:+}\n")).unwrap();
        fs::rename(draft, self.offset_file()).unwrap();
    }

    fn shifted(&self, seconds: i64, body: impl FnOnce()) {
        self.shift(seconds);
        body();
        self.shift(0);
    }

    fn database(&self, name: &str) -> Session {
        let db = self.0.create_database(name);
        db.run(SETUP);
        db
    }
}

/// Appends a digit to `v`, so that it shows the order of commits, and returns a moment just after.
fn step(db: &Session, digit: u32) -> String {
    db.labelled(
        &format!("s{digit}"),
        &format!("UPDATE t SET v = v * 10 + {digit}"),
    );
    format!("'{}'", db.now())
}

#[track_caller]
fn assert_as_of(db: &Session, moment: &str, expected: &str) {
    let found = db.value(&format!("SELECT v FROM prov_as_of(NULL::t, {moment})"));
    assert_eq!(
        (found.as_str(), db.warnings()),
        (expected, vec![]),
        "{moment}"
    );
}

#[track_caller]
fn assert_doubted(db: &Session, moment: &str) {
    db.run(&format!("SELECT v FROM prov_as_of(NULL::t, {moment})"));
    let warnings = db.warnings();
    assert!(
        matches!(&warnings[..], [only] if only.mentions("clock has stepped back")),
        "{moment}: {warnings:#?}"
    );
}

fn committed_at(label: &str) -> String {
    format!("(SELECT committed_at FROM prov_transactions WHERE name = '{label}')")
}

#[test]
fn a_fast_clock_leaves_other_databases_alone() {
    let server = Server::new();
    let (ahead, other) = (server.database("ahead"), server.database("other"));
    server.shifted(365 * DAY, || drop(step(&ahead, 1)));
    let check = |digit| {
        step(&server.0.connect("ahead"), digit);
        let other = server.0.connect("other");
        let (before, after) = (other.now(), step(&other, digit));
        let own = committed_at(&format!("s{digit}"));
        assert_eq!(
            other.value(&format!("SELECT {own} BETWEEN '{before}' AND {after}")),
            "t"
        );
    };
    check(2);
    drop((ahead, other));
    server.restart();
    check(3);
}

#[test]
fn moments_after_a_fast_clock_are_right_or_doubted() {
    let server = Server::new();
    let db = server.database("ahead");
    let (first, second) = (step(&db, 1), step(&db, 2));
    server.shifted(365 * DAY, || drop(step(&db, 3)));
    let third = format!("'{}'", db.now());
    for present in ["clock_timestamp()", "now()", "'infinity'"] {
        assert_as_of(&db, present, "123");
    }
    assert_doubted(&db, &third);

    let fourth = step(&db, 4);
    server.restart();
    let db = server.0.connect("ahead");
    let (fifth, sixth) = (step(&db, 5), step(&db, 6));
    assert_as_of(&db, "clock_timestamp()", "123456");
    for (moment, expected) in [
        (&first, "1"),
        (&fourth, "1234"),
        (&fifth, "12345"),
        (&sixth, "123456"),
    ] {
        assert_as_of(&db, moment, expected);
    }
    assert_doubted(&db, &second);
    assert_doubted(&db, &third);
    assert_as_of(&db, &committed_at("s3"), "123");
    assert_as_of(&db, &committed_at("s5"), "12345");
    assert_eq!(db.what_if("t", &["s3"]), ["1|12456"]);

    // Once the clock has caught up, only the readings tell that it was ever behind.
    server.shift(400 * DAY);
    let seventh = step(&db, 7);
    step(&db, 8);
    assert_as_of(&db, &first, "1");
    assert_doubted(&db, &third);
    assert_doubted(&db, &fifth);
    assert_as_of(&db, &seventh, "1234567");
    assert_sound(&db);
}

#[test]
fn a_slow_clock_changes_no_answer_about_other_times() {
    let server = Server::new();
    let db = server.database("behind");
    let first = step(&db, 1);
    step(&db, 2);
    server.shifted(-DAY, || {
        step(&db, 3);
        assert_as_of(&db, "clock_timestamp()", "123");
    });
    let fourth = step(&db, 4);
    step(&db, 5);
    assert_as_of(&db, &fourth, "1234");
    assert_eq!(
        db.value(&format!("SELECT v FROM prov_as_of(NULL::t, {first})")),
        "1"
    );
    assert_eq!(db.what_if("t", &["s3"]), ["1|1245"]);
}

#[test]
fn history_that_is_ahead_can_be_forgotten() {
    let server = Server::new();
    let db = server.database("ahead");
    server.shifted(365 * DAY, || drop(step(&db, 1)));
    let second = step(&db, 2);
    step(&db, 3);
    db.run(&format!("SELECT prov_forget('t', {second})"));
    assert_eq!(db.rows("SELECT name FROM prov_transactions"), ["s3"]);

    db.run("BEGIN; LOCK t; SELECT prov_forget('t', clock_timestamp()); ALTER TABLE t ALTER v TYPE numeric; COMMIT");
    assert_eq!(db.value("SELECT count(*) FROM prov_transactions"), "0");
    assert_as_of(&db, "clock_timestamp()", "123");
    let fourth = step(&db, 4);
    step(&db, 5);
    assert_as_of(&db, &fourth, "1234");
    db.fails(&format!("SELECT prov_as_of(NULL::t, {second})"), "22023");
    assert_sound(&db);
}

#[test]
fn a_table_that_is_tracked_while_positions_are_ahead_has_a_past() {
    let server = Server::new();
    let db = server.0.create_database("ahead");
    server.shifted(365 * DAY, || {
        db.run("CREATE TABLE early (); SELECT prov_track('early')");
    });
    assert_eq!(
        db.value("SELECT count(*) FROM prov_as_of(NULL::early, now())"),
        "0"
    );
    let before = db.now();
    db.run(SETUP);
    let after = db.now();
    step(&db, 1);
    assert_as_of(&db, &format!("'{after}'"), "0");
    db.fails(&format!("SELECT prov_as_of(NULL::t, '{before}')"), "22023");
}
