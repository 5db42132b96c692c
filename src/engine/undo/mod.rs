//! Makes a what-if true.

mod apply;
mod locks;

use super::archive::{self, Archive};
use super::hypothesis::Hypothesis;
use super::progress::Progress;
use super::what_if::caveat::Caveat;
use super::what_if::constraints;
use super::what_if::outcome::Outcome;
use super::what_if::study::{self, Scope, Study};
use crate::journal::undos::{Subject, Undone};
use crate::journal::{Command, Part, Shape, pending};
use crate::pg::session::{self, Privilege};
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
        lock_and_resolve(valuation)
    };
    let mut progress = Progress::new("prov_undo");
    let study = Study::run(&archive, &hypothesis, Scope::Everything, &mut progress);
    study
        .hidden
        .iter()
        .copied()
        .for_each(archive::require_reader);
    let counts = study
        .outcomes
        .iter()
        .map(|outcome| (outcome.layout.relation, count_and_authorize(outcome)))
        .collect::<Vec<_>>();
    refuse_caveats(&study.caveats, options.force);
    if !options.dry_run && !study.outcomes.is_empty() {
        let (part, command) = (part(), transaction::writing_command());
        let begin = |outcome: &Outcome| {
            let shape = outcome.layout.intern(Shape {
                command: Command::Undo,
                ..Shape::default()
            });
            pending::begin(&outcome.layout, part, command, shape, Vec::new())
        };
        let statements: Vec<_> = study.outcomes.iter().map(begin).collect();
        Undone::store_all(hypothesis.off.iter().map(|subject| Undone {
            by: part,
            statement: statements[0].number,
            subject: *subject,
        }));
        for (outcome, statement) in study.outcomes.iter().zip(&statements) {
            apply::apply(archive.snapshot(), outcome, statement, &mut progress);
        }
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
        // A partition can be written without a lock on its parent.
        let members = wanted.flat_map(|(table, lock)| {
            catalog::family(table, Lock::AccessShare)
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

/// Nobody may lock a table, or switch off work in it, who could not write it.
fn authorize_lock(relation: Oid) -> Oid {
    archive::require_reader(relation);
    if !archive::may_write(relation) {
        deny(relation, "INSERT, UPDATE or DELETE");
    }
    relation
}

fn deny(relation: Oid, privilege: &str) -> ! {
    Error::new(
        State::ERRCODE_INSUFFICIENT_PRIVILEGE,
        format!(
            "permission denied for table {}",
            catalog::short_name(relation)
        ),
    )
    .detail(format!("This undo needs the {privilege} privilege."))
    .raise()
}

fn count_and_authorize(outcome: &Outcome) -> Counts {
    let (layout, mut counts, mut updated) = (&outcome.layout, Counts::default(), BTreeSet::new());
    authorize_lock(layout.relation);
    outcome.differences.each(|difference| {
        match (difference.actual_image(), &difference.hypothetical) {
            (None, _) => counts.inserted += 1,
            (_, None) => counts.deleted += 1,
            (Some(actual), Some(hypothetical)) => {
                counts.updated += i64::from(actual != hypothetical);
                updated.extend(actual.differences(hypothetical));
            }
        }
    });
    let assignable = || {
        layout.live_fields().filter(|(_, field)| {
            !field.attribute.is_stored_generated && !field.attribute.is_virtual
        })
    };
    let may = |privilege, wanted: &dyn Fn(usize) -> bool| {
        session::may(
            privilege,
            layout.relation,
            assignable()
                .filter(|(column, _)| wanted(*column))
                .map(|(_, field)| field.attribute.number),
        )
    };
    if counts.inserted > 0 && !may(Privilege::Insert, &|_| true) {
        deny(layout.relation, "INSERT");
    }
    if counts.updated > 0 && !may(Privilege::Update, &|column| updated.contains(&column)) {
        deny(layout.relation, "UPDATE");
    }
    if counts.deleted > 0 && !may(Privilege::Delete, &|_| false) {
        deny(layout.relation, "DELETE");
    }
    counts
}

fn refuse_caveats(caveats: &[Caveat], force: bool) {
    if let Some((caveat, violation)) = caveats
        .iter()
        .find_map(|caveat| Some((caveat, caveat.violation.as_ref()?)))
    {
        let table = caveat.relation.map(catalog::short_name).unwrap_or_default();
        let remedies: Vec<String> = violation
            .remedies
            .iter()
            .map(|name| format!("\"{name}\""))
            .collect();
        let hint = if remedies.is_empty() {
            "Change or delete that row first.".into()
        } else {
            format!(
                "Switch off {} as well, or change that row first.",
                remedies.join(" or ")
            )
        };
        Error::new(
            caveat.kind.state(),
            format!(
                "the undo would break {} on table \"{table}\"",
                violation.constraint
            ),
        )
        .detail(caveat.summary())
        .hint(hint)
        .raise();
    }
    if let Some(caveat) = caveats.first().filter(|_| !force) {
        let also = caveat
            .transaction
            .as_ref()
            .map(|name| format!(" Switching off \"{name}\" as well may remove this one."))
            .unwrap_or_default();
        let table = caveat
            .relation
            .map(|relation| format!(" on table \"{}\"", catalog::short_name(relation)))
            .unwrap_or_default();
        Error::new(
            State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("the undo is not certain to be exact{table}"),
        )
        .detail(caveat.summary())
        .hint(format!(
            "prov_caveats lists the caveats, and force => true accepts them.{also}"
        ))
        .raise();
    }
}
