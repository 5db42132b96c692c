//! An update structure from a semiring, by the paper's Theorem 4.5.

use super::UpdateStructure;

/// A semiring with a minus. [`crate::laws::check`] tests whether it meets the theorem's conditions.
pub trait Semiring {
    type Value: Clone;

    fn zero(&self) -> Self::Value;
    fn one(&self) -> Self::Value;
    fn plus(&self, a: &Self::Value, b: &Self::Value) -> Self::Value;
    fn times(&self, a: &Self::Value, b: &Self::Value) -> Self::Value;
    fn minus(&self, a: &Self::Value, b: &Self::Value) -> Self::Value;
    fn equal(&self, a: &Self::Value, b: &Self::Value) -> bool;
    /// The value as a counterexample shows it.
    fn show(&self, a: &Self::Value) -> String;
}

impl<S: Semiring> Semiring for &S {
    type Value = S::Value;

    fn zero(&self) -> S::Value {
        S::zero(self)
    }

    fn one(&self) -> S::Value {
        S::one(self)
    }

    fn plus(&self, a: &S::Value, b: &S::Value) -> S::Value {
        S::plus(self, a, b)
    }

    fn times(&self, a: &S::Value, b: &S::Value) -> S::Value {
        S::times(self, a, b)
    }

    fn minus(&self, a: &S::Value, b: &S::Value) -> S::Value {
        S::minus(self, a, b)
    }

    fn equal(&self, a: &S::Value, b: &S::Value) -> bool {
        S::equal(self, a, b)
    }

    fn show(&self, a: &S::Value) -> String {
        S::show(self, a)
    }
}

/// Reads `+I`, `+M` and `+` as the semiring's plus, `*M` as its times and `-` as its minus.
#[derive(Clone, Copy, Debug)]
pub struct FromSemiring<S: Semiring>(pub S);

impl<S: Semiring> UpdateStructure for FromSemiring<S> {
    type Value = S::Value;

    fn zero(&mut self) -> S::Value {
        self.0.zero()
    }

    fn is_zero(&self, a: &S::Value) -> bool {
        self.0.equal(a, &self.0.zero())
    }

    fn insert(&mut self, a: &S::Value, p: &S::Value) -> S::Value {
        self.0.plus(a, p)
    }

    fn delete(&mut self, a: &S::Value, p: &S::Value) -> S::Value {
        self.0.minus(a, p)
    }

    fn modify_into(&mut self, a: &S::Value, b: &S::Value) -> S::Value {
        self.0.plus(a, b)
    }

    fn modified_by(&mut self, a: &S::Value, p: &S::Value) -> S::Value {
        self.0.times(a, p)
    }

    fn sum(&mut self, terms: &[S::Value]) -> S::Value {
        match terms.split_first() {
            Some((first, rest)) => rest
                .iter()
                .fold(first.clone(), |sum, term| self.0.plus(&sum, term)),
            None => self.0.zero(),
        }
    }
}
