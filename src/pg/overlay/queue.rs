//! The events of deferred triggers that wait in a run. The server's own queue is the caller's.

use super::job::Deferred;
use super::run::{self, Undoable, refuse};
use super::timing::{Deferrable, Timing};
use crate::pg::backend::transaction::Subtransaction;
use pgrx::pg_sys;
use std::rc::Rc;

/// How things stood when events were last taken, or a timing was set.
#[derive(Clone)]
struct Stand {
    timing: Timing,
    waiting: Vec<Deferred>,
    /// How many of the run's own events that accounts for.
    taken: usize,
}

thread_local! {
    static QUEUED: Undoable<Deferred> = Undoable::default();
    static STANDS: Undoable<Rc<Stand>> = Undoable::default();
}

pub fn defers(trigger: Deferrable) -> bool {
    match STANDS.with(Undoable::last) {
        Some(stand) => stand.timing.defers(trigger),
        None => run::with(|run| run.job.timing.defers(trigger)),
    }
}

pub fn push(event: Deferred) {
    run::with(|run| run.spend(event.bytes()));
    QUEUED.with(|all| all.push(event));
}

fn now() -> Stand {
    let at_start = |run: &run::Run| Stand {
        timing: run.job.timing.clone(),
        waiting: run.job.pending.unwrap_or_default().to_vec(),
        taken: 0,
    };
    let last = STANDS.with(Undoable::last);
    let mut stand = last.map_or_else(|| run::with(at_start), Rc::unwrap_or_clone);
    let new = QUEUED.with(|all| all.after(stand.taken));
    stand.taken += new.len();
    stand.waiting.extend(new);
    stand
}

/// Takes the events that are no longer deferred, or at the transaction's end all.
pub fn take_due(is_end: bool) -> Vec<Deferred> {
    let mut stand = now();
    let is_due = |event: &mut Deferred| is_end || !stand.timing.defers(event.deferrable);
    let due = stand.waiting.extract_if(.., is_due).collect();
    STANDS.with(|all| all.replace(Rc::new(stand)));
    due
}

pub fn set_timing(statement: &pg_sys::ConstraintsSetStmt) {
    if run::with(|run| run.job.pending.is_none()) {
        refuse("would run SET CONSTRAINTS, which it did not");
    }
    let mut stand = now();
    if let Err(name) = stand.timing.set(statement) {
        refuse(format!("names constraint \"{name}\", which does not exist"));
    }
    STANDS.with(|all| all.replace(Rc::new(stand)));
}

/// What the run leaves for the rest of its transaction.
pub fn left() -> (Vec<Deferred>, Timing) {
    let stand = now();
    (stand.waiting, stand.timing)
}

pub fn roll_back(aborted: Subtransaction) {
    QUEUED.with(|all| all.roll_back(aborted, |it| run::with(|run| run.refund(it.bytes()))));
    STANDS.with(|all| all.roll_back(aborted, drop));
}

pub fn forget() {
    QUEUED.with(Undoable::take);
    STANDS.with(Undoable::take);
}
