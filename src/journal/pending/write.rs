//! Writing the current transaction's entries to history.

use super::{Entry, Pending};
use crate::journal::flow::NO_TABLE;
use crate::journal::record::{Draft, UNCOMMITTED};
use crate::journal::{Header, Layout, Table, TableId, clock, directory, header, overflow};
use crate::pg::heap::Heap;
use crate::pg::{Lock, Oid, Snapshot, catalog, scratch, transaction};
use std::cell::LazyCell;

/// Parts share a position, so finding a record in one of them reads them all.
const MOST_ENCLOSING_PARTS: usize = 8;

/// The transaction may have dropped or untracked a table after writing it.
pub fn is_still_tracked(table: TableId, relation: Oid) -> bool {
    if table == NO_TABLE {
        return catalog::internal_relation(c"tables").is_some();
    }
    match Layout::of(relation) {
        Some(layout) => layout.table.id == table,
        None => {
            catalog::internal_relation(c"tables").is_some()
                && Table::list().iter().any(|known| known.id == table)
        }
    }
}

/// Puts each record in its header if that is among `headers` and has room, or else in the journal.
fn write(entries: &mut [Entry], position: i64, headers: &mut [Header]) {
    let journal = LazyCell::new(|| Heap::open(overflow::HEAP, Lock::RowExclusive));
    for entry in entries {
        if !is_still_tracked(entry.heading.table, entry.heading.relation) {
            continue;
        }
        let (part, command) = (entry.heading.part, entry.heading.command);
        let mut header = headers.iter_mut().find(|header| header.part == part);
        entry.each_record(|record: &Draft| match &mut header {
            Some(header) if header.enclosure.has_room_for(record) => header.enclosure.add(record),
            _ => scratch(|memory| {
                journal.insert(&overflow::values(memory, part, position, record), command)
            }),
        });
    }
}

pub fn early(mut entries: Vec<Entry>) {
    write(&mut entries, UNCOMMITTED, &mut []);
}

pub fn at_commit(pending: &mut Pending, is_preparing: bool) {
    let mut tables = pending.tallies.iter().flat_map(|tally| &tally.tables);
    let has_notes = pending.tallies.iter().any(|tally| tally.has_notes);
    if !(tables.any(|(table, relation)| is_still_tracked(*table, *relation))
        || has_notes && is_still_tracked(NO_TABLE, Oid::INVALID))
    {
        return;
    }
    let _held_for_writing = Snapshot::active();
    let position = clock::next_position();
    let origins = std::mem::take(&mut pending.origins);
    let mut headers = pending.headers(origins, position);
    let enclosing = match &mut headers[..] {
        few if few.len() <= MOST_ENCLOSING_PARTS => few,
        _ => &mut [],
    };
    write(&mut pending.entries, position, enclosing);
    let transactions = Heap::open(header::HEAP, Lock::RowExclusive);
    for header in &headers {
        scratch(|memory| {
            transactions.insert(&header.values(memory), transaction::writing_command())
        });
    }
    directory::register(&transactions, &headers, is_preparing);
}
