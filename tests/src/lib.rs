//! Throwaway PostgreSQL servers for upprov's tests.
//!
//! Most tests start with [`Db::new`]. Those that stop, configure or copy a server own a
//! [`Cluster`]. The server is the one whose `bin` directory `UPPROV_PG_BIN` names, with upprov
//! installed in it; `make test` prepares one.

pub mod cases;
mod cluster;
mod db;
pub mod deleted_rows;
pub mod examples;
pub mod history;
mod inspection;
mod process;
mod random;
mod scenario;
mod session;
pub mod shop;
mod soundness;

pub use cluster::{Cluster, ClusterOptions};
pub use db::{Db, unique_name};
pub use inspection::trigger;
pub use process::{Background, output_of, wait_until};
pub use random::{SeededRng, seeded, seeds};
pub use scenario::Scenario;
pub use session::{Report, Session, literal};
pub use soundness::assert_sound;
