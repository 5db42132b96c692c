//! The provenance algebra UP\[X\] of Bourhis, Deutch and Moskovitch, *Equivalence-Invariant
//! Algebraic Provenance for Hyperplane Update Queries*.
//!
//! An [`Expr`] is a finished expression, and an [`Arena`] holds expressions while they are built.
//! An [`UpdateStructure`] gives the operators a meaning; [`Normal`] is the one whose values are
//! expressions in normal form. The [`rules`] annotate what a statement does, in any of them.
//! Nothing here knows PostgreSQL, or recurses to a depth that the
//! input decides.

#![forbid(unsafe_code)]

mod arena;
mod combinators;
mod error;
mod expr;
mod format;
mod interrupt;
pub mod laws;
mod leaf;
pub mod leb128;
pub mod prov_value;
pub mod rules;
mod structure;
pub mod valuation;

pub use arena::{Arena, NodeId};
pub use combinators::{Sum, delete, insert, modify};
pub use error::{Error, ErrorKind};
pub use expr::{Expr, MAX_NODES, MAX_SUM_OPERANDS};
pub use format::compare_stored;
pub use interrupt::set_interrupt_check;
pub use leaf::{Anchor, Leaf, Var, VarRef};
pub use structure::{
    Booleans, FromSemiring, Naive, Normal, Semiring, Sets, Symbolic, Trust, TrustValue,
    UpdateStructure,
};
