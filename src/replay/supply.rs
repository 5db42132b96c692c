//! Where the rows that need one in another world get their sequence numbers.

use crate::past::snapshot::HistorySnapshot;
use crate::pg::Oid;
use crate::pg::overlay::{draw_sequence, peek_sequence};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// The numbers are provisional, and move no sequence, unless it has been made real for an undo.
#[derive(Default)]
pub struct Supply {
    is_real: Cell<bool>,
    /// For each sequence that has given provisional numbers, the next one and the increment.
    provisional: RefCell<FxHashMap<Oid, (i64, i64)>>,
}

pub fn increment(sequence: Oid) -> i64 {
    peek_sequence(sequence, 1).wrapping_sub(peek_sequence(sequence, 0))
}

impl Supply {
    pub fn of(past: &HistorySnapshot) -> Rc<Self> {
        past.cache()
    }

    pub fn make_real(&self) {
        self.is_real.set(true);
    }

    /// The n-th number to come, unless that is the sequence's own.
    pub fn upcoming(&self, sequence: Oid, n: usize) -> Option<i64> {
        let (next, step) = *self.provisional.borrow().get(&sequence)?;
        Some(next.wrapping_add(step.wrapping_mul(n as i64)))
    }

    /// A provisional one is the `wanted` one, if that is given, and uses up those before it.
    pub fn take(&self, sequence: Oid, wanted: Option<i64>) -> i64 {
        if self.is_real.get() {
            return draw_sequence(sequence);
        }
        let mut all = self.provisional.borrow_mut();
        let start = || (peek_sequence(sequence, 0), increment(sequence));
        let (next, step) = all.entry(sequence).or_insert_with(start);
        let number = wanted.unwrap_or(*next);
        *next = number.wrapping_add(*step);
        number
    }
}
