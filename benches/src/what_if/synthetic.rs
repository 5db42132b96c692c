//! What-ifs in the paper's synthetic setting.

use super::scenario::{ANSWERS_PER_RERUN, Absent, Scenario};
use crate::lab::{Database, Lab};
use crate::measure::timing::median;
use crate::report::{Report, Target, grouped};
use crate::workloads::synthetic::{self, INDEXED, Statement, UNINDEXED};

const STATEMENTS_PER_TRANSACTION: usize = 10;

/// Records with the index: what a statement records does not depend on its plan.
fn record<'d>(lab: &Lab, database: &'d Database, variant: &str) -> (Scenario<'d>, Report) {
    let (rows, count, affected) = lab.size((1_000_000, 2_000, 200), (10_000, 200, 20));
    synthetic::load(database, rows);
    let statements = synthetic::statements(count, affected, rows);
    let log = statements
        .chunks(STATEMENTS_PER_TRANSACTION)
        .map(|transaction| transaction.iter().map(Statement::sql).collect());
    let transaction = synthetic::first_lasting_insert(&statements) / STATEMENTS_PER_TRANSACTION;
    let row = synthetic::busiest_input_row(&statements);
    let absences = vec![
        (
            format!("transaction {}", transaction + 1),
            Absent::Transaction(transaction),
        ),
        ("an input row".into(), Absent::Row(row)),
    ];
    let report = Report::new(format!(
        "Synthetic, {} rows, {} statements on {affected} of them, {variant}",
        grouped(rows),
        grouped(count)
    ));
    (
        Scenario::record(database, INDEXED, log.collect(), absences),
        report,
    )
}

pub fn indexed(lab: &Lab) -> Report {
    let database = lab.database();
    let (scenario, mut report) = record(lab, &database, "with an index");
    let reruns = lab.size(3, 1);
    scenario.race(reruns, Target::AtLeast(20.0), &mut report);
    report.note(format!(
        "Medians of {reruns} re-runs, each followed by {ANSWERS_PER_RERUN} diffs."
    ));
    report
}

pub fn unindexed(lab: &Lab) -> Report {
    let database = lab.database();
    let (scenario, mut report) = record(lab, &database, "no index");
    scenario.tracked.session.run("DROP INDEX synthetic_k");
    let baseline = scenario.rerun(UNINDEXED, &scenario.questions[0]);

    for (position, question) in scenario.questions.iter().enumerate() {
        let expected = match position {
            0 => baseline.result,
            _ => scenario.rerun(INDEXED, question).result,
        };
        let whole = scenario.whole_table_time(question, expected);
        let diff = median((0..ANSWERS_PER_RERUN).map(|_| scenario.diff_time(question, expected)));
        for (function, seconds, target) in
            [("prov_what_if", whole, 150.0), ("prov_diff", diff, 1e3)]
        {
            let figure = format!(
                "without {}: restore and re-run / `{function}`",
                question.name
            );
            report.times(
                &figure,
                [baseline.seconds(), seconds],
                Target::AtLeast(target),
            );
        }
    }
    report.note(format!(
        "The re-run is long, so it is timed once and serves both questions. \
         The answers are medians of {ANSWERS_PER_RERUN} runs."
    ));
    report
}
