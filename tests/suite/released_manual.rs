//! Every query in the first release's manual still runs as written.

use upprov_tests::Db;
use upprov_tests::cases::check_each;
use upprov_tests::release::{FIRST, pinned, reading};

const PAGE: &str = "-- page: ";
const FAILS: &str = "-- fails: ";
const CREATE: &str = "CREATE EXTENSION upprov;";

/// The line on which each statement that fails ends, and its SQLSTATE.
fn failures(script: &str) -> Vec<(usize, String)> {
    let db = Db::bare("");
    let output = reading(db.command("psql"), script)
        .arg("--set=VERBOSITY=sqlstate")
        .output()
        .expect("psql starts");
    let messages = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{messages}");
    let failure = |message: &str| {
        let (line, code) = message
            .strip_prefix("psql:<stdin>:")?
            .split_once(": ERROR:")?;
        Some((line.parse().unwrap(), code.trim().to_owned()))
    };
    messages.lines().filter_map(failure).collect()
}

/// `create` takes the place of each page's `CREATE EXTENSION`, and is one line too.
fn assert_manual_runs(create: &str) {
    let manual = pinned(format!("manual-{FIRST}.sql"));
    let pages: Vec<&str> = manual.split(PAGE).skip(1).collect();
    check_each(&pages, |page| {
        assert!(page.contains(CREATE));
        let script = format!("{PAGE}{}", page.replace(CREATE, create));
        let expected: Vec<(usize, String)> = (script.lines().enumerate())
            .filter_map(|(previous, line)| Some((previous, line.strip_prefix(FAILS)?.into())))
            .collect();
        assert_eq!(failures(&script), expected);
    });
}

#[test]
fn it_runs_on_a_new_installation() {
    assert_manual_runs(CREATE);
}

#[test]
fn it_runs_under_the_old_script() {
    assert_manual_runs(&format!("CREATE EXTENSION upprov VERSION '{FIRST}';"));
}

#[test]
fn it_runs_after_an_update() {
    assert_manual_runs(&format!(
        "CREATE EXTENSION upprov VERSION '{FIRST}'; ALTER EXTENSION upprov UPDATE;"
    ));
}
