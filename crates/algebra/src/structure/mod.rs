//! Update structures: the meanings that the operators can be given.

mod applications;
mod naive;
mod normal;
mod semiring;

pub use applications::{Booleans, Sets, Trust, TrustValue};
pub use naive::Naive;
pub use normal::Normal;
pub use semiring::{FromSemiring, Semiring};

use crate::{Arena, NodeId};

/// A set of annotations with the paper's five operators and its 0.
pub trait UpdateStructure {
    type Value: Clone;

    /// The annotation of an absent tuple.
    fn zero(&mut self) -> Self::Value;
    /// Whether a tuple with this annotation is absent.
    fn is_zero(&self, a: &Self::Value) -> bool;
    /// `a +I p`
    fn insert(&mut self, a: &Self::Value, p: &Self::Value) -> Self::Value;
    /// `a - p`
    fn delete(&mut self, a: &Self::Value, p: &Self::Value) -> Self::Value;
    /// `a +M b`
    fn modify_into(&mut self, a: &Self::Value, b: &Self::Value) -> Self::Value;
    /// `a *M p`
    fn modified_by(&mut self, a: &Self::Value, p: &Self::Value) -> Self::Value;
    /// `a + b + ...`, which is 0 without terms.
    fn sum(&mut self, terms: &[Self::Value]) -> Self::Value;

    /// `target +M ((a + b + ...) *M p)`: transaction `p` turns the sources into the target.
    fn modify(
        &mut self,
        target: &Self::Value,
        sources: &[Self::Value],
        p: &Self::Value,
    ) -> Self::Value {
        let sources = self.sum(sources);
        let modified = self.modified_by(&sources, p);
        self.modify_into(target, &modified)
    }
}

/// A structure whose values are expressions.
pub trait Symbolic: UpdateStructure<Value = NodeId> + Default {
    /// Where its values live.
    fn arena(&mut self) -> &mut Arena;
}
