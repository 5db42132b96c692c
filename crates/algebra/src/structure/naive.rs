//! The paper's naive construction.

use super::{Symbolic, UpdateStructure};
use crate::expr::Operator;
use crate::{Arena, NodeId};

/// Writes each operator down and applies no rule.
#[derive(Debug, Default)]
pub struct Naive(pub Arena);

impl UpdateStructure for Naive {
    type Value = NodeId;

    fn zero(&mut self) -> NodeId {
        NodeId::ZERO
    }

    /// True of `0 - p` too, so that an absent tuple stays absent.
    fn is_zero(&self, a: &NodeId) -> bool {
        self.0.vanishes(*a)
    }

    fn insert(&mut self, a: &NodeId, p: &NodeId) -> NodeId {
        self.0.binary(Operator::Insert, *a, *p)
    }

    fn delete(&mut self, a: &NodeId, p: &NodeId) -> NodeId {
        self.0.binary(Operator::Delete, *a, *p)
    }

    fn modify_into(&mut self, a: &NodeId, b: &NodeId) -> NodeId {
        self.0.binary(Operator::ModifyInto, *a, *b)
    }

    fn modified_by(&mut self, a: &NodeId, p: &NodeId) -> NodeId {
        self.0.binary(Operator::ModifiedBy, *a, *p)
    }

    fn sum(&mut self, terms: &[NodeId]) -> NodeId {
        self.0.sum(terms.iter().copied())
    }
}

impl Symbolic for Naive {
    fn arena(&mut self) -> &mut Arena {
        &mut self.0
    }
}
