//! What a release stored opens in this one, and the SQL that it offered is still there.
//!
//! `tests/compatibility/` has a folder for each release. `UPPROV_BLESS=1` writes that of the
//! current version anew; `docs/releasing.md` says when that is allowed.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Once;
use upprov_tests::release::{
    CURRENT, answers, assert_lines, assert_pinned_answers, data_directory, pinned, run_script,
};
use upprov_tests::{Db, Session, assert_sound, literal, output_of};

const FEATURE_NOT_SUPPORTED: &str = "0A000";

/// Every kind of token, under both kinds of root.
const EXPRESSIONS: [&str; 11] = [
    "0",
    "p",
    "row#300",
    "tx#7",
    r#""é "" x""#,
    "a +I p",
    "(a - p) +M (((a - p) + b + c) *M q)",
    "(@1.2) + (a @3.4)",
    "@17.2",
    "(row#2 *M tx#7) @2.1",
    "((p *M q) *M p) @70000.2",
];

fn current_release() -> PathBuf {
    data_directory().join(CURRENT)
}

/// The folder of every release, this one included.
fn releases() -> Vec<PathBuf> {
    static BLESS: Once = Once::new();
    if std::env::var_os("UPPROV_BLESS").is_some_and(|value| value == "1") {
        BLESS.call_once(write_current_release);
    }
    let entries = fs::read_dir(data_directory()).unwrap();
    let mut releases: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    releases.retain(|path| path.is_dir());
    assert!(
        releases.contains(&current_release()),
        "this version has no files yet: run the test with UPPROV_BLESS=1"
    );
    releases
}

fn write_current_release() {
    let db = with_history();
    let records = db.rows(&pinned("records.sql"));
    run_script(&db, &pinned("no_column.sql"));
    let questions = pinned("questions.sql");
    fs::create_dir_all(current_release()).unwrap();
    for (name, lines) in [
        ("expressions.txt", expressions()),
        ("interface.txt", interface()),
        ("records.txt", records),
        ("answers.txt", answers(&db, questions.lines())),
        ("dump.sql", portable_dump(&db)),
    ] {
        fs::write(current_release().join(name), lines.join("\n") + "\n").unwrap();
    }
}

#[track_caller]
fn assert_current(name: &str, found: &[String]) {
    releases();
    assert_lines(current_release().join(name), found);
}

fn with_history() -> Db {
    let db = Db::new();
    run_script(&db, &pinned("history.sql"));
    run_script(&db, &pinned("commands.sql"));
    db
}

/// Without owners, comments, and the commands that only some versions know.
fn portable_dump(db: &Db) -> Vec<String> {
    const LEFT_OUT: [&str; 4] = [
        "--",
        r"\restrict",
        r"\unrestrict",
        "SET transaction_timeout",
    ];
    db.tool("pg_dump", &["--no-owner", "--no-privileges"])
        .lines()
        .filter(|line| !line.is_empty() && !LEFT_OUT.iter().any(|start| line.starts_with(start)))
        .map(String::from)
        .collect()
}

/// A database where casts show a value's bytes as they lie on disk, and make one from them.
fn with_raw_casts() -> Db {
    let db = Db::new();
    db.run(
        "CREATE CAST (upexpr AS bytea) WITHOUT FUNCTION;
         CREATE CAST (bytea AS upexpr) WITHOUT FUNCTION",
    );
    db
}

/// In the order of a btree index: text, stored bytes, binary output, and the hashes that hash
/// indexes and partitions keep.
fn expressions() -> Vec<String> {
    let samples = EXPRESSIONS.map(literal).join(", ");
    with_raw_casts().rows(&format!(
        "SELECT e, e::bytea AS stored, upexpr_send(e), upexpr_hash(e), upexpr_hash_extended(e, 1)
         FROM unnest(ARRAY[{samples}]::upexpr[]) e ORDER BY e"
    ))
}

/// Each public object, and whether it has a comment.
fn public_objects() -> Vec<(String, bool)> {
    let db = Db::new();
    db.run("LOAD 'upprov'");
    let rows = db.bag(&pinned("interface.sql"));
    let split = |row: &String| {
        let (object, has_comment) = row.rsplit_once('|').unwrap();
        (object.to_owned(), has_comment == "t")
    };
    rows.iter().map(split).collect()
}

fn interface() -> Vec<String> {
    let objects = public_objects().into_iter();
    objects.map(|(object, _)| object).collect()
}

#[test]
fn expressions_are_written_as_pinned() {
    assert_current("expressions.txt", &expressions());
}

