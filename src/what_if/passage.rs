//! How a table's rows differed on the way to today, as far as its keys can tell.

use crate::history::{Cell, Image, Order, Part};
use crate::pg::storage::rows::Spool;
use crate::table::TrackedTable;
use std::rc::Rc;

pub struct Passage {
    /// `None` if no constraints will be tested.
    tracked: Option<Rc<TrackedTable>>,
    steps: Spool,
    as_today: Vec<u64>,
}

impl Passage {
    /// One that is not `wanted` keeps nothing.
    pub fn new(tracked: &Rc<TrackedTable>, wanted: bool) -> Self {
        Self {
            tracked: wanted.then(|| Rc::clone(tracked)),
            steps: Spool::of_bytes(),
            as_today: Vec::new(),
        }
    }

    /// After this statement the row is so in the two worlds, which may be equal again.
    ///
    /// Call it in order for each row, whenever the row is or just was apart. Of two calls with the
    /// same order, the last holds. An input row that is off is apart from the start of all history.
    pub fn apart(
        &mut self,
        row: u64,
        order: Order,
        _part: Part,
        hypothetical: Option<&Image>,
        recorded: Option<&Image>,
    ) {
        if self.tracked.is_some() {
            let numbers =
                [row, order.position as u64, order.statement.into()].map(u64::to_ne_bytes);
            let mut bytes = numbers.as_flattened().to_vec();
            for image in [hypothetical, recorded] {
                (image.map_or(Cell::Null, |image| Cell::Bytes(image.bytes()))).put(&mut bytes);
            }
            self.steps.push_bytes(&bytes);
        }
    }

    /// Says that the row is apart only through an undo, and fares just as in today's world. What
    /// it clashes with there was accepted with that undo. Its steps are needed all the same.
    pub fn fares_as_today(&mut self, row: u64) {
        self.as_today.push(row);
    }
}
