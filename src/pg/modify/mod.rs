//! Writing rows of a user's table, with its indexes, constraints and triggers.

pub mod after_triggers;
pub mod before_triggers;
pub mod partition;
mod rehearsal;
pub mod result_relation;
pub mod writer;
