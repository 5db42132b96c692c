//! Runs each spec in `tests/specs` on untracked tables and then on tracked ones. The first run's
//! output is what `pg_isolation_regress` expects of the second: the same waits, errors and rows.

use std::fs;
use std::path::{Path, PathBuf};
use upprov_tests::Db;

/// The errors that concurrency causes. Any other in the untracked run is a mistake in the spec.
const EXPECTED_ERRORS: [&str; 7] = [
    "could not serialize access",
    "could not obtain lock",
    "deadlock detected",
    "duplicate key value",
    "violates foreign key constraint",
    "already moved to another partition",
    "current transaction is aborted",
];

fn spec_names() -> Vec<String> {
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("specs"));
    let mut names: Vec<String> = entries
        .expect("the specs are beside the tests")
        .filter_map(|entry| {
            Some(
                entry
                    .ok()?
                    .file_name()
                    .to_str()?
                    .strip_suffix(".spec")?
                    .into(),
            )
        })
        .collect();
    names.sort();
    names
}

/// Runs the specs against `output/expected`, and returns whether they all matched.
fn regress(db: &Db, level: &str, functions: &str, output: &Path) -> bool {
    db.run(include_str!("../specs/common.sql"));
    db.run(functions);
    // Serializable locks what a plan reads, and tracking renews the statistics that choose it. The
    // cost of a disabled scan would have every other query compiled.
    let isolation = format!("default_transaction_isolation = '{level}'");
    for setting in [&isolation, "enable_seqscan = off", "jit = off"] {
        db.run(&format!("ALTER DATABASE {} SET {setting}", db.name()));
    }
    let library = PathBuf::from(db.tool("pg_config", &["--pkglibdir"]).trim());
    let program = library.join("pgxs/src/test/isolation/pg_isolation_regress");
    let run = db
        .command(program.to_str().expect("a UTF-8 path"))
        .args([
            "--use-existing",
            "--dbname",
            db.name(),
            "--inputdir",
            env!("CARGO_MANIFEST_DIR"),
        ])
        .arg("--bindir")
        .arg(db.cluster().bin())
        .arg("--outputdir")
        .arg(output)
        .args(spec_names())
        // How long a wait that the schedule does not expect may last, under its old and new names.
        .envs([
            ("PGISOLATIONTIMEOUT", "30"),
            ("PG_TEST_TIMEOUT_DEFAULT", "15"),
        ])
        .output()
        .expect("the server comes with pg_isolation_regress");
    assert!(matches!(run.status.code(), Some(0 | 1)), "{run:?}");
    run.status.success()
}

fn assert_schedules_match_their_twins(level: &str) -> std::io::Result<()> {
    let directory = tempfile::tempdir()?;
    let output = directory.path();
    let file = |folder: &str, name: &str| output.join(folder).join(format!("{name}.out"));
    fs::create_dir(output.join("expected"))?;
    for name in spec_names() {
        fs::write(file("expected", &name), "")?;
    }

    regress(
        &Db::bare(""),
        level,
        include_str!("../specs/untracked.sql"),
        output,
    );
    for name in spec_names() {
        let untracked = fs::read_to_string(file("results", &name))?;
        let is_mistake = |line: &str| {
            line.contains("failed:")
                || line.starts_with("unused step")
                || line.starts_with("isolationtester:")
                || line.contains("ERROR:") && !EXPECTED_ERRORS.iter().any(|e| line.contains(e))
        };
        let is_complete = untracked.contains("conclude") && !untracked.lines().any(is_mistake);
        assert!(is_complete, "{name}, untracked:\n{untracked}");
        fs::write(file("expected", &name), untracked)?;
    }

    let matched = regress(
        &Db::new(),
        level,
        include_str!("../specs/tracked.sql"),
        output,
    );
    let differences = fs::read_to_string(output.join("regression.diffs")).unwrap_or_default();
    assert!(
        matched,
        "untracked (-) and tracked (+) differ:\n{differences}"
    );
    Ok(())
}

#[test]
fn read_committed() -> std::io::Result<()> {
    assert_schedules_match_their_twins("read committed")
}

#[test]
fn repeatable_read() -> std::io::Result<()> {
    assert_schedules_match_their_twins("repeatable read")
}

#[test]
fn serializable() -> std::io::Result<()> {
    assert_schedules_match_their_twins("serializable")
}
