//! The rows of a table that has no column `prov`.
//!
//! A writer cannot know such a row's number without reading history. So it files each change under
//! a *slot*, which it computes from the row's key, and notes where the row lies. Readers string the
//! changes together, and give the numbers and versions that the column would have held.

pub(super) mod cache;
pub mod carried;
pub mod departure;
pub mod mark;
pub(super) mod slot;
