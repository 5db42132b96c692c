//! Writes the differences and records them, or only finds what would stop that.

use super::steps::{Step, Target, new_stamp};
use super::{sequences, triggers};
use crate::engine::progress::Progress;
use crate::engine::what_if::outcome::{Difference, Outcome};
use crate::journal::Version;
use crate::journal::pending::{self, Statement};
use crate::journal::record::{StoredChange, StoredVersion};
use crate::pg::after_triggers::Written;
use crate::pg::restraint::Restraint;
use crate::pg::{Lock, Snapshot, session, transaction};

/// Each outcome has its statement.
pub fn apply(
    snapshot: &Snapshot,
    outcomes: &[Outcome],
    statements: &[Statement],
    progress: &mut Progress,
) {
    let (mut unchecked, mut events) = (Vec::new(), Vec::new());
    for (outcome, statement) in outcomes.iter().zip(statements) {
        if outcome.differences.is_empty() {
            continue;
        }
        let target = Target::open(snapshot, outcome, Lock::Exclusive);
        let queue = target.executor.queue_triggers();
        events.push(write(&target, progress));
        outcome
            .differences
            .each(|difference| record(statement, &difference));
        unchecked.push((target, queue));
    }
    transaction::next_command();
    // Whatever the what-if found, the server has the last word on keys.
    while let Some((target, queue)) = unchecked.pop() {
        session::as_owner(target.owner, || {
            Restraint::NoRowLocks.over(|| target.executor.fire(queue))
        });
    }
    events.iter().for_each(triggers::Events::fire);
    snapshot.run(|| outcomes.iter().for_each(sequences::advance));
}

/// Takes no lock that a writer waits for, and needs no transaction ID.
pub fn rehearse(snapshot: &Snapshot, outcomes: &[Outcome], progress: &mut Progress) {
    for outcome in outcomes
        .iter()
        .filter(|outcome| !outcome.differences.is_empty())
    {
        let target = Target::open(snapshot, outcome, Lock::AccessShare);
        target.each_step(progress, |_, writer, step| match step {
            Step::Delete(_) => writer.rehearse_delete(),
            Step::Update(_, values) => writer.rehearse_update(values),
            Step::Insert(values) => writer.rehearse_insert(values),
        });
    }
}

fn write(target: &Target, progress: &mut Progress) -> triggers::Events {
    let mut events = triggers::Events::new(target);
    target.each_step(progress, |leaf, writer, step| {
        let written = match step {
            Step::Delete(old) => {
                writer.delete(old);
                Written::Delete(old)
            }
            Step::Update(old, values) => Written::Update(old, writer.update(old, values)),
            Step::Insert(values) => Written::Insert(writer.insert(values)),
        };
        events.push(leaf, written);
    });
    events
}

fn record(statement: &Statement, difference: &Difference) {
    let stamp = new_stamp(difference);
    let new = difference.hypothetical.as_ref().map(|image| StoredVersion {
        cells: image.bytes(),
        stamp: &stamp,
    });
    let change = StoredChange {
        row: difference.row,
        version: difference.version + 1,
        old: difference.actual.as_ref().map(Version::stored),
        new,
    };
    pending::add_change(statement, &change, difference.is_real());
}
