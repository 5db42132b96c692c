//! History under one snapshot: past states and statements, verifying and forgetting.

pub mod as_of;
pub mod changes;
pub mod command;
pub mod environment;
pub mod forget;
pub mod json;
pub mod lost;
pub mod names;
mod owners;
pub mod partitions;
pub mod prov_values;
pub mod references;
mod renames;
pub mod row_key;
pub mod row_set;
pub mod snapshot;
pub mod spans;
pub mod statements;
pub mod today;
mod undo_text;
pub mod verify;
