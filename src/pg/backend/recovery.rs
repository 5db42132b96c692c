//! Going on after an expression has raised an error.

use super::error::{self, server_state};
use super::{memory, transaction};
use crate::pg::State;
use pgrx::pg_sys::{self, ResourceOwner, ResourceReleasePhase};
use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;

thread_local! {
    /// Owns nothing between two evaluations, and has no parent that could take it away.
    static OWNER: Cell<ResourceOwner> = const { Cell::new(null_mut()) };
}

/// Runs `body`, which may do anything, in a subtransaction. Returns the message of the server's
/// error, unless that says nothing about `body`, as a cancel or a lack of memory does.
pub fn in_subtransaction<R>(body: impl FnOnce() -> R) -> Result<R, String> {
    let is_own = |payload: &(dyn Any + Send)| {
        server_state(payload).is_some_and(|state| !transaction::is_outside_cause(state))
    };
    error::without_context(|| transaction::attempt_if(is_own, body)).ok_or_else(error::take_message)
}

/// The same without a subtransaction, and only for an error about the values at hand.
///
/// `body` calls nothing but the server's own compiled functions on its own types, and none that
/// runs a query. When those reject a value, they hold no more than memory and cache entries.
pub fn in_place<R>(body: impl FnOnce() -> R) -> Result<R, String> {
    let context = memory::current();
    // SAFETY: the current owner is put back on every path. An owner that may hold something gets a
    // parent, so that either this or the coming abort releases and deletes it.
    unsafe {
        let (outer, mut owner) = (pg_sys::CurrentResourceOwner, OWNER.replace(null_mut()));
        if owner.is_null() {
            owner = pg_sys::ResourceOwnerCreate(null_mut(), c"upprov evaluation".as_ptr());
        }
        pg_sys::CurrentResourceOwner = owner;
        let outcome = catch_unwind(AssertUnwindSafe(|| error::without_context(body)));
        pg_sys::CurrentResourceOwner = outer;
        let payload = match outcome {
            Ok(result) => {
                OWNER.set(owner);
                return Ok(result);
            }
            Err(payload) => payload,
        };
        pg_sys::CurrentMemoryContext = context;
        pg_sys::ResourceOwnerNewParent(owner, outer);
        if !server_state(&*payload).is_some_and(is_about_values) {
            resume_unwind(payload);
        }
        for phase in [
            ResourceReleasePhase::RESOURCE_RELEASE_BEFORE_LOCKS,
            ResourceReleasePhase::RESOURCE_RELEASE_LOCKS,
            ResourceReleasePhase::RESOURCE_RELEASE_AFTER_LOCKS,
        ] {
            pg_sys::ResourceOwnerRelease(owner, phase, false, false);
        }
        pg_sys::ResourceOwnerDelete(owner);
    }
    Err(error::take_message())
}

fn is_about_values(state: State) -> bool {
    // The first two characters of a SQLSTATE, as `ERRCODE_TO_CATEGORY` takes them.
    let class = |state: State| state as i32 & 0xfff;
    let classes = [
        State::ERRCODE_DATA_EXCEPTION,
        State::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        State::ERRCODE_FEATURE_NOT_SUPPORTED,
        State::ERRCODE_SYNTAX_ERROR,
    ];
    classes.map(class).contains(&class(state))
}
