//! Writes the differences and records them, or only finds what would stop that.

use super::refusals::refuse_foreign_code;
use super::steps::{Target, Write, new_stamp};
use super::{sequences, triggers};
use crate::history::Version;
use crate::history::buffer::by_key::{self, Seen};
use crate::history::buffer::{self, Statement};
use crate::history::by_key::mark::Site;
use crate::history::record::{StoredChange, StoredVersion};
use crate::history::{Reader, Table};
use crate::pg::backend::transaction;
use crate::pg::catalog::session;
use crate::pg::hooks::restraint::Restraint;
use crate::pg::modify::after_triggers::Written;
use crate::pg::{Lock, Snapshot};
use crate::table::progress::Progress;
use crate::what_if::outcome::{Difference, Outcome};
use upprov_algebra::Anchor;

/// Each outcome has its statement.
pub fn apply(
    reader: &Reader,
    outcomes: &[Outcome],
    statements: &[Statement],
    progress: &mut Progress,
) {
    let snapshot = &reader.snapshot;
    let (mut unchecked, mut events) = (Vec::new(), Vec::new());
    for (outcome, statement) in outcomes.iter().zip(statements) {
        if outcome.differences.is_empty() {
            continue;
        }
        Snapshot::latest().run(|| refuse_foreign_code(outcome.tracked.relation));
        let target = Target::open(reader, outcome, Lock::Exclusive);
        let queue = target.executor.queue_triggers();
        events.push(write(&target, progress));
        outcome
            .differences
            .each(|difference| record(reader, &outcome.tracked.table, statement, difference));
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
pub fn rehearse(reader: &Reader, outcomes: &[Outcome], progress: &mut Progress) {
    for outcome in outcomes
        .iter()
        .filter(|outcome| !outcome.differences.is_empty())
    {
        Snapshot::latest().run(|| refuse_foreign_code(outcome.tracked.relation));
        let target = Target::open(reader, outcome, Lock::AccessShare);
        target.each_step(progress, |_, writer, step| match step {
            Write::Delete(_) => writer.rehearse_delete(),
            Write::Update(_, values) => writer.rehearse_update(values),
            Write::Insert(values) => writer.rehearse_insert(values),
        });
    }
}

fn write(target: &Target, progress: &mut Progress) -> triggers::Events {
    let mut events = triggers::Events::new(target);
    target.each_step(progress, |leaf, writer, step| {
        let written = match step {
            Write::Delete(old) => {
                writer.delete(old);
                Written::Delete(old)
            }
            Write::Update(old, values) => Written::Update(old, writer.update(old, values)),
            Write::Insert(values) => Written::Insert(writer.insert(values)),
        };
        events.push(leaf, written);
    });
    events
}

/// A row that history has not met, or that comes back, is told by its anchor.
fn record_by_key(reader: &Reader, table: &Table, statement: &Statement, difference: &Difference) {
    let Difference { row, version, .. } = *difference;
    let site = reader.last_of(table, row).and_then(|(_, site)| site);
    let old = difference.actual_image().map(|image| Seen {
        cells: image.bytes(),
        site: site.unwrap_or(Site::unknown(row)),
        anchor: site.is_none().then_some(Anchor { row, version }),
    });
    let new = difference.hypothetical.as_ref().map(|image| Seen {
        cells: image.bytes(),
        site: Site::unknown(row),
        anchor: old.is_none().then_some(Anchor {
            row,
            version: version + 1,
        }),
    });
    by_key::add(statement, table, [old, new], difference.is_real());
}

fn record(reader: &Reader, table: &Table, statement: &Statement, mut difference: Difference) {
    if !table.excluded.is_empty() {
        let actual = difference.actual.as_mut().map(|actual| &mut actual.image);
        for image in actual.into_iter().chain(&mut difference.hypothetical) {
            *image = image.without(&table.excluded);
        }
    }
    let difference = &difference;
    if table.key.is_some() {
        return record_by_key(reader, table, statement, difference);
    }
    let prov_value = new_stamp(difference);
    let new = difference.hypothetical.as_ref().map(|image| StoredVersion {
        cells: image.bytes(),
        prov_value: &prov_value,
    });
    let change = StoredChange {
        row: difference.row,
        version: difference.version + 1,
        old: difference.actual.as_ref().map(Version::stored),
        new,
    };
    buffer::add_change(statement, &change, difference.is_real());
}
