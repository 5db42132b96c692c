//! Writing the current transaction's entries to history.

use super::entry::Entry;
use crate::history::inline_records::RawRecord;
use crate::history::membership::is_still_tracked;
use crate::history::record::UNCOMMITTED;
use crate::history::{Header, clock, directory, header, overflow};
use crate::pg::backend::transaction;
use crate::pg::storage::heap::Heap;
use crate::pg::{Lock, Snapshot, scratch};
use std::cell::LazyCell;

/// Parts share a position, so finding a record in one of them reads them all.
const MOST_INLINE_PARTS: usize = 8;

/// Puts each record in its header if that is among `headers` and has room, or else in the journal.
fn write(entries: &mut [Entry], position: i64, headers: &mut [Header]) {
    let journal = LazyCell::new(|| Heap::open(overflow::HEAP, Lock::RowExclusive));
    for entry in entries {
        if !is_still_tracked(entry.heading.table, entry.heading.relation) {
            continue;
        }
        let (part, command) = (entry.heading.part, entry.heading.command);
        let mut header = headers.iter_mut().find(|header| header.part == part);
        entry.each_record(|record: &RawRecord| match &mut header {
            Some(header) if header.inline_records.has_room_for(record) => {
                header.inline_records.add(record)
            }
            _ => scratch(|memory| {
                journal.insert(&overflow::values(memory, part, position, record), command)
            }),
        });
    }
}

pub fn early(mut entries: Vec<Entry>) {
    write(&mut entries, UNCOMMITTED, &mut []);
}

/// `headers` makes them for the transaction's position.
pub fn at_commit(
    entries: &mut [Entry],
    headers: impl FnOnce(i64) -> Vec<Header>,
    is_preparing: bool,
) {
    let _held_for_writing = Snapshot::active();
    let position = clock::next_position();
    let mut headers = headers(position);
    let with_room = match &mut headers[..] {
        few if few.len() <= MOST_INLINE_PARTS => few,
        _ => &mut [],
    };
    write(entries, position, with_room);
    let transactions = Heap::open(header::HEAP, Lock::RowExclusive);
    for header in &headers {
        scratch(|memory| {
            transactions.insert(&header.values(memory), transaction::writing_command())
        });
    }
    directory::register(&transactions, &headers, is_preparing);
}
