//! Sums as sets of terms.
//!
//! A sum is a Patricia tree over the ids of its terms. Its shape depends on the set alone, so equal
//! sums get one id, and adding a term shares all but one branch with the old sum. With a list of
//! terms, a sum that grows term by term would cost quadratic time and memory. The recursion here is
//! bounded by the 32 bits of an id.

use super::{Arena, Cell, NodeId};
use crate::interrupt::step;

/// How the id ranges of two sets lie to each other.
enum Overlap {
    Apart,
    /// They split at the same bit: the low halves, then the high halves.
    Aligned([NodeId; 2], [NodeId; 2]),
    /// The second lies within the range of the first's half `near`.
    Around {
        near: NodeId,
        far: NodeId,
    },
    /// The first lies within the range of the second's half `near`.
    Within {
        near: NodeId,
        far: NodeId,
    },
}

impl Arena {
    /// The flat sum of `operands`, without repeats. Of one term it is that term, and of none 0.
    pub(crate) fn sum(&mut self, operands: impl Iterator<Item = NodeId>) -> NodeId {
        let (mut sums, mut terms): (Vec<_>, Vec<_>) =
            operands.partition(|&id| self.facts(id).spread > 0);
        terms.sort_unstable();
        terms.dedup();
        if !terms.is_empty() {
            sums.push(self.tree_of(&terms));
        }
        sums.into_iter()
            .reduce(|a, b| self.union(a, b))
            .unwrap_or(NodeId::ZERO)
    }

    /// The terms of both.
    pub(crate) fn union(&mut self, a: NodeId, b: NodeId) -> NodeId {
        if a == b {
            return a;
        }
        let (one, other) = match self.overlap(a, b) {
            Overlap::Apart => (a, b),
            Overlap::Aligned([a0, b0], [a1, b1]) => (self.union(a0, b0), self.union(a1, b1)),
            Overlap::Around { near, far } => (self.union(near, b), far),
            Overlap::Within { near, far } => (self.union(a, near), far),
        };
        self.join(one, other)
    }

    /// The terms of `a` that `b` lacks, if there are any.
    pub(crate) fn difference(&mut self, a: NodeId, b: NodeId) -> Option<NodeId> {
        if a == b {
            return None;
        }
        let halves = match self.overlap(a, b) {
            Overlap::Apart => return Some(a),
            Overlap::Within { near, .. } => return self.difference(a, near),
            Overlap::Aligned([a0, b0], [a1, b1]) => {
                [self.difference(a0, b0), self.difference(a1, b1)]
            }
            Overlap::Around { near, far } => [self.difference(near, b), Some(far)],
        };
        halves
            .into_iter()
            .flatten()
            .reduce(|one, other| self.join(one, other))
    }

    /// Whether every term of `a` is a term of `b`.
    pub(crate) fn is_subset(&self, a: NodeId, b: NodeId) -> bool {
        a == b
            || match self.overlap(a, b) {
                Overlap::Apart | Overlap::Around { .. } => false,
                Overlap::Within { near, .. } => self.is_subset(a, near),
                Overlap::Aligned([a0, b0], [a1, b1]) => {
                    self.is_subset(a0, b0) && self.is_subset(a1, b1)
                }
            }
    }

    /// Appends the ids of the terms of `sum`.
    pub(super) fn list_terms(&self, sum: NodeId, terms: &mut Vec<u32>) {
        step();
        match self.cell(sum) {
            Cell::Halves(low, high) => {
                self.list_terms(low, terms);
                self.list_terms(high, terms);
            }
            _ => terms.push(sum.0),
        }
    }

    /// How many low bits it takes to cover all in which the two least terms differ.
    pub(super) fn distance(&self, a: NodeId, b: NodeId) -> u8 {
        let differing = self.facts(a).least_term ^ self.facts(b).least_term;
        (u32::BITS - differing.leading_zeros()) as u8
    }

    /// `a` and `b` must differ.
    fn overlap(&self, a: NodeId, b: NodeId) -> Overlap {
        step();
        let (a_spread, b_spread) = (self.facts(a).spread, self.facts(b).spread);
        let spread = a_spread.max(b_spread);
        if self.distance(a, b) > spread {
            return Overlap::Apart;
        }
        let nearer_first = |low, high, inner| {
            if self.distance(low, inner) < spread {
                (low, high)
            } else {
                (high, low)
            }
        };
        match (self.cell(a), self.cell(b)) {
            (Cell::Halves(a0, a1), Cell::Halves(b0, b1)) if a_spread == b_spread => {
                Overlap::Aligned([a0, b0], [a1, b1])
            }
            (Cell::Halves(low, high), _) if a_spread > b_spread => {
                let (near, far) = nearer_first(low, high, b);
                Overlap::Around { near, far }
            }
            (_, Cell::Halves(low, high)) => {
                let (near, far) = nearer_first(low, high, a);
                Overlap::Within { near, far }
            }
            _ => unreachable!("different terms are apart"),
        }
    }

    /// The union of two sets that are apart.
    fn join(&mut self, a: NodeId, b: NodeId) -> NodeId {
        let in_order = self.facts(a).least_term < self.facts(b).least_term;
        self.intern(if in_order {
            Cell::Halves(a, b)
        } else {
            Cell::Halves(b, a)
        })
    }

    /// `terms` must be sorted, distinct and not empty.
    fn tree_of(&mut self, terms: &[NodeId]) -> NodeId {
        let (first, last) = (terms[0], terms[terms.len() - 1]);
        if first == last {
            return first;
        }
        let spread = self.distance(first, last);
        let middle = terms.partition_point(|&term| self.distance(first, term) < spread);
        let (low, high) = (
            self.tree_of(&terms[..middle]),
            self.tree_of(&terms[middle..]),
        );
        self.join(low, high)
    }
}
