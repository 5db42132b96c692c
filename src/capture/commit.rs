//! Writing history at commit.
//!
//! Another extension's callback can run after upprov's, and write a tracked table. What it writes
//! then goes to history at once, as a transaction of its own.

use super::{command, side_effects, truncation};
use crate::history::buffer;
use crate::pg::hooks::{activity, payload};
use std::cell::Cell;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// The library was loaded in this transaction, perhaps too late to be called before it commits.
    Loaded,
    Running,
    Committing {
        is_preparing: bool,
    },
}

thread_local! {
    static PHASE: Cell<Phase> = const { Cell::new(Phase::Loaded) };
}

pub fn write_history(is_preparing: bool) {
    PHASE.set(Phase::Committing { is_preparing });
    truncation::finish();
    command::before_commit();
    side_effects::before_commit();
    buffer::commit(is_preparing);
}

/// Called when a statement has ended.
#[inline]
pub fn catch_up() {
    let is_preparing = match PHASE.get() {
        Phase::Running => return,
        Phase::Committing { is_preparing } => is_preparing,
        // Outside a portal, only a trigger or a callback can write for a client.
        Phase::Loaded if activity::has_client() && !activity::is_in_portal() => false,
        Phase::Loaded => return PHASE.set(Phase::Running),
    };
    if command::is_idle() && payload::trigger_depth() == 0 && !buffer::is_empty() {
        write_history(is_preparing);
    }
}

pub fn transaction_ended() {
    PHASE.set(Phase::Running);
}
