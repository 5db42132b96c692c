//! What recording history costs a writer, with upprov and with its rivals.

pub mod bystanders;
mod contest;
pub mod pgbench;
mod recorder;
pub mod updates;
