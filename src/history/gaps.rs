//! When a table's triggers stopped or resumed recording: `upprov.gaps`, which release 0.1.0 lacks.

use super::{TableId, clock};
use crate::pg::backend::transaction;
use crate::pg::storage::heap::Heap;
use crate::pg::{Lock, Snapshot, Value, catalog};
use std::ffi::CStr;

pub(super) const HEAP: &CStr = c"gaps";

/// One end of a time in which writes could go unrecorded.
#[derive(Clone, Copy)]
pub struct Edge {
    pub position: i64,
    /// Whether a by-effect statement stands for those writes.
    pub is_in_history: bool,
}

pub fn add(table: TableId, is_in_history: bool) {
    if catalog::internal_relation(HEAP).is_some() {
        let row = [
            Value::integer(table),
            Value::integer(clock::next_position()),
            Value::integer(is_in_history),
        ];
        Heap::open(HEAP, Lock::RowExclusive).insert(&row, transaction::writing_command());
    }
}

pub fn latest(table: TableId) -> Option<Edge> {
    catalog::internal_relation(HEAP)?;
    let mut edges = Vec::new();
    let heap = Heap::open(HEAP, Lock::AccessShare);
    heap.relation.scan(&Snapshot::COMMITTED, |row| {
        if row.get(1).as_integer() == i64::from(table) {
            edges.push(Edge {
                position: row.get(2).as_integer(),
                is_in_history: row.get(3).is_true(),
            });
        }
        true
    });
    edges.into_iter().max_by_key(|edge| edge.position)
}
