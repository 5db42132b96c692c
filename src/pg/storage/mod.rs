//! Relations, their rows and indexes, and SQL over them.

pub mod heap;
mod index;
pub mod keys;
mod look_up;
pub mod operator;
pub mod reference;
pub mod relation;
pub mod rows;
pub mod search;
pub mod sequence;
pub mod spi;
pub mod subcommands;
pub mod subscribers;
pub mod tuple;
pub mod type_code;
