//! Answers from history: what-ifs, annotated relations and undo.
//!
//! [`replay`] takes one row through history by the paper's three rules, in any update structure.
//! Over Booleans that gives a [`what_if`], which [`undo`] makes true; over expressions, the
//! [`annotated`] relation. All of them read history through an [`archive`].

pub mod anchors;
pub mod annotated;
pub mod annotations;
pub mod archive;
pub mod forget;
pub mod hypothesis;
pub mod live;
pub mod past;
pub mod progress;
mod replay;
mod row_set;
pub mod sql_text;
pub mod undo;
pub mod verify;
pub mod what_if;

// Capture vets and parses a statement just as its replay will.
pub use replay::{program, vetting};
