//! Values of `regclass` and its like. History holds an object's name, which another may have taken.

use super::delta;
use crate::engine::archive::Archive;
use crate::engine::what_if::caveat::{Caveat, Caveats, Kind};
use crate::engine::what_if::outcome::Outcome;
use crate::journal::{BEGINNING, Cell, Change, Layout};
use crate::pg::reference::{Reference, Shape};
use crate::pg::transaction::Xid;
use crate::pg::{Value, scratch};
use rustc_hash::{FxHashMap, FxHashSet};

/// Adds a caveat for each object that may have got its name after history recorded that name.
pub fn check(archive: &Archive, outcome: &Outcome, caveats: &mut Caveats) {
    let layout = &outcome.layout;
    let (mut namers, mut reported) = (FxHashMap::default(), FxHashSet::default());
    for (column, field) in layout.live_fields() {
        let Some(shape) = Shape::of(field.attribute.type_oid) else {
            continue;
        };
        outcome.differences.each(|difference| {
            let Some(image) = difference
                .hypothetical
                .as_ref()
                .filter(|_| difference.is_real())
            else {
                return;
            };
            let (cell, mut references) = (image.cell(column), Vec::new());
            scratch(|| {
                shape.each(cell.decode(&field.codec), &mut |found| {
                    references.push(found)
                })
            });
            let recorder = std::cell::LazyCell::new(|| {
                recorder(archive, layout, difference.row, column, cell)
            });
            for reference in references {
                let namers = namers
                    .entry(reference)
                    .or_insert_with(|| reference.namers());
                let is_late =
                    |namer: &Xid| recorder.is_some_and(|recorder| !precedes(*namer, recorder));
                if namers.iter().any(is_late) && reported.insert(reference) {
                    caveats.add(caveat(
                        layout,
                        difference.row,
                        &field.attribute.name,
                        reference,
                    ));
                }
            }
        });
    }
}

/// The transaction that first replaced this value of the row, or else first changed the row.
fn recorder(
    archive: &Archive,
    layout: &Layout,
    row: u64,
    column: usize,
    cell: Cell,
) -> Option<Xid> {
    let changes = archive.reader.history(&layout.table, row, BEGINNING);
    let held_it = |change: &&Change| {
        change
            .old_image()
            .is_some_and(|old| old.cell(column) == cell)
    };
    let change = changes.iter().find(held_it).or(changes.first())?;
    archive.reader.writer_at(change.order.position)
}

/// Transaction IDs wrap around.
fn precedes(a: Xid, b: Xid) -> bool {
    (u32::from(a).wrapping_sub(b.into()) as i32) < 0
}

fn caveat(layout: &Layout, row: u64, column: &str, reference: Reference) -> Caveat {
    let name = scratch(|| Value::oid(reference.object).print(reference.type_oid));
    let detail = format!(
        "column \"{column}\" of {} would name {}, which was created, renamed or altered after \
         history recorded that name, and so may be another object",
        delta::row_name(row),
        name.unwrap_or_default()
    );
    Caveat::new(Kind::Incomplete, Some(layout.relation), None, detail)
}
