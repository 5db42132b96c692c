//! Reading a table as its real rows, less some, plus rows in memory.

mod bounds;
pub mod layer;
mod order;
pub mod path;
pub mod row;
pub mod rows;
pub mod scan;
pub mod stack;
