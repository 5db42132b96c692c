//! Safe wrappers around PostgreSQL's C interface, and the only home of `unsafe`.
//!
//! Three facts carry most of the safety arguments:
//!
//! - A backend has one thread, and enters this library only through [`error::guard`].
//! - pgrx turns an error inside a `pg_sys` call into a panic, so destructors run. One that holds
//!   a server resource does nothing while panicking, since the abort releases it.
//! - A [`Memory<'m>`](Memory) is a context that is not reset during `'m`. [`scratch`] and each
//!   entry from the server lend one under a fresh lifetime. Whatever points into the server's
//!   memory either has such a lifetime, as a [`Value`] and a [`Node`] do, or has a context of its
//!   own, as a cursor does. `escapes.rs` holds code that must therefore not compile.
//!
//! Lifetimes do not cover what the end of a transaction releases: an open relation, a snapshot,
//! and whatever holds one, must be dropped before then.
#![allow(unsafe_code)]

pub mod activity;
pub mod after_triggers;
pub mod call;
pub mod callback;
pub mod catalog;
pub mod codec;
mod compat;
pub mod counter;
pub mod deparse;
pub mod error;
#[cfg(escapes)]
mod escapes;
pub mod event;
pub mod executor;
pub mod formula;
mod generated;
pub mod heap;
mod index;
mod lock;
pub mod memory;
pub mod modification;
pub mod node;
pub mod operator;
pub mod outline;
pub mod partition;
pub mod plan;
pub mod planner;
pub mod reference;
mod rehearsal;
pub mod relation;
pub mod restraint;
pub mod result_relation;
pub mod routine;
pub mod rows;
mod search_path;
mod segment;
pub mod sequence;
pub mod session;
pub mod settings;
pub mod shared;
pub mod snapshot;
pub mod spi;
pub mod subscribers;
pub mod text;
pub mod transaction;
pub mod trigger;
pub mod tuple;
pub mod types;
mod unguarded;
pub mod value;
pub mod writer;

pub use error::{Error, State};
pub use lock::Lock;
pub use memory::{Memory, scratch};
pub use node::Node;
pub use pgrx::pg_sys::Oid;
pub use relation::Relation;
pub use snapshot::Snapshot;
pub use value::Value;
