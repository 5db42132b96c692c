//! The catalog objects that a command could meet, and digests that tell whether they are as they were.
//!
//! An object is described by *facts*: lines that hold no OID, and no name of a tracked table or of
//! its columns. They are read from the catalogs' rows, so that no object is locked.

pub mod closure;
pub mod description;
pub mod names;
mod relations;
mod routines;
mod tree;
mod triggers;
mod words;

pub use words::is_target;
