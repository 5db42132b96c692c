//! What the column `prov` would hold, for a table without it.

use super::snapshot::HistorySnapshot;
use crate::history::definition::Definition;
use crate::history::filing;
use crate::history::{BEGINNING, Image, Shape, StatementKind};
use crate::table::{TrackedTable, scan};
use upprov_algebra::{Anchor, prov_value};
use xxhash_rust::xxh3::xxh3_128;

/// The anchor, with the path that leads to it if the column would show one.
pub fn of_anchor(past: &HistorySnapshot, tracked: &TrackedTable, anchor: Anchor) -> Vec<u8> {
    let changes = past.reader.outline(&tracked.table, anchor.row, BEGINNING);
    let changes = changes
        .iter()
        .take_while(|own| own.version <= anchor.version);
    let (mut changes, mut value) = (changes.peekable(), Vec::new());
    let origin = match changes.next_if(|first| first.version == 0) {
        Some(insertion) => past.reader.variable(insertion.part),
        None => past.row_variable(anchor.row),
    };
    prov_value::first(&mut value, &origin, anchor.row);
    for (version, change) in (1..).zip(changes) {
        let is_undo = || {
            past.undos().iter().any(|undo| undo.by == change.part)
                && Shape::load(change.shape).command == StatementKind::Undo
        };
        if change.version != version || !prov_value::has_path(&value) || is_undo() {
            break;
        }
        let old = std::mem::take(&mut value);
        prov_value::next(&mut value, &old, &past.reader.variable(change.part));
    }
    if prov_value::anchor_of(&value) != Some(anchor) {
        value.clear();
        prov_value::bare(&mut value, anchor);
    }
    value
}

/// Expressions, found by the values of their rows.
#[derive(Default)]
pub struct ByValues {
    /// A digest of the row, and where its expression is. For `row#N @N.0` that is just the number.
    entries: Vec<([u64; 2], u64)>,
    expressions: Vec<Box<[u8]>>,
    is_sorted: bool,
}

fn digest(image: &Image) -> [u64; 2] {
    let digest = xxh3_128(image.bytes());
    [digest as u64, (digest >> 64) as u64]
}

fn of_input(row: u64) -> Vec<u8> {
    let mut value = Vec::new();
    prov_value::first(&mut value, &upprov_algebra::Var::Row(row), row);
    value
}

impl ByValues {
    /// Of all the rows that the table holds.
    pub fn of_table(past: &HistorySnapshot, tracked: &TrackedTable) -> Self {
        let mut all = Self::default();
        scan::each(tracked, past.snapshot(), |leaf, row| {
            if let Some(anchor) = leaf.anchor(&past.reader, row) {
                all.add(&leaf.image(row), of_anchor(past, tracked, anchor));
            }
        });
        all
    }

    pub fn add(&mut self, image: &Image, stored: Vec<u8>) {
        let row = prov_value::anchor_of(&stored).map(|anchor| anchor.row);
        let input = row.filter(|row| filing::is_computed(*row) && stored == of_input(*row));
        let place = input.unwrap_or_else(|| {
            self.expressions.push(stored.into());
            self.expressions.len() as u64 - 1
        });
        self.entries.push((digest(image), place));
        self.is_sorted = false;
    }

    /// That of the row with these values. Equal rows share what `merge` makes of theirs.
    pub fn find(
        &mut self,
        image: &Image,
        merge: impl FnOnce(Vec<Vec<u8>>) -> Vec<u8>,
    ) -> Option<Vec<u8>> {
        if !std::mem::replace(&mut self.is_sorted, true) {
            self.entries.sort_unstable();
        }
        let wanted = digest(image);
        let start = self.entries.partition_point(|own| own.0 < wanted);
        let end = self.entries.partition_point(|own| own.0 <= wanted);
        let equals = &mut self.entries[start..end];
        let read = |(_, place): &(_, u64)| match filing::is_computed(*place) {
            true => of_input(*place),
            false => self.expressions[*place as usize].to_vec(),
        };
        if equals.first()? == equals.last()? {
            return equals.first().map(read);
        }
        let merged = merge(equals.iter().map(read).collect());
        equals.fill((wanted, self.expressions.len() as u64));
        self.expressions.push(merged.clone().into());
        Some(merged)
    }
}
