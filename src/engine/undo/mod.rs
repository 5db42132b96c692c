//! Makes a what-if true.

mod apply;
mod locks;
mod refusals;
mod sequences;
mod steps;
mod triggers;

use self::refusals::{authorize_lock, count_and_authorize, refuse_caveats};
use super::archive::{self, Archive};
use super::hypothesis::Hypothesis;
use super::progress::Progress;
use super::what_if::constraints;
use super::what_if::outcome::Outcome;
use super::what_if::study::{self, Scope, Study};
use crate::journal::undos::{Subject, Undone};
use crate::journal::{Command, Part, Shape, pending};
use crate::pg::{Error, Lock, Oid, Snapshot, State, catalog, transaction};
use std::collections::{BTreeMap, BTreeSet};

pub struct Options {
    pub dry_run: bool,
    pub force: bool,
}

#[derive(Default)]
pub struct Counts {
    pub inserted: i64,
    pub updated: i64,
    pub deleted: i64,
}

/// `part` gives the part of the current transaction that the undo is to belong to.
pub fn undo(
    valuation: &BTreeMap<String, bool>,
    options: &Options,
    part: impl FnOnce() -> Part,
) -> Vec<(Oid, Counts)> {
    let (archive, hypothesis) = if options.dry_run {
        resolve(Snapshot::active(), valuation)
    } else {
        transaction::refuse_if_read_only(c"prov_undo()");
        triggers::refuse_if_firing();
        lock_and_resolve(valuation)
    };
    let mut progress = Progress::new("prov_undo");
    let study = Study::run(&archive, &hypothesis, Scope::Everything, &mut progress);
    for table in &study.hidden {
        archive::require_reader(*table);
    }
    let counts = study
        .outcomes
        .iter()
        .map(|outcome| (outcome.layout.relation, count_and_authorize(outcome)))
        .collect::<Vec<_>>();
    refuse_caveats(&study.caveats, options.force);
    if options.dry_run {
        apply::rehearse(archive.snapshot(), &study.outcomes, &mut progress);
    } else if !study.outcomes.is_empty() {
        let (part, command) = (part(), transaction::writing_command());
        let begin = |outcome: &Outcome| {
            let shape = outcome.layout.intern(Shape {
                command: Command::Undo,
                ..Shape::default()
            });
            pending::begin(&outcome.layout, part, command, shape, Vec::new(), None)
        };
        let statements: Vec<_> = study.outcomes.iter().map(begin).collect();
        Undone::store_all(hypothesis.off.iter().map(|subject| Undone {
            by: part,
            statement: statements[0].number,
            subject: *subject,
        }));
        apply::apply(
            archive.snapshot(),
            &study.outcomes,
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

fn resolve(snapshot: Snapshot, valuation: &BTreeMap<String, bool>) -> (Archive, Hypothesis) {
    let archive = Archive::new(snapshot);
    let hypothesis = Hypothesis::strict(&archive, valuation);
    if pending::headers()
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
    (archive, hypothesis)
}

/// Which tables are concerned depends on history, which can grow until they are locked.
fn lock_and_resolve(valuation: &BTreeMap<String, bool>) -> (Archive, Hypothesis) {
    let mut held = BTreeMap::new();
    loop {
        let (archive, hypothesis) = resolve(Snapshot::latest(), valuation);
        let tables = study::tables(&archive, &hypothesis)
            .into_iter()
            .filter_map(|table| archive.table(table));
        let written: BTreeSet<u32> = tables
            .map(|table| authorize_lock(table.relation).to_u32())
            .collect();
        let linked = written.iter().flat_map(|table| {
            archive
                .snapshot()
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
            return (archive, hypothesis);
        }
        drop(archive);
        locks::take_all(
            missing
                .iter()
                .map(|(table, lock)| (Oid::from(*table), *lock))
                .collect(),
        );
        held.extend(missing);
    }
}
