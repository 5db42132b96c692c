//! A visit has the session's own queries read tracked tables through layers, and write nothing.
//!
//! | module | job |
//! | --- | --- |
//! | `current` | which world the session is in, through savepoints and cursors |
//! | `tables` | what a visit shows of each table |
//! | `hooks` | what the planner and the executor are made to do meanwhile |
//! | `read_only` | makes the transaction read-only, and gives that back |
//! | `copy` | has `COPY … TO` read through a plan |

mod copy;
mod current;
mod hooks;
mod read_only;
mod tables;

pub use current::RealWorld;
pub(super) use current::provider;
pub use tables::{Shown, World};

use crate::pg::backend::transaction;
use crate::pg::{Error, Snapshot, State};
use pgrx::pg_sys;
use std::rc::Rc;

/// Goes from any world to the one that `make` gives. Real rows are read under the snapshot that it
/// is lent, and must not keep.
pub fn enter(make: impl FnOnce(&Snapshot) -> Box<dyn World>) {
    refuse_in_others_code("enter");
    hooks::install();
    current::switch(Some(Rc::new(tables::Visit::new(make))));
}

pub fn leave() {
    if current::has_visited() {
        refuse_in_others_code("leave");
        current::switch(None);
    }
}

/// Such code runs on behalf of a write or of upkeep, which must go on in the world where it began.
fn refuse_in_others_code(verb: &str) {
    // SAFETY: reads a global.
    let is_restricted = unsafe { pg_sys::InSecurityRestrictedOperation() };
    if is_restricted || current::is_suspended() || transaction::is_parallel() {
        let message = format!("cannot {verb} a world here");
        Error::new(State::ERRCODE_FEATURE_NOT_SUPPORTED, message)
            .detail(
                "A trigger, a parallel query, a security-restricted operation \
                 or a function of upprov's is running.",
            )
            .raise();
    }
}
