//! Calls from the server: SQL functions, triggers and event triggers.

pub mod call;
pub mod event;
mod filter;
mod locking;
mod retyping;
pub mod support;
pub mod trigger;
pub mod types;
