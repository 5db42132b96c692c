//! Keeps what a run writes in memory, while PostgreSQL's own `ModifyTable` does the writing.

pub mod access_method;
mod assignment;
mod conflict;
pub mod executor;
mod keys;
pub mod table;
pub mod target;
pub mod triggers;
