//! Whether history came from a dump, and has arrived whole.
//!
//! `upprov.local_tables` lists the tables whose history was begun or continued in this database.
//! No dump holds it, and release 0.1.0 lacks it.

use super::inputs::Inputs;
use super::{Table, TableId};
use crate::pg::backend::transaction;
use crate::pg::catalog::{self, counter};
use crate::pg::storage::heap::Heap;
use crate::pg::{Lock, Oid, Snapshot, Value};
use std::ffi::CStr;

pub(super) const LOCAL: &CStr = c"local_tables";

/// What is empty while no table is tracked.
const PARTS: [&CStr; 7] = [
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
    let has_rows = |name| Heap::open(name, Lock::AccessShare).relation.has_rows();
    match Table::list().last() {
        Some(newest) => !has_arrived(newest.id),
        None => !has_rows(c"tables") && PARTS.into_iter().any(has_rows),
    }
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
