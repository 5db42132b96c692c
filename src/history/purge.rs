//! Removing history.

use super::by_key::carried;
use super::definition::{self, Definition};
use super::flow::{Flow, NO_TABLE, Sink, Source, Untracked};
use super::inputs::{Inputs, LABEL_TABLE, RowLabels};
use super::undos::{self, Undone};
use super::{
    BEGINNING, Header, Reader, Shape, Table, TableId, clock, directory, exclusions, fills, gaps,
    header, key, overflow, restore,
};
use crate::pg::backend::transaction;
use crate::pg::storage::heap::{Bound, Heap};
use crate::pg::{Error, Lock, Snapshot, State, catalog, scratch};
use rustc_hash::{FxHashMap, FxHashSet};
use std::ffi::CStr;
use std::rc::Rc;

/// Bounds memory, at the cost of a pass over the directory for each so many transactions.
const MOST_VACATED: usize = 4 << 20;

/// A table of history, and the column that says which tracked table a row belongs to.
type Owned = (&'static CStr, i16);

/// What even a table that was never written has.
const DESCRIPTIONS: [Owned; 7] = [
    (exclusions::HEAP, exclusions::TABLE),
    (gaps::HEAP, 1),
    (restore::LOCAL, 1),
    (c"tables", 1),
    (c"columns", 1),
    (c"inputs", 1),
    (c"row_labels", LABEL_TABLE),
];

const RECORDS: [Owned; 4] = [
    (carried::HEAP, carried::TABLE),
    (fills::HEAP, fills::TABLE),
    (definition::HEAP, definition::TABLE),
    (overflow::HEAP, overflow::TABLE),
];

/// Tables share headers, so only one transaction at a time removes history. Writers do not wait.
pub fn take_turn() {
    if let Some(tables) = catalog::internal_relation(c"tables") {
        Lock::ShareUpdateExclusive.take(tables);
        refuse_after_unseen_removal();
    }
}

fn refuse_to_serialize() -> ! {
    Error::new(
        State::ERRCODE_T_R_SERIALIZATION_FAILURE,
        "could not serialize access due to a concurrent change to history",
    )
    .hint("Retry the transaction, or remove history under READ COMMITTED.")
    .raise()
}

/// A kept snapshot would see history with this removal, but without an earlier one that it builds
/// on. Every removal deletes a row of `inputs`.
fn refuse_after_unseen_removal() {
    let Some(kept) = Snapshot::kept() else {
        return;
    };
    let inputs = Heap::open(c"inputs", Lock::AccessShare);
    let writers = |snapshot| {
        let mut writers = Vec::new();
        inputs.relation.scan_unserialized(snapshot, |row| {
            writers.push((row.get(1).as_integer(), row.writer()));
        });
        writers
    };
    let (then, now) = (writers(&kept), writers(&Snapshot::COMMITTED));
    if then.iter().any(|row| !now.contains(row)) {
        refuse_to_serialize();
    }
}

/// Drops the records of `tables` before position `cutoff`, and makes the rows of that moment their inputs.
pub fn forget<'a>(
    reader: &Reader,
    tables: impl Iterator<Item = &'a Table>,
    cutoff: i64,
    mut progress: impl FnMut(),
) {
    let with_inputs = |table: &'a Table| (table.id, (table, Inputs::load(table, &reader.snapshot)));
    let mut tables: FxHashMap<TableId, (&Table, Inputs)> = tables.map(with_inputs).collect();
    let ids: FxHashSet<TableId> = tables.keys().copied().collect();
    let mut labels = RowLabels::open(&reader.snapshot, Lock::RowExclusive);
    let (mut deleted_inputs, mut unconverted) = (FxHashMap::default(), FxHashSet::default());
    let journal = Heap::open(overflow::HEAP, Lock::RowExclusive);
    for (table, _) in tables.values().filter(|(table, _)| table.key.is_some()) {
        reader.carry_over(table, cutoff);
    }
    reader.each_record_among(&|table| ids.contains(&table), |record, place| {
        let (table, inputs) = tables
            .get_mut(&record.table)
            .expect("one of those asked for");
        if record.position >= cutoff {
            let first = record.body().changes().next();
            if first.is_some_and(|it| it.width() < table.converted_width()) {
                unconverted.extend(reader.changes(table, record).map(|it| (table.id, it.row)));
            }
            return;
        }
        for change in reader.changes(table, record) {
            inputs.checksum.add_change(table, &change, 1);
            if change.old.is_some() != change.new.is_some()
                && table.first_rows.contains(&change.row)
                && labels.label_of(change.row).is_some()
            {
                *deleted_inputs
                    .entry((table.id, change.row))
                    .or_insert(0_i64) += if change.old.is_some() { 1 } else { -1 };
            }
        }
        if let Some(place) = place {
            journal.delete(place);
        }
        progress();
    });
    for ((table, row), deletions) in deleted_inputs {
        if deletions > 0 && reader.outline(tables[&table].0, row, cutoff).is_empty() {
            labels.remove(row);
        }
    }
    for (id, (_, inputs)) in tables {
        Inputs {
            since: cutoff,
            forgot: true,
            ..inputs
        }
        .store(id);
    }
    fills::remove(|table, row| ids.contains(&table) && !unconverted.contains(&(table, row)));
    trim_headers(
        &reader.snapshot,
        &|table| ids.contains(&table),
        cutoff,
        false,
    );
    remove_unfiled_notes();
}

