//! The history of one row.

use super::fetched::{Loose, Record, loosen};

use crate::history::filing;
use crate::history::inline_records::Locator;
use crate::history::record::{StoredChange, block_key};
use crate::history::{BEGINNING, Cell, Change, Image, Reader, Table, TableId};

impl Reader {
    fn each_change(&self, row: u64, from: i64, visit: impl FnMut(&Loose)) {
        let mut block = self.block.borrow_mut();
        if block.key != Some((block_key(row), from)) {
            block.key = None;
            block.changes.clear();
            loosen(
                self.located(Locator::Row(block_key(row)), from),
                &mut block.changes,
            );
            block.changes.sort_by_key(|change| change.row);
            block.key = Some((block_key(row), from));
        }
        if !(block.never_alone.start..=block.never_alone.end).contains(&row) {
            block.never_alone = row..self.next_alone_in_journal(row);
        }
        let (locator, mut alone) = (Locator::Row(row as i64), Vec::new());
        if block.never_alone.contains(&row) {
            loosen(self.located_outside_journal(locator, from), &mut alone);
        } else {
            loosen(self.located(locator, from), &mut alone);
        }
        let shared = &block.changes[block.changes.partition_point(|change| change.row < row)..];
        let shared = shared.iter().take_while(|change| change.row == row);
        alone.iter().chain(shared).for_each(visit);
    }

    /// The table of a row that has history, or whose number tells.
    pub fn table_of(&self, row: u64) -> Option<TableId> {
        if filing::is_computed(row) {
            let list = || {
                Table::list()
                    .into_iter()
                    .map(|own| (own.first_rows, own.id))
                    .collect()
            };
            let mut ranges = self.ranges.get_or_init(list).iter();
            return ranges
                .find(|(rows, _)| rows.contains(&row))
                .map(|own| own.1);
        }
        let mut table = None;
        self.each_change(row, BEGINNING, |change| table = Some(change.record.table));
        table
    }

    /// The changes that are stored under a row's number or a slot, in no order.
    pub(super) fn filed_under(&self, table: &Table, number: u64, from: i64) -> Vec<Change> {
        let mut changes = Vec::new();
        self.each_change(number, from, |loose| {
            changes.extend((loose.record.table == table.id).then(|| loose.to_change(table)));
        });
        changes
    }

    /// The changes of one of `table`'s records, each with its row and the version that it makes.
    pub fn changes<'a>(
        &self,
        table: &Table,
        record: &'a Record,
    ) -> impl Iterator<Item = StoredChange<'a>> {
        let order = record.order();
        record.body().changes().map(move |mut change| {
            if table.key.is_some() {
                let anchor = self.anchor_made(table, order, &change);
                (change.row, change.version) = (anchor.row, anchor.version);
            }
            change
        })
    }

    /// A row's changes from position `from` on, in order. Asking for rows in the order of their
    /// numbers reads each record once.
    pub fn history(&self, table: &Table, row: u64, from: i64) -> Vec<Change> {
        let mut changes = self.outline(table, row, from);
        if !self.find_omitted(table, row, &mut changes) && from > BEGINNING {
            // An earlier record may hold what no later one does.
            changes = self.history(table, row, BEGINNING);
            changes.retain(|change| change.order.position >= from);
        } else if table.has_dropped_columns() {
            carry_dropped_columns(&mut changes);
        }
        changes
    }

    /// The same, with no more values than each record holds.
    pub fn outline(&self, table: &Table, row: u64, from: i64) -> Vec<Change> {
        let mut changes = match table.key {
            Some(_) => self.traced(table, row, from),
            None => self.filed_under(table, row, from),
        };
        changes.sort_by_key(|change| (change.version, change.old.is_none()));
        // A row that moves to another partition or slot is deleted and inserted.
        changes.dedup_by(|inserted, deleted| {
            let moved = inserted.version == deleted.version
                && inserted.old.is_none()
                && deleted.new.is_none();
            if moved {
                (deleted.new, deleted.excluded) = (inserted.new.take(), None);
            }
            moved
        });
        if !table.excluded.is_empty() {
            (changes.iter_mut()).for_each(|change| note_excluded(table, change));
        }
        changes
    }
}

/// Takes the marks of changed excluded columns out of an update's new version.
fn note_excluded(table: &Table, change: &mut Change) {
    let (Some(old), Some(new)) = (&change.old, &mut change.new) else {
        return;
    };
    let differing = old.image.differences(&new.image);
    let mut changed: Vec<usize> = differing.filter(|it| table.excluded.contains(it)).collect();
    if !changed.is_empty() {
        change.excluded = Some(changed.clone());
        changed.retain(|column| old.image.cell(*column) == Cell::Absent);
        new.image = new.image.without(&changed);
    }
}

/// Gives later versions the last value of each dropped column, so that dropping one does not look
/// like a change.
fn carry_dropped_columns(changes: &mut [Change]) {
    let mut last: Option<Image> = None;
    for version in changes
        .iter_mut()
        .flat_map(|change| change.old.iter_mut().chain(&mut change.new))
    {
        if let Some(last) = &last {
            let own = &version.image;
            let cells = own.cells().zip(last.cells()).enumerate();
            let cells = cells.map(|(column, cells)| match cells {
                (Cell::Absent, last) if !own.is_lost(column) => last,
                (own, _) => own,
            });
            version.image = Image::derived(&[own, last], cells);
        }
        last = Some(version.image.clone());
    }
}
