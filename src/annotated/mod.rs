//! The annotated relation: every tuple that a table could hold, with its expression.

mod choices;
pub mod relation;