/// Drops all that is stored about a table. If the table itself is gone, transactions also stop
/// naming it, since nothing of their work is left to be out of reach.
pub fn remove_table(table: &Table, dropped: bool) {
    take_turn();
    let flows = outliving_flows(table, dropped);
    remove(table.id, dropped);
    sweep();
    keep_flows(flows);
}

/// The same for a migration, which must neither wait for another removal nor fail on one. The
/// history is then left to the next.
pub fn let_go(table: &Table, dropped: bool) {
    // Release 0.1.0's tables have no way to hold a history without its table.
    let Some(tables) = catalog::internal_relation(c"tables").filter(|_| restore::is_supported())
    else {
        return remove_table(table, dropped);
    };
    let is_unused = !definition::exists_for(table.id);
    let remove_at_once = || {
        Lock::ShareUpdateExclusive.take_at_once(tables);
        directory::take_turn_at_once();
        remove_table(table, dropped)
    };
    let needs_turn = !is_unused || !Table::left_out().is_empty() || Table::list().len() == 1;
    if needs_turn && transaction::unless_contended(remove_at_once).is_some() {
        return;
    }
    let flows = outliving_flows(table, dropped);
    if is_unused {
        remove_rows(table.id, &DESCRIPTIONS);
    } else {
        let _held_for_writing = Snapshot::latest();
        table.clone().abandon(dropped);
    }
    keep_flows(flows);
}

/// Removes the history of the tables that are left out, if there are any. The caller has its turn.
pub fn remove_left_out() {
    if !Table::left_out().is_empty() {
        sweep();
    }
}

/// Nobody can name a table that is left out, so its history goes when any other does.
fn sweep() {
    for table in Table::left_out() {
        remove(table.id, table.was_dropped());
    }
    remove_unfiled_notes();
    if Table::list().is_empty() {
        remove_rows(NO_TABLE, &RECORDS);
        Heap::open(definition::HEAP, Lock::RowExclusive)
            .relation
            .invalidate();
    }
}

fn keep_flows(flows: Vec<Flow>) {
    if !flows.is_empty() && !Table::list().is_empty() {
        let _held_for_writing = Snapshot::latest();
        let until = Some(clock::next_position());
        for flow in flows {
            definition::id_of(NO_TABLE, &Flow { until, ..flow });
        }
    }
}

/// The ways by which a difference may have come out of the table, or passed it on the way to another.
fn outliving_flows(table: &Table, dropped: bool) -> Vec<Flow> {
    let (_held_for_reading, id) = (Snapshot::latest(), table.id);
    let mut flows: Vec<Flow> = Flow::all_of(id).into_iter().map(|(_, flow)| flow).collect();
    flows.retain(|flow| {
        flow.source != Source::Transaction && !matches!(flow.sink, Sink::Own | Sink::Transaction)
    });
    let reads = Reader::new(Snapshot::COMMITTED).with_key(key::of_reads(id), BEGINNING);
    if !reads.is_empty() {
        flows.push(Flow::new(Source::Unknown, Sink::Removed(id)));
    }
    if !dropped && !Shape::all_of(id).is_empty() {
        let sink = Sink::Untracked(Untracked::of(table.relation));
        flows.push(Flow::new(Source::Table { id, columns: None }, sink));
    }
    flows
}

/// The notes of commands that wrote no tracked table go once no table's history reaches back to them.
fn remove_unfiled_notes() {
    if Flow::all_of(NO_TABLE).is_empty() {
        return;
    }
    let (_held_for_writing, snapshot) = (Snapshot::latest(), Snapshot::COMMITTED);
    let starts = Inputs::all(&snapshot)
        .into_values()
        .map(|inputs| inputs.since);
    let cutoff = starts.min().unwrap_or(i64::MAX);
    let journal = Heap::open(overflow::HEAP, Lock::RowExclusive);
    Reader::new(snapshot.clone()).each_record_in_journal(
        &|table| table == NO_TABLE,
        |record, place| {
            if record.position < cutoff {
                journal.delete(place);
            }
        },
    );
    trim_headers(&snapshot, &|table| table == NO_TABLE, cutoff, false);
}

