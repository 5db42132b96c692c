//! The partition that a version would lie in, since each has triggers of its own.

use crate::history::Image;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::modify::result_relation::{Executor, ResultRelation};
use crate::pg::{Lock, Relation, catalog, scratch};
use crate::table::TrackedTable;
use std::cell::Cell;
use std::rc::Rc;

pub struct Leaves {
    all: Vec<(Rc<TrackedTable>, ResultRelation)>,
    /// Neighbouring rows tend to share one.
    last: Cell<usize>,
}

impl Leaves {
    /// `None` unless the table is partitioned.
    pub fn of(past: &HistorySnapshot, root: &TrackedTable) -> Option<Self> {
        if Relation::open(root.relation, Lock::AccessShare).holds_rows() {
            return None;
        }
        let executor = Executor::new(past.snapshot());
        let open = |member| {
            let leaf =
                Relation::try_open(member, Lock::AlreadyHeld).filter(Relation::holds_rows)?;
            let tracked = TrackedTable::of(member)?;
            Some((tracked, ResultRelation::without_triggers(&executor, leaf)))
        };
        let members = catalog::family(root.relation, Lock::AccessShare);
        Some(Self {
            all: members.into_iter().filter_map(open).collect(),
            last: Cell::new(0),
        })
    }

    /// A partition key can call a user's function, so this is for the sandbox.
    pub fn find(&self, row: &Image) -> Option<Rc<TrackedTable>> {
        let holds = |at: &usize| {
            let (tracked, leaf) = &self.all[*at];
            scratch(|memory| leaf.holds(|| tracked.values(memory, row, None)))
        };
        let at = (self.last.get()..self.all.len())
            .chain(0..self.last.get())
            .find(holds)?;
        self.last.set(at);
        Some(Rc::clone(&self.all[at].0))
    }
}
