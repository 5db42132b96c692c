//! PostgreSQL's own executor on live tables less hidden rows plus rows in memory, leaving no trace.
//!
//! | module | job |
//! | --- | --- |
//! | `sandbox` | opens, runs a job in a subtransaction that is rolled back, and closes |
//! | `hooks` | what the planner and the executor are made to do meanwhile |
//! | `write` | keeps what a run writes in memory |
//! | `stand_in`, `draws` | answer for functions that would leave a trace, or give another value |
//! | `deferred`, `queue`, `timing` | hold back deferred triggers, and fire them when they are due |
//! | `cursor` | finds the row of `WHERE CURRENT OF` |
//! | `fence`, `functions`, `portals` | stop a run before it does anything else |
//! | `caught` | notices the errors that a run's handlers must not be trusted with |
//! | `run`, `job` | the run that is going on, and what was asked of it |
//! | `visit` | shows layers to the session's own queries, outside any sandbox |
//! | `read` | layers, and the scan that shows them; it needs none of the above |

mod caught;
mod cursor;
mod deferred;
mod draws;
mod fence;
mod functions;
mod hooks;
mod job;
mod mark;
mod plans;
mod portals;
mod queue;
mod read;
mod report;
mod run;
mod sandbox;
mod server;
mod session;
mod stand_in;
mod timing;
pub mod visit;
mod write;

pub use draws::{draw_sequence, peek_sequence};
pub use job::{
    Assignment, Assignments, Deferred, Draw, Drawn, Forcing, Job, Met, Stop, View, Work,
};
pub use read::layer::Layer;
pub use read::stack::Identify;
pub use report::{Report, RowId};
pub use sandbox::Sandbox;
pub use timing::Timing;
