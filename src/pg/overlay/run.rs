//! The run that is going on.

use super::job::{Job, Met, Stop, View};
use crate::pg::backend::memory;
use crate::pg::backend::sandboxed::{IS_SANDBOXED, is_sandboxed};
use crate::pg::backend::transaction::{Subtransaction, subtransaction};
use crate::pg::{Error, Oid, State, catalog};
use pgrx::pg_sys;
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::ptr::null;

thread_local! {
    static CURRENT: Cell<*const Run<'static>> = const { Cell::new(null()) };
}

pub struct Run<'a> {
    pub job: &'a Job<'a>,
    /// Under which real rows are read.
    pub snapshot: pg_sys::Snapshot,
    /// Lasts until the run has been rolled back.
    memory: pg_sys::MemoryContext,
    /// That of the run's own subtransaction.
    pub owner: Cell<pg_sys::ResourceOwner>,
    pub stopped: RefCell<Option<Stop>>,
    bytes: Cell<usize>,
    roots: RefCell<FxHashMap<Oid, Oid>>,
    pub tables_met: RefCell<Vec<Oid>>,
    pub queries: Cell<usize>,
    pub reads_unrecorded: Cell<bool>,
    /// The settings that the run has made.
    pub settings: Undoable<String>,
}

/// Lends the current run, if there is one.
pub fn if_running<R>(body: impl FnOnce(&Run) -> R) -> Option<R> {
    // SAFETY: it is current only during `Run::during`, which borrows it.
    unsafe { CURRENT.get().as_ref() }.map(body)
}

pub fn with<R>(body: impl FnOnce(&Run) -> R) -> R {
    if_running(body).expect("a run")
}

pub fn stop(why: Stop) -> ! {
    with(|run| {
        run.stopped.borrow_mut().get_or_insert(why);
        run.go_on();
    });
    unreachable!("a stopped run went on")
}

pub fn refuse(what: impl Into<String>) -> ! {
    stop(Stop::Refused(what.into()))
}

impl<'a> Run<'a> {
    pub fn new(job: &'a Job, snapshot: pg_sys::Snapshot, memory: pg_sys::MemoryContext) -> Self {
        Self {
            job,
            snapshot,
            memory,
            owner: Cell::default(),
            stopped: RefCell::default(),
            bytes: Cell::default(),
            roots: RefCell::default(),
            tables_met: RefCell::default(),
            queries: Cell::default(),
            reads_unrecorded: Cell::default(),
            settings: Undoable::default(),
        }
    }

    pub fn during<R>(&self, body: impl FnOnce() -> R) -> R {
        struct End;
        impl Drop for End {
            fn drop(&mut self) {
                CURRENT.set(null());
                IS_SANDBOXED.set(false);
            }
        }
        assert!(!is_sandboxed(), "a run inside another");
        CURRENT.set(std::ptr::from_ref(self).cast());
        IS_SANDBOXED.set(true);
        let _end = End;
        body()
    }

    /// Raises an error if the run was stopped. `WHEN OTHERS` does not catch this SQLSTATE, and a
    /// handler that names it only puts the end off.
    pub fn go_on(&self) {
        if self.stopped.borrow().is_some() {
            Error::new(State::ERRCODE_ASSERT_FAILURE, "the run was stopped").raise();
        }
    }

    pub fn admit(&self, met: Met) {
        if !(self.job.admits)(met) {
            stop(Stop::Unknown(met));
        }
    }

    pub fn root_of(&self, table: Oid) -> Oid {
        let mut known = self.roots.borrow_mut();
        *known
            .entry(table)
            .or_insert_with(|| catalog::partition_root(table))
    }

    pub fn view(&self, root: Oid) -> &'a View {
        (self.job.tables.get(&root)).unwrap_or_else(|| stop(Stop::Needs(root)))
    }

    pub fn spend(&self, bytes: usize) {
        self.bytes.set(self.bytes.get() + bytes);
        if self.bytes.get() > self.job.most_bytes {
            stop(Stop::TooLarge);
        }
    }

    pub fn refund(&self, bytes: usize) {
        self.bytes.set(self.bytes.get().saturating_sub(bytes));
    }

    /// Runs `body` so that what it allocates, opens and locks outlasts the run's exception blocks.
    /// The rollback at the run's end releases it.
    pub fn lasting<R>(&self, body: impl FnOnce() -> R) -> R {
        // SAFETY: the owner is put back below, or by the abort that follows an error.
        unsafe {
            let own = std::ptr::replace(&raw mut pg_sys::CurrentResourceOwner, self.owner.get());
            let result = memory::within(self.memory, body);
            pg_sys::CurrentResourceOwner = own;
            result
        }
    }
}

/// A list whose latest entries go when their subtransaction is rolled back.
pub struct Undoable<T>(RefCell<Vec<(Subtransaction, T)>>);

impl<T> Default for Undoable<T> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<T: Clone> Undoable<T> {
    pub fn push(&self, entry: T) {
        self.0.borrow_mut().push((subtransaction(), entry));
    }

    /// Pushes it, in place of a last entry that no rollback could bring back.
    pub fn replace(&self, entry: T) {
        let is_no_older = |(made_in, _): &mut (Subtransaction, T)| *made_in >= subtransaction();
        self.0.borrow_mut().pop_if(is_no_older);
        self.push(entry);
    }

    pub fn after(&self, count: usize) -> Vec<T> {
        let all = self.0.borrow();
        all[count..].iter().map(|(_, it)| it.clone()).collect()
    }

    pub fn pop(&self) {
        self.0.borrow_mut().pop();
    }

    pub fn last(&self) -> Option<T> {
        self.0.borrow().last().map(|(_, entry)| entry.clone())
    }

    pub fn any(&self, mut test: impl FnMut(&T) -> bool) -> bool {
        self.0.borrow().iter().any(|(_, entry)| test(entry))
    }

    pub fn take(&self) -> Vec<T> {
        self.0.take().into_iter().map(|(_, entry)| entry).collect()
    }

    /// Hands the entries that go to `undo`, the latest first.
    pub fn roll_back(&self, aborted: Subtransaction, mut undo: impl FnMut(T)) {
        let next = || {
            self.0
                .borrow_mut()
                .pop_if(|(made_in, _)| *made_in >= aborted)
        };
        while let Some((_, entry)) = next() {
            undo(entry);
        }
    }
}
