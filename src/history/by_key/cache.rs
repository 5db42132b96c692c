//! What a reader keeps of the slots that it has read.

use super::slot::Slot;
use crate::history::by_key::carried::Finder;
use crate::history::by_key::mark::Site;
use rustc_hash::{FxHashMap, FxHashSet};
use std::rc::Rc;
use upprov_algebra::Anchor;

const CACHE_BYTES: usize = 32 << 20;
/// Many rows pass through a slot this large, so a few such are kept whatever else is read.
const LARGE_BYTES: usize = 1 << 20;
const MOST_LARGE: usize = 4;

#[derive(Default)]
pub struct Cache {
    pub carried: Option<Finder>,
    small: FxHashMap<u64, Rc<Slot>>,
    bytes: usize,
    /// The last that was used comes last.
    large: Vec<Rc<Slot>>,
    /// A bit for each slot that has been read.
    met: FxHashMap<u64, u64>,
    pub claims: Claims,
}

/// The live rows that only their order in a scan tells from their equals.
#[derive(Default)]
pub struct Claims {
    pub by_site: FxHashMap<Site, Anchor>,
    /// For a slot and a content, how many of its open stays have been given out.
    pub stays: FxHashMap<(u64, u64), usize>,
    /// The numbers of rows that have no history, and how many were tried from each first one.
    pub rows: FxHashSet<u64>,
    pub probes: FxHashMap<u64, u64>,
    /// First numbers that more than one such row could have had.
    pub contested: FxHashSet<u64>,
}

impl Cache {
    pub fn get(&mut self, number: u64) -> Option<Rc<Slot>> {
        if let Some(at) = self.large.iter().position(|slot| slot.number == number) {
            self.large[at..].rotate_left(1);
            return self.large.last().cloned();
        }
        self.small.get(&number).cloned()
    }

    pub fn keep(&mut self, slot: &Rc<Slot>) {
        let size = slot.size();
        *self.met.entry(slot.number / 64).or_default() |= 1 << (slot.number % 64);
        if size > LARGE_BYTES {
            self.large.push(Rc::clone(slot));
            self.large
                .drain(..self.large.len().saturating_sub(MOST_LARGE));
            return;
        }
        if self.bytes > CACHE_BYTES {
            (self.small, self.bytes) = Default::default();
        }
        self.bytes += size;
        self.small.insert(slot.number, Rc::clone(slot));
    }

    pub fn has_met(&self, slot: u64) -> bool {
        (self.met.get(&(slot / 64))).is_some_and(|bits| bits & 1 << (slot % 64) != 0)
    }
}