fn remove(table: TableId, dropped: bool) {
    remove_rows(table, &DESCRIPTIONS);
    remove_rows(table, &RECORDS);
    trim_headers(&Snapshot::COMMITTED, &|own| own == table, i64::MAX, dropped);
}

fn remove_rows(table: TableId, owned: &[Owned]) {
    let (_held_for_writing, snapshot) = (Snapshot::latest(), Snapshot::COMMITTED);
    let exists = |(name, _): &(&CStr, i16)| catalog::internal_relation(name).is_some();
    for (name, column) in owned.iter().copied().filter(exists) {
        let heap = Heap::open(name, Lock::RowExclusive);
        heap.relation.scan(&snapshot, |row| {
            if row.get(column).as_integer() == i64::from(table) {
                heap.delete(row.place());
            }
            true
        });
    }
}

/// Drops the records of the `trimmed` tables that headers before `cutoff` hold inline, and then the headers that have
/// no history left. `seen` is the snapshot under which their other records were dropped.
fn trim_headers(seen: &Snapshot, trimmed: &dyn Fn(TableId) -> bool, cutoff: i64, dropped: bool) {
    let (_held_for_writing, snapshot) = (Snapshot::latest(), Snapshot::COMMITTED);
    let horizons: FxHashMap<TableId, i64> = Table::list()
        .iter()
        .filter_map(|table| Some((table.id, Inputs::find(table.id, &snapshot)?.since)))
        .collect();
    // A transaction that was still open when a table was forgotten keeps its records of that table.
    let mut journal =
        Heap::open(overflow::HEAP, Lock::AccessShare).cursor(&[overflow::TRANSACTION], &snapshot);
    let mut has_history = |header: &Header| {
        let reaches = |table| {
            horizons
                .get(table)
                .is_some_and(|since| header.position >= *since)
        };
        let mut has_history =
            header.tables.iter().any(reaches) || !header.inline_records.records.is_empty();
        if !has_history {
            journal.forwards_while([Bound::Equal(header.part.transaction)], |row| {
                has_history = overflow::part_of(row) == header.part;
                !has_history
            });
        }
        has_history
    };
    let mut undoers: FxHashSet<_> = Undone::load_all(&snapshot)
        .iter()
        .map(|undone| undone.by)
        .collect();
    let (mut removed_undoers, mut vacated) = (FxHashSet::default(), Vec::new());
    let heap = Heap::open(header::HEAP, Lock::RowExclusive);
    heap.relation.scan(seen, |row| {
        let position = row.get(header::POSITION).as_integer();
        if position >= cutoff
            || !trimmed(NO_TABLE) && !header::tables_of(row).into_iter().any(trimmed)
        {
            return true;
        }
        let mut header = Header::read(row);
        let rest = header.inline_records.without(trimmed);
        let is_changed = dropped || rest.is_some();
        header.inline_records = rest.unwrap_or(header.inline_records);
        header.tables.retain(|own| !dropped || !trimmed(*own));
        if !has_history(&header) {
            heap.delete(row.place());
            removed_undoers.extend(undoers.take(&header.part));
            vacated.push(position);
        } else if is_changed {
            // The copy would be seen by a snapshot that does not see its transaction's other work.
            if transaction::predates(row.writer()) {
                refuse_to_serialize();
            }
            heap.delete(row.place());
            scratch(|memory| heap.insert(&header.values(memory), transaction::writing_command()));
        }
        if vacated.len() == MOST_VACATED {
            prune_directory(&heap, std::mem::take(&mut vacated));
        }
        true
    });
    if horizons.is_empty() {
        directory::prune(None);
    } else {
        prune_directory(&heap, vacated);
    }
    let heap = Heap::open(undos::HEAP, Lock::RowExclusive);
    heap.relation.scan(&snapshot, |row| {
        if removed_undoers.contains(&Undone::read(row).by) {
            heap.delete(row.place());
        }
        true
    });
}

/// Headers have been removed at the `vacated` positions, where others may remain.
fn prune_directory(headers: &Rc<Heap>, mut vacated: Vec<i64>) {
    vacated.sort_unstable();
    vacated.dedup();
    let mut cursor = headers.cursor(&[header::POSITION], &Snapshot::COMMITTED);
    vacated.retain(|position| cursor.first([Bound::Equal(*position)], |_| ()).is_none());
    directory::prune(Some(&vacated));
}
