//! Expressions: their trees, their text, and running them.

pub mod comparison;
pub mod compiled;
pub mod deparse;
pub mod equality;
pub mod form;
pub mod jumble;
pub mod node;
pub mod routine;
