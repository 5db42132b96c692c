//! Removing history.

use super::inputs::{Inputs, LABEL_TABLE, RowLabels};
use super::undos::{self, Undone};
use super::{Header, Reader, Table, TableId, header, reader, shape};
use crate::pg::heap::Heap;
use crate::pg::{Lock, Snapshot, catalog, scratch, transaction};
use rustc_hash::{FxHashMap, FxHashSet};
use std::ffi::CStr;

/// Tables share headers, so only one transaction at a time removes history. Writers do not wait.
pub fn take_turn() {
    if let Some(tables) = catalog::internal_relation(c"tables") {
        Lock::ShareUpdateExclusive.take(tables);
    }
}

/// Drops the records of `table` before position `cutoff`, and makes the rows of that moment its inputs.
pub fn forget(reader: &Reader, table: &Table, cutoff: i64, mut progress: impl FnMut()) {
    let mut inputs = Inputs::load(table, &reader.snapshot);
    let mut labels = RowLabels::open(&reader.snapshot, Lock::RowExclusive);
    let mut deleted_inputs = FxHashMap::<u64, i64>::default();
    let journal = Heap::open(reader::HEAP, Lock::RowExclusive);
    reader.each_record(table.id, |record, place| {
        let Some(place) = place.filter(|_| record.position < cutoff) else {
            return;
        };
        for change in record.body().changes() {
            // The versions between a row's first and last cancel out, in whatever order they come.
            let (old, new) = change.images(table);
            old.iter()
                .for_each(|old| inputs.checksum.add(table, change.row, old, -1));
            new.iter()
                .for_each(|new| inputs.checksum.add(table, change.row, new, 1));
            if old.is_some() != new.is_some()
                && table.first_rows.contains(&change.row)
                && labels.label_of(change.row).is_some()
            {
                *deleted_inputs.entry(change.row).or_default() +=
                    if old.is_some() { 1 } else { -1 };
            }
        }
        journal.delete(place);
        progress();
    });
    for (row, _) in deleted_inputs
        .into_iter()
        .filter(|(row, deletions)| *deletions > 0 && reader.history(table, *row, cutoff).is_empty())
    {
        labels.remove(row);
    }
    Inputs {
        since: cutoff,
        forgot: true,
        ..inputs
    }
    .store(table.id);
    remove_empty_transactions(None);
}

/// Drops all that is stored about a table. If the table itself is gone, transactions also stop
/// naming it, since nothing of their work is left to be out of reach.
pub fn remove_table(table: TableId, dropped: bool) {
    take_turn();
    let snapshot = Snapshot::latest();
    let owned: [(&'static CStr, i16); 6] = [
        (c"tables", 1),
        (c"columns", 1),
        (c"inputs", 1),
        (c"row_labels", LABEL_TABLE),
        (shape::HEAP, shape::TABLE),
        (reader::HEAP, reader::TABLE),
    ];
    for (name, column) in owned {
        let heap = Heap::open(name, Lock::RowExclusive);
        heap.relation.scan(&snapshot, |row| {
            if row.get(column).as_integer() == i64::from(table) {
                heap.delete(row.place());
            }
            true
        });
    }
    remove_empty_transactions(dropped.then_some(table));
}

fn remove_empty_transactions(dropped: Option<TableId>) {
    let snapshot = Snapshot::latest();
    let horizons: FxHashMap<TableId, i64> = Table::list()
        .iter()
        .filter_map(|table| Some((table.id, Inputs::find(table.id, &snapshot)?.since)))
        .collect();
    let mut undoers: FxHashSet<_> = Undone::load_all(&snapshot)
        .iter()
        .map(|undone| undone.by)
        .collect();
    let mut removed_undoers = FxHashSet::default();
    let heap = Heap::open(header::HEAP, Lock::RowExclusive);
    heap.relation.scan(&snapshot, |row| {
        let mut header = Header::read(row);
        if !header.tables.iter().any(|table| {
            horizons
                .get(table)
                .is_some_and(|since| header.position >= *since)
        }) {
            heap.delete(row.place());
            removed_undoers.extend(undoers.take(&header.part));
        } else if header.tables.iter().any(|table| Some(*table) == dropped) {
            heap.delete(row.place());
            header.tables.retain(|table| Some(*table) != dropped);
            scratch(|| heap.insert(&header.values(), transaction::writing_command()));
        }
        true
    });
    let heap = Heap::open(undos::HEAP, Lock::RowExclusive);
    heap.relation.scan(&snapshot, |row| {
        if removed_undoers.contains(&Undone::read(row).by) {
            heap.delete(row.place());
        }
        true
    });
}
