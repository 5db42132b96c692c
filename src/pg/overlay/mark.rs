//! The mark on each plan that is made while a sandbox is open.

use crate::pg::backend::memory::{make_node, pointers};
use pgrx::pg_sys::{self, NodeTag, PlannedStmt};

/// A plan carries its mark as a dependency on a cache that does not exist.
const NO_CACHE: i32 = -0x7570;

/// What a run cannot answer as the real table would.
const REFUSALS: [&str; 4] = [
    "reads a system column",
    "uses TABLESAMPLE",
    "uses WHERE CURRENT OF",
    "fills an identity column, which needs ALTER EXTENSION upprov UPDATE",
];

#[derive(Clone, Copy, Default)]
pub struct Mark {
    /// If so, capture has not seen it.
    pub is_from_run: bool,
    /// One of the refusals, by its place.
    pub refusal: Option<u8>,
}

impl Mark {
    pub fn of(plan: &PlannedStmt) -> Option<Self> {
        // SAFETY: the list is the plan's, and holds such items.
        let word = unsafe {
            let mut items = pointers::<pg_sys::PlanInvalItem>(plan.invalItems);
            (*items.find(|item| (**item).cacheId == NO_CACHE)?).hashValue
        };
        Some(Self {
            is_from_run: word & 1 != 0,
            refusal: ((word >> 1) as u8).checked_sub(1),
        })
    }

    pub fn put_on(self, plan: &mut PlannedStmt) {
        let refusal = self.refusal.map_or(0, |at| u32::from(at) + 1);
        // SAFETY: the node is of its tag, and goes where the planner's own do.
        unsafe {
            let item = make_node::<pg_sys::PlanInvalItem>(NodeTag::T_PlanInvalItem);
            (*item).cacheId = NO_CACHE;
            (*item).hashValue = refusal << 1 | u32::from(self.is_from_run);
            plan.invalItems = pg_sys::lappend(plan.invalItems, item.cast());
        }
        plan.jitFlags = 0;
    }

    pub fn refusal(self) -> Option<&'static str> {
        self.refusal.map(|at| REFUSALS[usize::from(at)])
    }
}
