//! Writing the current transaction's entries to the journal.

use super::{Draft, Entry, Pending};
use crate::journal::header::{self, Locator};
use crate::journal::record::UNCOMMITTED;
use crate::journal::{Layout, TableId, clock, reader};
use crate::pg::heap::Heap;
use crate::pg::{Lock, Oid, Snapshot, Value, catalog, scratch, transaction};

/// The transaction may have dropped or untracked a table after writing it.
fn is_still_tracked(table: TableId, relation: Oid) -> bool {
    match Layout::of(relation) {
        Some(layout) => layout.table.id == table,
        None => {
            catalog::internal_relation(c"tables").is_some()
                && crate::journal::Table::list()
                    .iter()
                    .any(|known| known.id == table)
        }
    }
}

fn write(entries: Vec<Entry>, position: i64, mut located: impl FnMut(u32, Locator)) {
    let journal = Heap::open(reader::HEAP, Lock::RowExclusive);
    for mut entry in entries
        .into_iter()
        .filter(|entry| is_still_tracked(entry.statement.table, entry.statement.relation))
    {
        let (part, table, command) = (
            entry.statement.part,
            entry.statement.table,
            entry.statement.command,
        );
        entry.each_record(|Draft { key, row_key, body }| {
            let early = (position == UNCOMMITTED).then_some(part.transaction);
            let [key_value, row_value, early] =
                [key, row_key, early].map(|number| Value::optional(number, Value::integer));
            scratch(|| {
                journal.insert(
                    &[
                        Value::integer(position),
                        key_value,
                        row_value,
                        early,
                        Value::integer(table),
                        Value::bytes(body),
                    ],
                    command,
                )
            });
            located(
                part.number,
                row_key.map_or(Locator::Key(key.unwrap_or_default()), Locator::Row),
            );
        });
    }
}

pub fn early(entries: Vec<Entry>) {
    scratch(|| write(entries, UNCOMMITTED, |_, _| {}));
}

pub fn at_commit(mut pending: Pending) {
    if !pending
        .tallies
        .iter()
        .flat_map(|tally| &tally.tables)
        .any(|(table, relation)| is_still_tracked(*table, *relation))
    {
        return;
    }
    let _held_for_writing = Snapshot::active();
    let position = clock::next_position();
    let mut locators = Vec::new();
    scratch(|| {
        write(
            std::mem::take(&mut pending.entries),
            position,
            |part, locator| locators.push((part, locator)),
        )
    });
    locators.sort_unstable();
    locators.dedup();
    scratch(|| {
        let heap = Heap::open(header::HEAP, Lock::RowExclusive);
        for mut header in pending.headers(position) {
            let own = &locators[locators.partition_point(|(part, _)| *part < header.part.number)..];
            header.locators = header::put_locators(
                own.iter()
                    .take_while(|(part, _)| *part == header.part.number)
                    .map(|(_, locator)| *locator),
            );
            scratch(|| heap.insert(&header.values(), transaction::writing_command()));
        }
    });
}
