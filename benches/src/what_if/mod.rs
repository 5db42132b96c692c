//! How much sooner upprov answers a what-if than restoring the input and running it all again.

pub mod eval;
mod scenario;
pub mod stamped;
pub mod synthetic;
pub mod tpcc;
