//! A tracked table as it is now: its columns, its row identity, its triggers and its rows.

mod anchors;
mod constants;
mod excluded;
pub mod identity;
pub mod keys;
pub mod live_rows;
pub mod progress;
pub mod scan;
pub mod tracked;
pub mod triggers;
mod unchanged;

pub use tracked::TrackedTable;
