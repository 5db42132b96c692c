//! What a schema change gave each row with history, where it cannot be computed again:
//! `upprov.fills`, which release 0.1.0 lacks.

use super::{Cell, TableId};
use crate::pg::backend::transaction;
use crate::pg::storage::heap::{Bound, Heap};
use crate::pg::{Lock, Snapshot, Value, catalog, scratch};
use std::ffi::CStr;
use xxhash_rust::xxh3::xxh3_64;

pub(super) const HEAP: &CStr = c"fills";
const ROW: i16 = 1;
pub(super) const TABLE: i16 = 2;
const COLUMN: i16 = 3;
const INPUTS: i16 = 4;
const VALUE: i16 = 5;

pub fn is_supported() -> bool {
    catalog::internal_relation(HEAP).is_some()
}

/// `inputs` are the cells that the value was made from.
pub fn add(table: TableId, row: u64, column: usize, inputs: &[u8], value: Cell) {
    scratch(|memory| {
        let value = match value {
            Cell::Bytes(bytes) => Value::bytes(memory, bytes),
            Cell::Null | Cell::Absent => Value::NULL,
        };
        let fill = [
            Value::integer(row as i64),
            Value::integer(table),
            Value::integer(column as i32),
            Value::integer(xxh3_64(inputs) as i64),
            value,
        ];
        Heap::open(HEAP, Lock::RowExclusive).insert(&fill, transaction::writing_command());
    });
}

pub(super) fn find(
    table: TableId,
    row: u64,
    column: usize,
    inputs: &[u8],
) -> Option<Option<Vec<u8>>> {
    let wanted = [
        (TABLE, i64::from(table)),
        (COLUMN, column as i64),
        (INPUTS, xxh3_64(inputs) as i64),
    ];
    let mut found = None;
    scratch(|_| {
        let mut cursor = Heap::open(HEAP, Lock::AccessShare).cursor(&[ROW], &Snapshot::COMMITTED);
        cursor.each([Bound::Equal(row as i64)], |fill| {
            if (wanted.iter()).all(|(at, value)| fill.get(*at).as_integer() == *value) {
                found = Some(fill.get(VALUE).present().map(Value::as_bytes));
            }
        });
    });
    found
}

/// Removes those of which `is_obsolete` holds, given their table and row.
pub(super) fn remove(is_obsolete: impl Fn(TableId, u64) -> bool) {
    if is_supported() {
        let heap = Heap::open(HEAP, Lock::RowExclusive);
        heap.relation.scan(&Snapshot::COMMITTED, |fill| {
            let (table, row) = (fill.get(TABLE).as_integer(), fill.get(ROW).as_integer());
            if is_obsolete(table as TableId, row as u64) {
                heap.delete(fill.place());
            }
            true
        });
    }
}
