//! Safe wrappers around PostgreSQL's C interface, and the only home of `unsafe`.
//!
//! Three facts carry most of the safety arguments:
//!
//! - A backend has one thread, and enters this library only through [`backend::error::guard`].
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

pub mod backend;
pub mod catalog;
#[cfg(escapes)]
mod escapes;
pub mod expr;
pub mod fmgr;
pub mod hooks;
pub mod modify;
pub mod overlay;
pub mod storage;

pub use backend::error::{Error, State};
pub use backend::lock::Lock;
pub use backend::memory::{Memory, scratch};
pub use backend::snapshot::Snapshot;
pub use backend::value::Value;
pub use expr::node::Node;
pub use pgrx::pg_sys::Oid;
pub use storage::relation::Relation;
