//! Answers from history: what-ifs, annotated relations and undo.
//!
//! [`rules`] holds the paper's three rules, for any update structure, and [`walk`] takes one row
//! through them. Over Booleans that gives a what-if ([`study`]); over expressions, the annotated
//! relation ([`annotated`]).

pub mod anchors;
pub mod annotated;
pub mod annotations;
pub mod archive;
pub mod caveat;
mod constraints;
mod findings;
pub mod hypothesis;
mod influence;
pub mod live;
mod meeting;
pub mod outcome;
pub mod past;
pub mod program;
pub mod progress;
mod reach;
mod rules;
pub mod sql_text;
pub mod study;
pub mod timeline;
pub mod undo;
pub mod verify;
pub mod vetting;
mod walk;
