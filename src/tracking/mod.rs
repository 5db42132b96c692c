//! Beginning and ending to track a table, also one that a restore brings.

pub mod adoption;
pub mod column;
pub mod guard;
pub mod objects;
pub mod track;
