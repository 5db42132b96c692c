//! Makes a what-if true.

mod apply;
mod hints;
mod locks;
mod options;
mod overwrites;
mod refusals;
mod sequences;
mod steps;
mod triggers;

pub use options::Options;
pub use steps::Counts;

use crate::capture::command::unobserved;
use crate::history::choices::{self, Choice};
use crate::history::undos::{Subject, Undone};
use crate::history::{Part, Shape, StatementKind, TableId, buffer};
use crate::past::snapshot::{self, HistorySnapshot};
use crate::pg::backend::transaction;
use crate::pg::{Error, Lock, Oid, Snapshot, State, catalog};
use crate::table::progress::Progress;
use crate::what_if::constraints;
use crate::what_if::hypothesis::Hypothesis;
use crate::what_if::outcome::{Outcome, Scope};
use crate::what_if::run::{self, WhatIf};
use crate::what_if::script;
use crate::what_if::valuation::Valuation;
use refusals::{authorize_lock, count_and_authorize, refuse_caveats};
use std::collections::{BTreeMap, BTreeSet};

/// `part` gives the part of the current transaction that the undo is to belong to.
pub fn undo(
    valuation: &Valuation,
    options: &Options,
    part: impl FnOnce() -> Part,
) -> Vec<(Oid, Counts)> {
    let mut progress = Progress::new("prov_undo");
    let (past, hypothesis, what_if) = if options.dry_run {
        let (past, hypothesis) = resolve(Snapshot::active(), valuation);
        let run = || WhatIf::run(&past, &hypothesis, Scope::Everything, &mut progress);
        let what_if = unobserved(run);
        (past, hypothesis, what_if)
    } else {
        transaction::refuse_if_read_only(c"prov_undo()");
        triggers::refuse_if_firing();
        lock_and_run(valuation, &mut progress)
    };
    for table in &what_if.hidden {
        snapshot::require_reader(*table);
    }
    // Later undos leave a kept table alone too.
    for choice in &hypothesis.choices {
        if let Choice::Keeping(table) = **choice {
            authorize_lock(past.tracked(table).relation);
        }
    }
    let counts = what_if
        .outcomes
        .iter()
        .map(|outcome| (outcome.tracked.relation, count_and_authorize(outcome)))
        .collect::<Vec<_>>();
    refuse_caveats(&what_if, valuation, *options);
    if options.dry_run {
        apply::rehearse(&past.reader, &what_if.outcomes, &mut progress);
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
        let to_store = |choice: &Choice| match choice {
            Choice::Instead(span, own) => Choice::Instead(
                *span,
                script::to_store(&past, own, part, statements[0].number).into(),
            ),
            other => other.clone(),
        };
        let chosen: Vec<_> = hypothesis.choices.iter().map(|own| to_store(own)).collect();
        let mut subjects: Vec<_> = hypothesis.off.iter().copied().map(Some).collect();
        if !chosen.is_empty() {
            choices::store(&chosen, &statements);
            subjects.push(None);
        }
        Undone::store_all(subjects.into_iter().map(|subject| Undone {
            by: part,
            statement: statements[0].number,
            subject,
        }));
        (what_if.reruns.iter()).for_each(|rerun| rerun.store(&statements));
        apply::apply(&past.reader, &what_if.outcomes, &statements, &mut progress);
        transaction::next_command();
    }
    overwrites::warn(
        &what_if,
        &hints::Call {
            valuation,
            options: *options,
        },
    );
    notify_of_dropped_writes(&what_if.dropped_writes);
    counts
        .into_iter()
        .filter(|(_, counts)| counts.inserted + counts.updated + counts.deleted > 0)
        .collect()
}

fn resolve(snapshot: Snapshot, valuation: &Valuation) -> (HistorySnapshot, Hypothesis) {
    let past = HistorySnapshot::new(snapshot);
    let hypothesis = Hypothesis::strict(&past, valuation);
    let is_named = |part: Part| {
        let mut spans = hypothesis.choices.iter().filter_map(|choice| choice.span());
        hypothesis.off.contains(&Subject::Transaction(part))
            || spans.any(|span| span.transaction == part.transaction)
    };
    if buffer::headers().iter().any(|own| is_named(own.part)) {
        Error::new(
            State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "a transaction cannot undo its own statements",
        )
        .hint("Roll it back, or commit it first.")
        .raise();
    }
    (past, hypothesis)
}

fn notify_of_dropped_writes(tables: &[Oid]) {
    let names: Vec<String> = tables
        .iter()
        .map(|own| catalog::visible_name(*own))
        .collect();
    if !names.is_empty() {
        let message = format!(
            "the undo leaves untracked tables as they are: {}",
            names.join(", ")
        );
        Error::new(State::ERRCODE_SUCCESSFUL_COMPLETION, message)
            .detail("Later commands that it ran again also write those.")
            .notify();
    }
}

/// Which tables are concerned depends on history, which can grow until they are locked, and on
/// what the re-runs do.
fn lock_and_run(
    valuation: &Valuation,
    progress: &mut Progress,
) -> (HistorySnapshot, Hypothesis, WhatIf) {
    let (mut held, mut written) = (BTreeMap::new(), BTreeSet::new());
    loop {
        let (past, hypothesis) = resolve(Snapshot::latest(), valuation);
        written.extend(run::tables(&past, &hypothesis));
        let mut missing = missing_locks(&past, &written, &held);
        if missing.is_empty() {
            let what_if = unobserved(|| WhatIf::run(&past, &hypothesis, Scope::Undo, progress));
            written.extend(what_if.outcomes.iter().map(|own| own.tracked.table.id));
            missing = missing_locks(&past, &written, &held);
            if missing.is_empty() {
                return (past, hypothesis, what_if);
            }
        }
        drop(past);
        let each = missing
            .iter()
            .map(|(table, lock)| (Oid::from(*table), *lock));
        locks::take_all(each.collect());
        held.extend(missing);
    }
}

fn missing_locks(
    past: &HistorySnapshot,
    written: &BTreeSet<TableId>,
    held: &BTreeMap<u32, Lock>,
) -> BTreeMap<u32, Lock> {
    let tables = written.iter().filter_map(|table| past.table(*table));
    let written: Vec<Oid> = tables.map(|table| authorize_lock(table.relation)).collect();
    let linked = (written.iter())
        .flat_map(|table| past.snapshot().run(|| constraints::linked_tables(*table)));
    let wanted = (linked.map(|table| (table, Lock::Share)))
        .chain(written.iter().map(|table| (*table, Lock::Exclusive)));
    // A partition can be written without a lock on its parent. Listing them takes no lock, and
    // is repeated once all are held.
    let members = wanted.flat_map(|(table, lock)| {
        catalog::family(table, Lock::AlreadyHeld)
            .into_iter()
            .map(move |member| (member.to_u32(), lock))
    });
    members
        .filter(|(table, lock)| held.get(table).is_none_or(|have| have < lock))
        .collect()
}
