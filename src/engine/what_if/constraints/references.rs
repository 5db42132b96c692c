//! Values of `regclass` and its like. History holds an object's name, which another may have taken.

use super::delta;
use crate::engine::archive::Archive;
use crate::engine::what_if::caveat::{Caveat, Caveats, Kind};
use crate::engine::what_if::outcome::Outcome;
use crate::journal::layout::Field;
use crate::journal::{BEGINNING, Cell, Change, Image, Layout};
use crate::pg::reference::{Reference, Shape};
use crate::pg::transaction::Xid;
use crate::pg::{Value, scratch};
use rustc_hash::FxHashMap;
use std::cell::LazyCell;

pub fn check(archive: &Archive, outcome: &Outcome, caveats: &mut Caveats) {
    let mut references = References::new(archive, &outcome.layout);
    if references.columns.is_empty() {
        return;
    }
    outcome.differences.each(|difference| {
        if let Some(image) = difference
            .hypothetical
            .as_ref()
            .filter(|_| difference.is_real())
        {
            references.check(difference.row, image, caveats);
        }
    });
}

/// The references in one table's history.
pub struct References<'a> {
    archive: &'a Archive,
    layout: &'a Layout,
    columns: Vec<(usize, &'a Field, Shape)>,
    /// Emptied once the object has been reported.
    namers: FxHashMap<Reference, Vec<Xid>>,
}

impl<'a> References<'a> {
    pub fn new(archive: &'a Archive, layout: &'a Layout) -> Self {
        let describe = |(column, field): (usize, &'a Field)| {
            Some((column, field, Shape::of(field.attribute.type_oid)?))
        };
        Self {
            archive,
            layout,
            columns: layout.live_fields().filter_map(describe).collect(),
            namers: FxHashMap::default(),
        }
    }

    /// Adds a caveat for each object that may have got its name after history recorded that name.
    pub fn check(&mut self, row: u64, image: &Image, caveats: &mut Caveats) {
        for (column, field, shape) in &self.columns {
            let (cell, mut references) = (image.cell(*column), Vec::new());
            scratch(|memory| {
                shape.each(cell.decode(memory, &field.codec), &mut |found| {
                    references.push(found)
                })
            });
            let recorder =
                LazyCell::new(|| recorder(self.archive, self.layout, row, *column, cell));
            let is_late =
                |namer: &Xid| recorder.is_some_and(|recorder| !precedes(*namer, recorder));
            for reference in references {
                let namers = self
                    .namers
                    .entry(reference)
                    .or_insert_with(|| reference.namers());
                if namers.iter().any(is_late) {
                    namers.clear();
                    caveats.add(caveat(self.layout, row, &field.attribute.name, reference));
                }
            }
        }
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
    let name = scratch(|_| Value::oid(reference.object).print(reference.type_oid));
    let detail = format!(
        "column \"{column}\" of {} would name {}, which was created, renamed or altered after \
         history recorded that name, and so may be another object",
        delta::row_name(row),
        name.unwrap_or_default()
    );
    Caveat::new(Kind::Incomplete, Some(layout.relation), None, detail)
}
