//! Whether a table that a transaction wrote is still tracked when its records are written.

use super::flow::NO_TABLE;
use super::{Table, TableId};
use crate::pg::{Oid, catalog};
use rustc_hash::FxHashMap;
use std::cell::RefCell;

thread_local! {
    /// The table of each relation that has not changed since it was seen to be tracked.
    static KNOWN: RefCell<FxHashMap<Oid, TableId>> = RefCell::default();
}

pub fn remember(relation: Oid, table: TableId) {
    KNOWN.with_borrow_mut(|known| known.insert(relation, table));
}

/// For a relation that has changed, or for all.
pub fn forget(relation: Option<Oid>) {
    KNOWN.with_borrow_mut(|known| match relation {
        Some(relation) => _ = known.remove(&relation),
        None => known.clear(),
    });
}

pub(super) fn is_still_tracked(table: TableId, relation: Oid) -> bool {
    KNOWN.with_borrow(|known| known.get(&relation) == Some(&table))
        || catalog::internal_relation(c"tables").is_some()
            && (table == NO_TABLE || Table::list().iter().any(|known| known.id == table))
}
