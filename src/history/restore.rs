//! Whether history came from a dump, and has arrived whole.
//!
//! `upprov.local_tables` lists the tables whose history was begun or continued in this database.
//! No dump holds it, and release 0.1.0 lacks it.

use super::flow::NO_TABLE;
use super::inputs::Inputs;
use super::{Table, TableId, definition, header, overflow};
use crate::pg::backend::transaction;
use crate::pg::catalog::{self, counter};
use crate::pg::storage::heap::Heap;
use crate::pg::{Lock, Oid, Snapshot, Value};
use std::ffi::CStr;

pub(super) const LOCAL: &CStr = c"local_tables";

/// What holds nothing but notes of no table while none is tracked.
const PARTS: [&CStr; 8] = [
    super::by_key::carried::HEAP,
    c"columns",
    c"inputs",
    c"row_labels",
    c"shapes",
    c"transactions",
    c"journal",
    c"undos",
];
const SERIALS: &CStr = c"last_serial";

/// False until `ALTER EXTENSION upprov UPDATE` has followed release 0.1.0.
pub fn is_supported() -> bool {
    catalog::internal_relation(LOCAL).is_some()
}

/// Whether the table's history is still just what a dump brought.
pub fn is_restored(table: TableId) -> bool {
    if !is_supported() {
        return false;
    }
    let mut is_local = false;
    let heap = Heap::open(LOCAL, Lock::AccessShare);
    heap.relation.scan(&Snapshot::COMMITTED, |row| {
        is_local = row.get(1).as_integer() == i64::from(table);
        !is_local
    });
    !is_local
}

pub fn mark_local(table: TableId) {
    if is_supported() {
        Heap::open(LOCAL, Lock::RowExclusive)
            .insert(&[Value::integer(table)], transaction::writing_command());
    }
}

/// Whether this database has written history of its own. If not, it writes none until this
/// transaction ends.
pub fn has_local_history() -> bool {
    Heap::open(LOCAL, Lock::Share).relation.has_rows()
}

/// Whether parts of a dump's history are here, and others that they need are not.
pub fn is_unfinished() -> bool {
    // Waits for the parts that are on their way in.
    Heap::open(LOCAL, Lock::RowExclusive);
    match Table::list().last() {
        Some(newest) => !has_arrived(newest.id),
        None => !concerns_a_table(c"tables") && PARTS.into_iter().any(concerns_a_table),
    }
}

/// Whether this part of history has a row that belongs to some table.
fn concerns_a_table(part: &'static CStr) -> bool {
    let (heap, mut found) = (Heap::open(part, Lock::AccessShare), false);
    heap.relation.scan(&Snapshot::COMMITTED, |row| {
        let names_a_table = |column| row.get(column).as_integer() != i64::from(NO_TABLE);
        found = if part == definition::HEAP {
            names_a_table(definition::TABLE)
        } else if part == overflow::HEAP {
            names_a_table(overflow::TABLE)
        } else {
            part != header::HEAP || !header::tables_of(row).is_empty()
        };
        !found
    });
    found
}

/// Whether the table's inputs are here, and the sequences, which a dump sets last.
pub fn has_arrived(table: TableId) -> bool {
    catalog::internal_relation(SERIALS).map_or(0, counter::last_value) >= i64::from(table)
        && Inputs::find(table, &Snapshot::COMMITTED).is_some()
}

/// The sequences that a dump sets.
pub fn sequences() -> impl Iterator<Item = Oid> {
    [c"last_row", c"last_transaction", SERIALS, c"last_position"]
        .into_iter()
        .filter_map(catalog::internal_relation)
}
