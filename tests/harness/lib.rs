//! Throwaway PostgreSQL servers for upprov's tests.
//!
//! Most tests start with [`Db::new`]. Those that stop, configure or copy a server own a
//! [`Cluster`]. The server is the one whose `bin` directory `UPPROV_PG_BIN` names, with upprov
//! installed in it; `make test` prepares one.
//!
//! The right answer is what PostgreSQL does to untracked tables. These ask it:
//!
//! - [`Scenario`], for a history that the test writes out;
//! - [`history`], for random ones of plain statements, and [`differential`] for the rest of SQL;
//! - [`deleted_rows`], for one statement;
//! - [`rental_shop`], for accidents in an application with triggers;
//! - [`shop`], for a database that is copied, moved or reorganised.

pub mod cases;
mod cluster;
mod db;
pub mod deleted_rows;
pub mod differential;
pub mod django;
pub mod examples;
pub mod history;
mod kind;
pub mod pgbench;
mod process;
mod questions;
mod random;
pub mod release;
pub mod rental_shop;
mod scenario;
mod session;
pub mod shop;
mod soundness;

pub use cluster::{Cluster, ClusterOptions};
pub use db::{Db, unique_name};
pub use examples::trigger;
pub use kind::Tracking;
pub use process::{Background, output_of, wait_until};
pub use random::{SeededRng, seeded, seeds};
pub use scenario::Scenario;
pub use session::{Report, Session, literal};
pub use soundness::assert_sound;
