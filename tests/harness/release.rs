//! The ways from an earlier release to this one.

use crate::{Db, Session, output_of};
use std::fs;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

pub const FIRST: &str = "0.1.0";
pub const CURRENT: &str = env!("CARGO_PKG_VERSION");

/// `tests/compatibility`, which has a folder for each release.
pub fn data_directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("compatibility")
}

/// One of the files under [`data_directory`].
pub fn pinned(name: impl AsRef<Path>) -> String {
    let path = data_directory().join(name);
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// Has `psql` read `script`. Unlike a session here, it gives each statement a transaction of its own.
pub fn reading(mut psql: Command, script: &str) -> Command {
    let mut input = tempfile::tempfile().expect("a temporary file");
    input.write_all(script.as_bytes()).expect("room for it");
    input.rewind().expect("a plain file");
    psql.args(["--no-psqlrc", "--file=-"])
        .env("PGCLIENTENCODING", "UTF8")
        .stdin(input);
    psql
}

#[track_caller]
pub fn run_script(db: &Db, script: &str) {
    output_of(reading(db.command("psql"), script).arg("--set=ON_ERROR_STOP=1"));
}

/// Each question after a question mark, and then its rows.
pub fn answers<'a>(session: &Session, questions: impl Iterator<Item = &'a str>) -> Vec<String> {
    let ask = |question| [vec![format!("? {question}")], session.bag(question)].concat();
    questions.flat_map(ask).collect()
}

/// Checks that `found` are the lines of a file under [`data_directory`].
#[track_caller]
pub fn assert_lines(name: impl AsRef<Path>, found: &[String]) {
    let (place, pinned) = (name.as_ref().display(), pinned(&name));
    for (number, (found, pinned)) in (1..).zip(found.iter().zip(pinned.lines())) {
        assert_eq!(found, pinned, "{place}:{number}");
    }
    assert_eq!(found.len(), pinned.lines().count(), "lines of {place}");
}

/// Checks that `session` answers as the database did that `release` dumped.
#[track_caller]
pub fn assert_pinned_answers(session: &Session, release: impl AsRef<Path>) {
    let name = release.as_ref().join("answers.txt");
    let pinned = pinned(&name);
    let questions = pinned.lines().filter_map(|line| line.strip_prefix("? "));
    assert_lines(name, &answers(session, questions));
}

/// A database as `release` left it: its SQL objects, and the very bytes of its dump.
pub fn left_by(release: &str) -> Db {
    let db = Db::bare("");
    db.run(&format!("CREATE EXTENSION upprov VERSION '{release}'"));
    // This library must get no chance to adjust what is loaded.
    let switch = |state: &str| {
        let commands = db.rows(&format!(
            "SELECT format('ALTER EVENT TRIGGER %I {state}', evtname) FROM pg_event_trigger"
        ));
        db.run(&commands.join(";"));
    };
    switch("DISABLE");
    run_script(&db, &pinned(format!("{release}/dump.sql")));
    switch("ENABLE ALWAYS");
    db
}
