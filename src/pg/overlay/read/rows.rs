//! The rows in memory of one table or partition, with hash indexes that are built on demand.

use super::row::Row;
use crate::pg::backend::error::check_interrupts;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

/// Up to this many rows are not worth hashing.
pub const FEW: usize = 8;

/// A search by equality.
pub struct Lookup<'a> {
    /// Look-ups with one name hash rows in the same way, and so share an index.
    pub name: &'a [u32],
    /// `None` for a row that no look-up of this name can want.
    pub hash: &'a dyn Fn(&Row) -> Option<u32>,
    /// Without repetitions.
    pub wanted: &'a [u32],
}

/// Adds the hash of one more column.
pub fn combine(so_far: u32, next: u32) -> u32 {
    so_far.wrapping_mul(0x9e37_79b1).rotate_left(5) ^ next
}

#[derive(Default)]
pub struct Rows(RefCell<Inner>);

#[derive(Default)]
struct Inner {
    slots: Vec<Option<Rc<Row>>>,
    free: Vec<u32>,
    indexes: Vec<Index>,
}

#[derive(Default)]
struct Index {
    name: Vec<u32>,
    entries: BTreeSet<(u32, u32)>,
    hashes: FxHashMap<u32, u32>,
    /// Hashing can run a user's code, so it waits for a look-up.
    unhashed: BTreeSet<u32>,
}

impl Rows {
    pub fn count(&self) -> usize {
        let inner = self.0.borrow();
        inner.slots.len() - inner.free.len()
    }

    pub fn add(&self, row: Rc<Row>) -> u32 {
        let inner = &mut *self.0.borrow_mut();
        let slot = inner.free.pop().unwrap_or_else(|| {
            inner.slots.push(None);
            inner.slots.len() as u32 - 1
        });
        inner.slots[slot as usize] = Some(row);
        for index in &mut inner.indexes {
            index.unhashed.insert(slot);
        }
        slot
    }

    pub fn remove(&self, slot: u32) -> Rc<Row> {
        let inner = &mut *self.0.borrow_mut();
        for index in &mut inner.indexes {
            index.unhashed.remove(&slot);
            if let Some(hash) = index.hashes.remove(&slot) {
                index.entries.remove(&(hash, slot));
            }
        }
        inner.free.push(slot);
        inner.slots[slot as usize].take().expect("a row to remove")
    }

    pub fn get(&self, slot: u32) -> Rc<Row> {
        let row = self.0.borrow().slots[slot as usize].clone();
        row.expect("a row that is still there")
    }

    /// The slots of the rows that `lookup` may want, or of all.
    pub fn find(&self, lookup: Option<&Lookup>) -> Vec<u32> {
        let Some(lookup) = lookup.filter(|_| self.count() > FEW) else {
            let inner = self.0.borrow();
            let used = (0..).zip(&inner.slots).filter(|(_, row)| row.is_some());
            return used.map(|(slot, _)| slot).collect();
        };
        let at = self.index_named(lookup.name);
        let next = || self.0.borrow().indexes[at].unhashed.first().copied();
        while let Some(slot) = next() {
            check_interrupts();
            let hash = (lookup.hash)(&self.get(slot));
            let index = &mut self.0.borrow_mut().indexes[at];
            if let (true, Some(hash)) = (index.unhashed.remove(&slot), hash) {
                index.entries.insert((hash, slot));
                index.hashes.insert(slot, hash);
            }
        }
        let entries = &self.0.borrow().indexes[at].entries;
        let bucket = |&hash: &u32| entries.range((hash, 0)..=(hash, u32::MAX));
        let found = lookup.wanted.iter().flat_map(bucket);
        found.map(|(_, slot)| *slot).collect()
    }

    fn index_named(&self, name: &[u32]) -> usize {
        let known = (self.0.borrow().indexes.iter()).position(|index| index.name == name);
        known.unwrap_or_else(|| {
            let index = Index {
                name: name.to_vec(),
                unhashed: self.find(None).into_iter().collect(),
                ..Index::default()
            };
            let indexes = &mut self.0.borrow_mut().indexes;
            indexes.push(index);
            indexes.len() - 1
        })
    }
}
