//! Sets the server's flag for a read-only transaction, and clears it only if nobody else set it.

use crate::pg::backend::transaction::Subtransaction;
use pgrx::pg_sys;
use std::cell::{Cell, RefCell};

thread_local! {
    static IS_OURS: Cell<bool> = const { Cell::new(false) };
    /// The open subtransactions that began while it was ours. The server sets it again as they end.
    static BEGUN_UNDER: RefCell<Vec<Subtransaction>> = const { RefCell::new(Vec::new()) };
}

pub fn set(wanted: bool) {
    // SAFETY: reads and sets a global, which the server only tests.
    unsafe {
        if wanted && !pg_sys::XactReadOnly || !wanted && IS_OURS.get() {
            pg_sys::XactReadOnly = wanted;
            IS_OURS.set(wanted);
        }
    }
}

pub fn subtransaction_began(child: Subtransaction) {
    if IS_OURS.get() {
        BEGUN_UNDER.with_borrow_mut(|all| all.push(child));
    }
}

pub fn subtransaction_ended(child: Subtransaction) {
    let own = BEGUN_UNDER.with_borrow_mut(|all| all.pop_if(|last| *last == child));
    IS_OURS.set(own.is_some());
}

pub fn end_transaction() {
    set(false);
    BEGUN_UNDER.take();
}
