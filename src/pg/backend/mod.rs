//! What every backend has: errors, memory, values, locks, snapshots and transactions.

pub mod compat;
pub mod error;
pub mod lock;
pub mod memory;
pub mod quoting;
pub mod recovery;
pub mod sandboxed;
pub mod search_path;
mod segment;
pub mod settings;
pub mod shared;
pub mod snapshot;
pub mod text;
pub mod transaction;
pub mod unguarded;
pub mod user;
pub mod value;
