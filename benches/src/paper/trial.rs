//! One point of the paper's experiments: a transaction, its provenance in both forms, and the
//! deletion of an input row propagated through each.

use crate::lab::Database;
use crate::measure::digest::{Columns, Digest};
use crate::measure::timing::{median, seconds};
use crate::progress;
use crate::workloads::dataset::{Dataset, InputRow, WorkingCopy};
use crate::workloads::without;

/// The two sessions take turns after this many statements.
const TURN: usize = 20;
const USES: usize = 3;

/// Times are in seconds.
pub struct Trial {
    pub input_rows: f64,
    pub untracked: f64,
    pub tracked: f64,
    /// Restoring the input without the row, and running the statements.
    pub rerun: f64,
    pub what_if: f64,
    pub naive: Form,
    pub normal: Form,
}

/// The annotated relations, stored as tables.
pub struct Form {
    /// Nodes of all the expressions, as trees.
    pub size: f64,
    pub building: f64,
    pub usage: f64,
}

impl Trial {
    pub fn run(database: &Database, dataset: Dataset, sql: &[String], deleted: &InputRow) -> Self {
        progress::step(&format!("{} statements, tracked and untracked", sql.len()));
        let copy = dataset.tracked(database);
        let valuation = without(&copy.variable(deleted));
        let input_rows = copy.rows();
        // One row fewer takes the same time, so the untracked run is also the re-run.
        let plain = dataset.plain(database, Some(deleted));
        let [tracked, untracked] = run_in_turns([&copy, &plain], sql);
        let rerun = plain.restore_seconds + untracked;
        let expected = plain.digest(Columns::set);
        let rows = plain.rows();
        plain.discard();

        let world = |table: &str| format!("prov_what_if(NULL::{table}, {valuation})");
        Self {
            input_rows: input_rows as f64,
            untracked,
            tracked,
            rerun,
            what_if: count_time(database, &copy, world, rows),
            naive: Form::build(database, &copy, false, &valuation, expected),
            normal: Form::build(database, &copy, true, &valuation, expected),
        }
    }
}

/// Runs the statements as one transaction in each copy, and returns the two times.
fn run_in_turns(copies: [&WorkingCopy; 2], statements: &[String]) -> [f64; 2] {
    let mut turns = vec!["BEGIN".to_string()];
    turns.extend(statements.chunks(TURN).map(|turn| turn.join("; ")));
    turns.push("COMMIT".into());
    let mut times = [0.0; 2];
    for (index, sql) in turns.iter().enumerate() {
        for side in [index % 2, 1 - index % 2] {
            times[side] += seconds(|| copies[side].session.run(sql));
        }
    }
    times
}

impl Form {
    fn build(
        database: &Database,
        copy: &WorkingCopy,
        normal_form: bool,
        valuation: &str,
        expected: Digest,
    ) -> Self {
        let for_each_table = |sql: &str| {
            for table in copy.tables {
                copy.session.run(&sql.replace("$table", table));
            }
        };
        progress::step(if normal_form {
            "normal form"
        } else {
            "naive construction"
        });
        let building = seconds(|| {
            for_each_table(&format!(
                "CREATE UNLOGGED TABLE annotated_$table AS
                 SELECT * FROM prov_annotated(NULL::$table, normal_form => {normal_form})"
            ));
        });
        let size = |table: &str| format!("SELECT sum(prov_size(prov)) FROM annotated_{table}");
        let (_, size) = copy.sum(&copy.session, size);

        let world = |table: &str| {
            format!("(SELECT * FROM annotated_{table} WHERE prov_eval(prov, {valuation}))")
        };
        let digest = copy.digest(|columns, table| columns.bag(&world(table)));
        assert_eq!(
            digest, expected,
            "prov_annotated, normal_form => {normal_form}"
        );
        let usage = count_time(database, copy, world, expected.rows);
        for_each_table("DROP TABLE annotated_$table");
        Self {
            size: size as f64,
            building,
            usage,
        }
    }
}

/// The median time to count the rows of every table's `source`, each time in a new backend.
fn count_time(
    database: &Database,
    copy: &WorkingCopy,
    source: impl Fn(&str) -> String,
    expected: i64,
) -> f64 {
    median((0..USES).map(|_| {
        let session = copy.new_session(database);
        session.run("SELECT prov_var('loads the library')");
        let (seconds, rows) = copy.sum(&session, |t| {
            format!("SELECT count(*) FROM {} r", source(t))
        });
        assert_eq!(rows, expected, "rows of {}", source("…"));
        seconds
    }))
}
