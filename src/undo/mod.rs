//! Makes a what-if true.

mod apply;
mod locks;
mod refusals;
mod sequences;
mod steps;
mod triggers;

pub use steps::Counts;

use crate::capture::command::unobserved;
use crate::history::undos::{Subject, Undone};
use crate::history::{Part, Shape, StatementKind, buffer};
use crate::past::snapshot::{self, HistorySnapshot};
use crate::pg::backend::transaction;
use crate::pg::{Error, Lock, Oid, Snapshot, State, catalog};
use crate::table::progress::Progress;
use crate::what_if::constraints;
use crate::what_if::hypothesis::Hypothesis;
use crate::what_if::outcome::{Outcome, Scope};
use crate::what_if::run::{self, WhatIf};
use refusals::{authorize_lock, count_and_authorize, refuse_caveats};
use std::collections::{BTreeMap, BTreeSet};

pub struct Options {
    pub dry_run: bool,
    pub force: bool,
}

/// `part` gives the part of the current transaction that the undo is to belong to.
pub fn undo(
    valuation: &BTreeMap<String, bool>,
    options: &Options,
    part: impl FnOnce() -> Part,
) -> Vec<(Oid, Counts)> {
    let (past, hypothesis) = if options.dry_run {
        resolve(Snapshot::active(), valuation)
    } else {
        transaction::refuse_if_read_only(c"prov_undo()");
        triggers::refuse_if_firing();
        lock_and_resolve(valuation)
    };
    let mut progress = Progress::new("prov_undo");
    let what_if = unobserved(|| WhatIf::run(&past, &hypothesis, Scope::Everything, &mut progress));
    for table in &what_if.hidden {
        snapshot::require_reader(*table);
    }
    let counts = what_if
        .outcomes
        .iter()
        .map(|outcome| (outcome.tracked.relation, count_and_authorize(outcome)))
        .collect::<Vec<_>>();
    refuse_caveats(&what_if.caveats, options.force);
    if options.dry_run {
        apply::rehearse(past.snapshot(), &what_if.outcomes, &mut progress);
    } else if !what_if.outcomes.is_empty() {
        let (part, command) = (part(), transaction::writing_command());
        let begin = |outcome: &Outcome| {
            let shape = outcome.tracked.intern(Shape {
                command: StatementKind::Undo,
                ..Shape::default()
            });
            buffer::begin(
                (outcome.tracked.table.id, outcome.tracked.relation),
                part,
                command,
                shape,
                Vec::new(),
                None,
            )
        };
        let statements: Vec<_> = what_if.outcomes.iter().map(begin).collect();
        Undone::store_all(hypothesis.off.iter().map(|subject| Undone {
            by: part,
            statement: statements[0].number,
            subject: *subject,
        }));
        apply::apply(
            past.snapshot(),
            &what_if.outcomes,
            &statements,
            &mut progress,
        );
        transaction::next_command();
    }
    counts
        .into_iter()
        .filter(|(_, counts)| counts.inserted + counts.updated + counts.deleted > 0)
        .collect()
}

fn resolve(
    snapshot: Snapshot,
    valuation: &BTreeMap<String, bool>,
) -> (HistorySnapshot, Hypothesis) {
    let past = HistorySnapshot::new(snapshot);
    let hypothesis = Hypothesis::strict(&past, valuation);
    if buffer::headers()
        .iter()
        .any(|own| hypothesis.off.contains(&Subject::Transaction(own.part)))
    {
        Error::new(
            State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "a transaction cannot undo its own statements",
        )
        .hint("Roll it back, or commit it first.")
        .raise();
    }
    (past, hypothesis)
}

/// Which tables are concerned depends on history, which can grow until they are locked.
fn lock_and_resolve(valuation: &BTreeMap<String, bool>) -> (HistorySnapshot, Hypothesis) {
    let mut held = BTreeMap::new();
    loop {
        let (past, hypothesis) = resolve(Snapshot::latest(), valuation);
        let tables = run::tables(&past, &hypothesis)
            .into_iter()
            .filter_map(|table| past.table(table));
        let written: BTreeSet<u32> = tables
            .map(|table| authorize_lock(table.relation).to_u32())
            .collect();
        let linked = written.iter().flat_map(|table| {
            past.snapshot()
                .run(|| constraints::linked_tables((*table).into()))
        });
        let wanted = linked.map(|table| (table, Lock::Share)).chain(
            written
                .iter()
                .map(|table| (Oid::from(*table), Lock::Exclusive)),
        );
        // A partition can be written without a lock on its parent. Listing them takes no lock, and
        // is repeated once all are held.
        let members = wanted.flat_map(|(table, lock)| {
            catalog::family(table, Lock::AlreadyHeld)
                .into_iter()
                .map(move |member| (member.to_u32(), lock))
        });
        let missing: BTreeMap<u32, Lock> = members
            .filter(|(table, lock)| held.get(table).is_none_or(|have| have < lock))
            .collect();
        if missing.is_empty() {
            return (past, hypothesis);
        }
        drop(past);
        locks::take_all(
            missing
                .iter()
                .map(|(table, lock)| (Oid::from(*table), *lock))
                .collect(),
        );
        held.extend(missing);
    }
}
