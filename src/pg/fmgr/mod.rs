//! Calls from the server: SQL functions, triggers and event triggers.

pub mod call;
pub mod event;
pub mod trigger;
pub mod types;
