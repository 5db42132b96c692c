//! The server's hooks, and the plans and statements that they show.

pub mod activity;
pub mod callback;
pub mod copy;
mod generated;
mod late;
pub mod modification;
pub mod payload;
pub mod plan;
pub mod planner;
pub mod restraint;
mod updates;
