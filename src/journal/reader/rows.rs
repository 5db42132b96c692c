//! The history of one row.

use super::{Reader, Record};
use crate::journal::enclosure::Locator;
use crate::journal::record::{StoredChange, block_key};
use crate::journal::{Change, Image, Order, Table, TableId, Version};
use rustc_hash::FxHashMap;

/// The records of a block of rows, and where each row's changes are among them.
#[derive(Default)]
pub struct Block {
    key: Option<(i64, i64)>,
    changes: FxHashMap<u64, Vec<Loose>>,
}

/// A change, by its place in its record.
#[derive(Clone)]
struct Loose {
    record: Record,
    offset: usize,
}

impl Reader {
    fn loose_changes(&self, row: u64, from: i64) -> Vec<Loose> {
        let loosen = |record: Record| {
            let offsets: Vec<(u64, usize)> = record
                .body()
                .changes_with_offsets()
                .map(|(offset, change)| (change.row, offset))
                .collect();
            offsets.into_iter().map(move |(row, offset)| {
                (
                    row,
                    Loose {
                        record: record.clone(),
                        offset,
                    },
                )
            })
        };
        let mut block = self.block.borrow_mut();
        if block.key != Some((block_key(row), from)) {
            *block = Block::default();
            for (row, change) in self
                .located(Locator::Row(block_key(row)), from)
                .into_iter()
                .flat_map(loosen)
            {
                block.changes.entry(row).or_default().push(change);
            }
            block.key = Some((block_key(row), from));
        }
        let alone = self
            .located(Locator::Row(row as i64), from)
            .into_iter()
            .flat_map(loosen)
            .map(|(_, change)| change);
        alone
            .chain(block.changes.get(&row).into_iter().flatten().cloned())
            .collect()
    }

    /// The table of a row that has history.
    pub fn table_of(&self, row: u64) -> Option<TableId> {
        self.loose_changes(row, i64::MIN)
            .first()
            .map(|change| change.record.table)
    }

    /// A row's changes from position `from` on, in order. Asking for rows in the order of their
    /// numbers reads each record once.
    pub fn history(&self, table: &Table, row: u64, from: i64) -> Vec<Change> {
        let found = self.loose_changes(row, from);
        let mut changes: Vec<Change> = found
            .iter()
            .filter(|loose| loose.record.table == table.id)
            .map(|loose| loose.to_change(table))
            .collect();
        changes.sort_by_key(|change| (change.version, change.old.is_none()));
        // A row that moves to another partition is deleted and inserted.
        changes.dedup_by(|inserted, deleted| {
            let moved = inserted.version == deleted.version
                && inserted.old.is_none()
                && deleted.new.is_none();
            if moved {
                deleted.new = inserted.new.take();
            }
            moved
        });
        if table.has_dropped_columns() {
            carry_dropped_columns(&mut changes);
        }
        changes
    }
}

impl Loose {
    fn to_change(&self, table: &Table) -> Change {
        let body = self.record.body();
        let stored: StoredChange = body.change_at(self.offset);
        let (old, new) = stored.images(table);
        let (old_stamp, new_stamp) = stored.stamps();
        let version = |(image, stamp)| Version { image, stamp };
        Change {
            order: Order {
                position: self.record.position,
                statement: body.statement,
            },
            part: body.part,
            shape: body.shape,
            version: stored.version,
            old: old.zip(old_stamp).map(version),
            new: new.zip(new_stamp).map(version),
        }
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
            version.image = last.patched(version.image.bytes());
        }
        last = Some(version.image.clone());
    }
}
