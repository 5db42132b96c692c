//! The columns whose values history does not keep: `upprov.exclusions`, which release 0.1.0 lacks.
//!
//! Such a column's cell is absent, like that of a dropped one. Only an update that changed it has
//! a NULL there in its new version.

use crate::pg::backend::transaction;
use crate::pg::storage::heap::Heap;
use crate::pg::{Lock, Snapshot, Value, catalog};
use std::ffi::CStr;

pub(super) const HEAP: &CStr = c"exclusions";
pub(super) const TABLE: i16 = 1;
const COLUMN: i16 = 2;

/// Each with its table. Sorted.
pub fn all() -> Vec<(i32, usize)> {
    let mut all = Vec::new();
    if catalog::internal_relation(HEAP).is_some() {
        let heap = Heap::open(HEAP, Lock::AccessShare);
        heap.relation.scan(&Snapshot::COMMITTED, |row| {
            let [table, column] = [TABLE, COLUMN].map(|at| row.get(at).as_integer());
            all.push((table as i32, column as usize));
            true
        });
    }
    all.sort_unstable();
    all
}

pub fn of(table: i32) -> Vec<usize> {
    let own = all().into_iter().filter(|(id, _)| *id == table);
    own.map(|(_, column)| column).collect()
}

/// Adds those that are new. The caller holds a lock that keeps everybody else from the table.
pub fn add(table: i32, columns: &[usize]) {
    let known = of(table);
    for column in columns.iter().filter(|column| !known.contains(column)) {
        let row = [Value::integer(table), Value::integer(*column as i32)];
        Heap::open(HEAP, Lock::RowExclusive).insert(&row, transaction::writing_command());
    }
}
