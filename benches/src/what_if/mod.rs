//! How much sooner upprov answers a what-if than restoring the input and running it all again.

pub mod eval;
pub mod one_row;
mod scenario;
pub mod stamped;
pub mod synthetic;
pub mod tpcc;
