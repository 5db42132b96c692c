//! What-ifs on TPC-C: the first transaction of each kind is switched off in turn.

use super::scenario::{ANSWERS_PER_RERUN, Absent, Scenario};
use crate::lab::Lab;
use crate::report::{Report, Target};
use crate::workloads::tpcc::{DATASET, Kind, Tpcc, Write};

pub fn run(lab: &Lab) -> Report {
    let tpcc = Tpcc::new(lab);
    let first = |kind: Kind| {
        let position = tpcc.log.iter().position(|(other, _)| *other == kind);
        let absent = Absent::Transaction(position.expect("the deck holds every kind"));
        (format!("the first {kind:?}"), absent)
    };
    let absences = [Kind::NewOrder, Kind::Payment, Kind::Delivery].map(first);
    let sql = |writes: &[Write]| writes.iter().map(|w| w.arithmetic.clone()).collect();
    let log = tpcc.log.iter().map(|(_, writes)| sql(writes)).collect();

    let mut report = Report::new(format!("{}, all nine tables", tpcc.description()));
    let scenario = Scenario::record(&tpcc.database, DATASET, log, absences.into());
    scenario.race(1, Target::AtLeast(100.0), &mut report);
    report.note(format!(
        "Each re-run is timed once. The diffs are medians of {ANSWERS_PER_RERUN} runs."
    ));
    report
}
