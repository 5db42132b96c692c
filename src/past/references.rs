//! Values of `regclass` and its like. History holds an object's name, which another may have taken.

use super::snapshot::HistorySnapshot;
use crate::history::{BEGINNING, Cell, Change, Image};
use crate::pg::backend::transaction::Xid;
use crate::pg::storage::reference::{Reference, Shape};
use crate::pg::{Value, scratch};
use crate::table::TrackedTable;
use crate::table::tracked::Field;
use rustc_hash::FxHashMap;
use std::cell::LazyCell;
use upprov_algebra::Var;

/// The references in one table's history.
pub struct References<'a> {
    past: &'a HistorySnapshot,
    tracked: &'a TrackedTable,
    columns: Vec<(usize, &'a Field, Shape)>,
    /// Emptied once the object has been reported.
    namers: FxHashMap<Reference, Vec<Xid>>,
}

impl<'a> References<'a> {
    pub fn new(past: &'a HistorySnapshot, tracked: &'a TrackedTable) -> Self {
        let describe = |(column, field): (usize, &'a Field)| {
            Some((column, field, Shape::of(field.attribute.type_oid)?))
        };
        Self {
            past,
            tracked,
            columns: tracked.live_fields().filter_map(describe).collect(),
            namers: FxHashMap::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.columns.is_empty()
    }

    /// Reports each object that may have got its name after history recorded that name.
    pub fn check(&mut self, row: u64, image: &Image, mut report: impl FnMut(String)) {
        for (column, field, shape) in &self.columns {
            let (cell, mut references) = (image.cell(*column), Vec::new());
            scratch(|memory| {
                shape.each(cell.decode(memory, &field.codec), &mut |found| {
                    references.push(found)
                })
            });
            let recorder = LazyCell::new(|| recorder(self.past, self.tracked, row, *column, cell));
            let is_late =
                |namer: &Xid| recorder.is_some_and(|recorder| !precedes(*namer, recorder));
            for reference in references {
                let namers = self
                    .namers
                    .entry(reference)
                    .or_insert_with(|| reference.namers());
                if namers.iter().any(is_late) {
                    namers.clear();
                    report(describe(row, &field.attribute.name, reference));
                }
            }
        }
    }
}

/// The transaction that first replaced this value of the row, or else first changed the row.
fn recorder(
    past: &HistorySnapshot,
    tracked: &TrackedTable,
    row: u64,
    column: usize,
    cell: Cell,
) -> Option<Xid> {
    let changes = past.reader.history(&tracked.table, row, BEGINNING);
    let held_it = |change: &&Change| {
        change
            .old_image()
            .is_some_and(|old| old.cell(column) == cell)
    };
    let change = changes.iter().find(held_it).or(changes.first())?;
    past.reader.writer_at(change.order.position)
}

/// Transaction IDs wrap around.
fn precedes(a: Xid, b: Xid) -> bool {
    (u32::from(a).wrapping_sub(b.into()) as i32) < 0
}

fn describe(row: u64, column: &str, reference: Reference) -> String {
    let name = scratch(|_| Value::oid(reference.object).print(reference.type_oid));
    format!(
        "column \"{column}\" of {} would name {}, which was created, renamed or altered after \
         history recorded that name, and so may be another object",
        Var::Row(row).name(),
        name.unwrap_or_default()
    )
}
