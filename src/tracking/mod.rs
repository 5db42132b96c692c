//! Beginning and ending to track a table, also one that a restore brings.

pub mod adoption;
pub mod column;
pub mod guard;
mod labels;
pub mod objects;
pub mod schema;
pub mod track;
