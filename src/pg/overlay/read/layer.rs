//! Rows that stand in for a table's.

use super::bounds::Bounds;
use super::rows::Rows;
use crate::pg::{Oid, Value};
use rustc_hash::FxHashMap;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

/// What it costs to hide a row.
const ENTRY_BYTES: usize = 32;

/// Rows that stand in for those of a table, or of a partitioned table's root. It lasts across runs,
/// and a search by equality does not grow with it.
pub struct Layer {
    root: Oid,
    /// For each hidden row, the partition and the slot of what stands in its place.
    entries: RefCell<FxHashMap<u64, Option<(Oid, u32)>>>,
    leaves: RefCell<FxHashMap<Oid, Rc<Rows>>>,
    row_bytes: Cell<usize>,
    bounds: OnceCell<Bounds>,
}

impl Layer {
    pub fn new(root: Oid) -> Self {
        Self {
            root,
            entries: RefCell::default(),
            leaves: RefCell::default(),
            row_bytes: Cell::new(0),
            bounds: OnceCell::new(),
        }
    }

    /// Hides the real row with this number, and that of any lower layer. `values`, one for each
    /// attribute of the root, stand in its place, unless they fit no partition.
    pub fn set(&self, row: u64, values: Option<&[Value]>) {
        let bounds = || self.bounds.get_or_init(|| Bounds::of(self.root));
        let placed = values.and_then(|values| bounds().place(row, values));
        self.unset(row);
        let entry = placed.map(|row| {
            self.row_bytes.set(self.row_bytes.get() + row.bytes());
            (row.leaf(), self.rows_of(row.leaf()).add(row))
        });
        self.entries.borrow_mut().insert(row, entry);
    }

    pub fn unset(&self, row: u64) {
        if let Some(Some((leaf, slot))) = self.entries.borrow_mut().remove(&row) {
            let freed = self.rows_of(leaf).remove(slot).bytes();
            self.row_bytes.set(self.row_bytes.get() - freed);
        }
    }

    pub fn bytes(&self) -> usize {
        self.row_bytes.get() + self.entries.borrow().len() * ENTRY_BYTES
    }

    pub fn is_empty(&self) -> bool {
        self.entries.borrow().is_empty()
    }

    pub fn hides(&self, row: u64) -> bool {
        self.entries.borrow().contains_key(&row)
    }

    pub(super) fn rows_of(&self, leaf: Oid) -> Rc<Rows> {
        Rc::clone(self.leaves.borrow_mut().entry(leaf).or_default())
    }
}
