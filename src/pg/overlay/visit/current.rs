//! The world that the session is in. Like a `SET LOCAL`, a change of it follows rollbacks.

use super::read_only;
use super::tables::{self, Visit};
use crate::pg::Oid;
use crate::pg::backend::memory::leak_into;
use crate::pg::backend::transaction::{self, Subtransaction};
use crate::pg::backend::unguarded;
use crate::pg::overlay::read::path;
use crate::pg::overlay::read::scan::Provider;
use crate::pg::overlay::read::stack::Contents;
use pgrx::pg_sys::{self, EState};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// `None` is the real world.
type Whereabouts = Option<Rc<Visit>>;

thread_local! {
    /// The last change that each subtransaction made.
    static CHANGES: RefCell<Vec<(Subtransaction, Whereabouts)>> = const { RefCell::new(Vec::new()) };
    static SWITCHES: Cell<u64> = const { Cell::new(0) };
    /// The queries that started during a visit, and have not ended.
    static QUERIES: RefCell<Vec<(*mut EState, Rc<Visit>)>> = const { RefCell::new(Vec::new()) };
    static SUSPENSIONS: Cell<usize> = const { Cell::new(0) };
}

/// While there is one, queries read the real tables.
pub struct RealWorld(());

impl Default for RealWorld {
    fn default() -> Self {
        SUSPENSIONS.set(SUSPENSIONS.get() + 1);
        Self(())
    }
}

impl Drop for RealWorld {
    fn drop(&mut self) {
        SUSPENSIONS.set(SUSPENSIONS.get() - 1);
    }
}

/// A trigger can only be the deferred one of a real write, and must judge and change real rows.
pub fn is_suspended() -> bool {
    // SAFETY: the function reads nothing of its argument.
    SUSPENSIONS.get() > 0
        || unsafe { unguarded::pg_trigger_depth(std::ptr::null_mut()) }.value() > 0
}

pub fn has_visited() -> bool {
    CHANGES.with_borrow(|changes| !changes.is_empty())
}

/// Plans are made for it even while it is suspended, since they may be kept.
pub fn visit() -> Whereabouts {
    CHANGES.with_borrow(|changes| changes.last()?.1.clone())
}

/// The visit that a query would be part of, if it started now.
pub fn in_force() -> Whereabouts {
    visit().filter(|_| !is_suspended())
}

pub fn provider() -> Option<Provider> {
    fn provide(_: &EState, leaf: Oid) -> Option<Rc<dyn Contents>> {
        let visit = in_force()?;
        let _real = RealWorld::default();
        visit.contents(leaf)
    }
    visit().map(|_| provide as Provider)
}

pub fn switch(to: Whereabouts) {
    let own = transaction::subtransaction();
    forget_from(own);
    CHANGES.with_borrow_mut(|changes| changes.push((own, to)));
    SWITCHES.set(SWITCHES.get() + 1);
    path::read_through(provider());
    guard_writes();
}

fn forget_from(first: Subtransaction) -> bool {
    let gone = CHANGES.with_borrow_mut(|changes| {
        changes.split_off(changes.partition_point(|(made_in, _)| *made_in < first))
    });
    !gone.is_empty()
}

pub fn roll_back(child: Subtransaction) {
    if forget_from(child) {
        path::read_through(provider());
    }
}

pub fn end_transaction() {
    roll_back(0);
    read_only::end_transaction();
    tables::release_snapshots();
}

/// The end of a subtransaction resets the flag, so each statement sees to it. A sandbox, which only
/// opens in the real world, has its own use for it.
pub fn guard_writes() {
    if SUSPENSIONS.get() == 0 {
        read_only::set(in_force().is_some());
    }
}

/// # Safety
/// `query` has just started.
pub unsafe fn note_start(query: *mut EState, visit: Rc<Visit>) {
    struct Started(*mut EState);
    impl Drop for Started {
        fn drop(&mut self) {
            QUERIES.with_borrow_mut(|all| all.retain(|(query, _)| *query != self.0));
        }
    }
    QUERIES.with_borrow_mut(|all| all.push((query, visit)));
    // SAFETY: the context lasts as long as the query, and a visit holds nothing but memory.
    unsafe { leak_into((*query).es_query_cxt, Started(query)) };
}

/// A cursor's way back from its own world.
pub struct Detour {
    from: Whereabouts,
    switches: u64,
}

impl Detour {
    /// Goes to the world in which `query` started, for the sake of the functions that it calls.
    /// After an error, the rollback leads back.
    pub fn take(query: *mut pg_sys::EState) -> Option<Self> {
        if !has_visited() || is_suspended() {
            return None;
        }
        let own =
            QUERIES.with_borrow(|all| Some(Rc::clone(&all.iter().rfind(|it| it.0 == query)?.1)));
        let from = visit();
        (own.as_ref().map(Rc::as_ptr) != from.as_ref().map(Rc::as_ptr)).then(|| {
            switch(own);
            let switches = SWITCHES.get();
            Self { from, switches }
        })
    }

    /// Unless the query itself has entered or left.
    pub fn end(self) {
        if self.switches == SWITCHES.get() {
            switch(self.from);
        }
    }
}
