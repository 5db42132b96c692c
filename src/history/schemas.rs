//! The schemas whose new tables are tracked: `upprov.schemas`, which release 0.1.0 lacks.

use crate::pg::backend::transaction;
use crate::pg::storage::heap::Heap;
use crate::pg::{Lock, Snapshot, Value, catalog, scratch};
use std::ffi::CStr;

const HEAP: &CStr = c"schemas";

/// By name, which outlives a dump and an upgrade. Each with whether its tables get the column.
pub fn list() -> Vec<(String, bool)> {
    let mut all = Vec::new();
    if catalog::internal_relation(HEAP).is_some() {
        let heap = Heap::open(HEAP, Lock::AccessShare);
        heap.relation.scan(&Snapshot::COMMITTED, |row| {
            all.push((row.get(1).as_text(), row.get(2).is_true()));
            true
        });
    }
    all
}

/// Enters a schema, or with `None` takes it out.
pub fn set(schema: &str, adds_column: Option<bool>) {
    let (heap, _held_for_writing) = (
        Heap::open(HEAP, Lock::ShareUpdateExclusive),
        Snapshot::latest_committed(),
    );
    heap.relation.scan(&Snapshot::COMMITTED, |row| {
        if row.get(1).as_text() == schema {
            heap.delete(row.place());
        }
        true
    });
    if let Some(adds_column) = adds_column {
        scratch(|memory| {
            let row = [Value::text(memory, schema), Value::integer(adds_column)];
            heap.insert(&row, transaction::writing_command())
        });
    }
}