#[test]
fn expressions_of_every_release_read_order_and_hash_the_same() {
    let db = with_raw_casts();
    for release in releases() {
        let pinned = pinned(release.join("expressions.txt"));
        let mut previous = None;
        for line in pinned.lines() {
            let [text, stored, _, hash, long_hash] = line.split('|').collect::<Vec<_>>()[..] else {
                panic!("malformed line: {line}");
            };
            let value = format!("'{stored}'::bytea::upexpr");
            let found = db.value(&format!(
                "SELECT e, e = {}, upexpr_hash(e), upexpr_hash_extended(e, 1) FROM (SELECT {value}) v(e)",
                literal(text)
            ));
            assert_eq!(found, format!("{text}|t|{hash}|{long_hash}"));
            if let Some(previous) = previous.replace(value.clone()) {
                assert_eq!(db.value(&format!("SELECT {previous} < {value}")), "t");
            }
        }
    }
}

#[test]
fn records_are_written_as_pinned() {
    assert_current("records.txt", &with_history().rows(&pinned("records.sql")));
}

#[test]
fn the_dump_of_every_release_gives_its_answers_and_tracking_goes_on() {
    for release in releases() {
        let db = Db::bare("");
        run_script(&db, &pinned(release.join("dump.sql")));
        assert_pinned_answers(&db, release);
        assert_sound(&db);

        db.labelled("later", "UPDATE items SET price = price * 2 WHERE id = 1");
        let bike = "SELECT price FROM items WHERE id = 1";
        assert_eq!(db.value(bike), "243.00");
        db.run("SELECT prov_undo(prov_without('repair'), force => true)");
        assert_eq!(db.value(bike), "2");
        assert_sound(&db);
    }
}

#[test]
fn the_interface_is_as_listed_and_holds_that_of_every_release() {
    let interface = interface();
    assert_current("interface.txt", &interface);
    for release in releases() {
        for object in pinned(release.join("interface.txt")).lines() {
            let is_kept = interface.iter().any(|kept| kept == object);
            assert!(is_kept, "{} had {object}", release.display());
        }
    }
}

#[test]
fn every_public_object_has_a_comment() {
    let (commented, bare): (Vec<_>, Vec<_>) = public_objects()
        .into_iter()
        .partition(|(_, has_comment)| *has_comment);
    assert!(!commented.is_empty() && bare.is_empty(), "{bare:#?}");
}

#[test]
fn the_install_script_declares_exactly_what_the_library_exports() {
    let db = Db::new();
    let library = db.cluster().pg_config("--pkglibdir").join("upprov.so");
    let symbols = output_of(
        Command::new("nm")
            .args(["-D", "--defined-only"])
            .arg(library),
    );
    let mut exported: Vec<&str> = symbols
        .lines()
        .filter_map(|line| Some(line.split_once(" pg_finfo_")?.1))
        .collect();
    exported.sort_unstable();
    let declared = db.bag("SELECT DISTINCT prosrc FROM pg_proc WHERE probin = '$libdir/upprov'");
    assert!(!declared.is_empty());
    assert_eq!(exported, declared);
}

#[track_caller]
fn assert_refused_as_newer(session: &Session, sql: &str, what: &str) {
    let report = session.fails(sql, FEATURE_NOT_SUPPORTED);
    for text in [what, "version 99", "newer", "Install the release"] {
        assert!(report.mentions(text), "{report:#?}");
    }
}

#[test]
fn an_expression_from_a_later_release_is_refused() {
    let db = with_raw_casts();
    db.run(
        "CREATE TABLE t AS SELECT 1 AS v; SELECT prov_track('t');
         CREATE TABLE later AS SELECT set_byte(prov::bytea, 0, 99)::upexpr AS e FROM t",
    );
    for usage in ["e", "upexpr_send(e)", "prov_eval(e, '{}')", "prov_size(e)"] {
        assert_refused_as_newer(&db, &format!("SELECT {usage} FROM later"), "upexpr");
    }
}

#[test]
fn a_record_from_a_later_release_is_refused() {
    for (table, column, what) in [
        ("journal", "body", "a journal record"),
        ("shapes", "definition", "a statement shape"),
        ("transactions", "locators", "a transaction record"),
    ] {
        let db = Db::new();
        // The second row is too wide for a header, so it goes to the journal.
        db.run("CREATE TABLE t (v, note) AS VALUES (1, ''), (2, repeat('x', 3000)); SELECT prov_track('t')");
        db.labelled("p", "UPDATE t SET v = v + 1");
        db.labelled("q", "UPDATE t SET v = v * 10, note = upper(note)");
        db.run(&format!(
            "UPDATE upprov.{table} SET {column} = set_byte({column}, 0, 99)"
        ));
        for question in [
            "SELECT * FROM prov_what_if(NULL::t, prov_without('p'))",
            "SELECT * FROM prov_undo(prov_without('p'))",
            "TABLE prov_statements",
        ] {
            assert_refused_as_newer(&db.connect(), question, what);
        }
    }
}
