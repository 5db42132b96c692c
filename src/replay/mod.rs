//! Recorded statements, applied again to versions of a row that the table never held.
//!
//! A [`walk`] finds the statements that could match in a [`timeline`], learns what each does from
//! a [`row_step`], and annotates the result by the paper's rules. A statement is evaluated as a
//! [`program`](crate::statement::program), if it passes [`replayable`](crate::statement::replayable).

pub mod anchors;
pub mod annotations;
mod candidates;
pub mod choices;
mod counterparts;
mod drawn;
pub mod overwrite;
pub mod rerun;
mod row_step;
mod sieve;
pub mod supply;
pub mod timeline;
mod trigger_step;
mod triggers;
pub mod walk;
pub mod watcher;
