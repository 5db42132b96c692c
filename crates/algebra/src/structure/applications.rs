//! The structures of the paper's applications.

use std::collections::BTreeSet;

use super::UpdateStructure;

/// Deletion propagation and transaction abortion: whether a tuple exists.
#[derive(Clone, Copy, Debug, Default)]
pub struct Booleans;

impl UpdateStructure for Booleans {
    type Value = bool;

    fn zero(&mut self) -> bool {
        false
    }

    fn is_zero(&self, a: &bool) -> bool {
        !a
    }

    fn insert(&mut self, a: &bool, p: &bool) -> bool {
        a | p
    }

    fn delete(&mut self, a: &bool, p: &bool) -> bool {
        a & !p
    }

    fn modify_into(&mut self, a: &bool, b: &bool) -> bool {
        a | b
    }

    fn modified_by(&mut self, a: &bool, p: &bool) -> bool {
        a & p
    }

    fn sum(&mut self, terms: &[bool]) -> bool {
        terms.contains(&true)
    }
}

/// Access control: the members, such as countries, for whom a tuple exists.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sets;

type Members = BTreeSet<String>;

impl UpdateStructure for Sets {
    type Value = Members;

    fn zero(&mut self) -> Members {
        Members::new()
    }

    fn is_zero(&self, a: &Members) -> bool {
        a.is_empty()
    }

    fn insert(&mut self, a: &Members, p: &Members) -> Members {
        a | p
    }

    fn delete(&mut self, a: &Members, p: &Members) -> Members {
        a - p
    }

    fn modify_into(&mut self, a: &Members, b: &Members) -> Members {
        a | b
    }

    fn modified_by(&mut self, a: &Members, p: &Members) -> Members {
        a & p
    }

    fn sum(&mut self, terms: &[Members]) -> Members {
        let distinct: BTreeSet<&String> = terms.iter().flatten().collect();
        distinct.into_iter().cloned().collect()
    }
}

/// Certification: whether a tuple exists when only what is trusted counts.
#[derive(Clone, Copy, Debug)]
pub struct Trust {
    pub threshold: f64,
}

/// An input's score in \[0, 1\], or a verdict that no threshold changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TrustValue {
    Score(f64),
    Known(bool),
}

impl Trust {
    /// A score is trusted when it is above the threshold.
    pub fn trusted(&self, value: &TrustValue) -> bool {
        match *value {
            TrustValue::Score(score) => score > self.threshold,
            TrustValue::Known(trusted) => trusted,
        }
    }
}

impl UpdateStructure for Trust {
    type Value = TrustValue;

    fn zero(&mut self) -> TrustValue {
        TrustValue::Known(false)
    }

    fn is_zero(&self, a: &TrustValue) -> bool {
        !self.trusted(a)
    }

    fn insert(&mut self, a: &TrustValue, p: &TrustValue) -> TrustValue {
        self.sum(&[*a, *p])
    }

    fn delete(&mut self, a: &TrustValue, p: &TrustValue) -> TrustValue {
        TrustValue::Known(self.trusted(a) && !self.trusted(p))
    }

    fn modify_into(&mut self, a: &TrustValue, b: &TrustValue) -> TrustValue {
        self.sum(&[*a, *b])
    }

    fn modified_by(&mut self, a: &TrustValue, p: &TrustValue) -> TrustValue {
        TrustValue::Known(self.trusted(a) && self.trusted(p))
    }

    fn sum(&mut self, terms: &[TrustValue]) -> TrustValue {
        TrustValue::Known(terms.iter().any(|term| self.trusted(term)))
    }
}
