//! The rows that a tracked table holds now.

use super::TrackedTable;
use super::identity::Identity;
use crate::history::{Reader, Version};
use crate::pg::storage::search::Conditions;
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Error, Lock, Relation, Snapshot, State, catalog};
use std::cmp::Ordering;
use std::rc::Rc;

/// The table itself, or its partitions that hold rows.
pub fn leaves(tracked: &TrackedTable, lock: Lock) -> Vec<(Relation, TrackedTable)> {
    let open = |oid| Relation::open(oid, Lock::AlreadyHeld);
    let describe = |relation: Relation| {
        let own = TrackedTable::new(Rc::clone(&tracked.table), &relation);
        (relation, own)
    };
    catalog::family(tracked.relation, lock)
        .into_iter()
        .map(open)
        .filter(Relation::holds_rows)
        .map(describe)
        .collect()
}

/// Shows `visit` every row, with the partition that holds it.
pub fn each(
    tracked: &TrackedTable,
    snapshot: &Snapshot,
    mut visit: impl FnMut(&TrackedTable, &Tuple),
) {
    for (relation, leaf) in leaves(tracked, Lock::AccessShare) {
        relation.scan(snapshot, |row| {
            visit(&leaf, row);
            true
        });
    }
}

/// The same and in the same order, but it may skip the rows that do not meet `wanted`.
pub fn each_wanted(
    tracked: &TrackedTable,
    snapshot: &Snapshot,
    wanted: Option<Conditions>,
    mut visit: impl FnMut(&TrackedTable, &Tuple),
) {
    let Some(wanted) = wanted else {
        return each(tracked, snapshot, visit);
    };
    let leaves = leaves(tracked, Lock::AccessShare);
    let Some(found) = wanted.search(tracked.relation, snapshot) else {
        return each(tracked, snapshot, visit);
    };
    for (relation, leaf) in leaves {
        relation.fetch(&found, snapshot, |row| visit(&leaf, row));
    }
}

pub fn find(tracked: &TrackedTable, reader: &Reader, row: u64) -> Option<Version> {
    let mut found = None;
    each_of(tracked, reader, &[row], |_, version| found = Some(version));
    found
}

/// Shows `visit` those of the sorted `rows` that exist.
pub fn each_of(
    tracked: &TrackedTable,
    reader: &Reader,
    rows: &[u64],
    mut visit: impl FnMut(u64, Version),
) {
    const FEW: usize = 100;
    let mut missing = rows.to_vec();
    rows.iter()
        .for_each(|row| tracked.look_out_for(reader, *row));
    if tracked.identity.is_some() && rows.len() <= FEW {
        for (relation, leaf) in leaves(tracked, Lock::AccessShare) {
            missing.retain(|row| {
                (leaf.identity)
                    .and_then(|identity| bisect(&relation, (&leaf, identity), reader, *row))
                    .map(|found| visit(*row, found))
                    .is_none()
            });
        }
    }
    if !missing.is_empty() {
        each(tracked, &reader.snapshot, |leaf, tuple| {
            if let Some(anchor) = leaf
                .known_anchor(reader, tuple)
                .filter(|anchor| missing.binary_search(&anchor.row).is_ok())
            {
                visit(anchor.row, leaf.version(reader, tuple));
            }
        });
    }
    if let Some(row) = rows.iter().find(|row| reader.is_contested(**row)) {
        let message = format!(
            "row#{row} could be either of two rows of table \"{}\"",
            tracked.table.name()
        );
        Error::new(State::ERRCODE_AMBIGUOUS_PARAMETER, message)
            .detail("Their keys hash alike, and neither has changed yet.")
            .hint("Update that row to its own values, and take its name from prov() again.")
            .raise();
    }
}

/// Tracking numbers rows in the order in which they lie, and one that never changed tends to stay
/// where it was. A miss proves nothing.
fn bisect(
    relation: &Relation,
    (leaf, identity): (&TrackedTable, Identity),
    reader: &Reader,
    row: u64,
) -> Option<Version> {
    let mut blocks = 0..relation.blocks();
    while !blocks.is_empty() {
        let middle = blocks.start + blocks.len() as u32 / 2;
        let (mut found, mut side) = (None, Ordering::Less);
        relation.scan_blocks(&reader.snapshot, Some(middle), |tuple| {
            match identity.anchor(tuple) {
                Some(anchor) if anchor.row == row => found = Some(leaf.version(reader, tuple)),
                Some(anchor)
                    if anchor.version == 0 && leaf.table.first_rows.contains(&anchor.row) =>
                {
                    side = row.cmp(&anchor.row)
                }
                _ => {}
            }
            found.is_none()
        });
        if found.is_some() {
            return found;
        }
        blocks = if side == Ordering::Less {
            blocks.start..middle
        } else {
            middle + 1..blocks.end
        };
    }
    None
}
