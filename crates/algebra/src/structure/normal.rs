//! The normal form.
//!
//! Seen from a transaction `p`, an annotation says two things: its *base* is what holds if `p`
//! aborts, and its *sources* are the terms of which one must hold if `p` commits. An insertion
//! makes `p` itself a source, a deletion leaves none, and a modification adds those of other
//! tuples; none changes the base. Writing an annotation from its base and sources alone is the
//! paper's eight rules at once, and the further rule that a base among its own sources is simply
//! kept. It is canonical because equivalent transactions bring the same sources to each tuple.

use super::{Symbolic, UpdateStructure};
use crate::arena::Cell;
use crate::expr::Operator::{Delete, Insert, ModifiedBy, ModifyInto};
use crate::interrupt::step;
use crate::{Arena, NodeId};

/// As a set of terms, 0 is the empty one: no normal sum holds it.
const ZERO: NodeId = NodeId::ZERO;

/// Keeps expressions in normal form, provided that its arguments are.
#[derive(Debug, Default)]
pub struct Normal(pub Arena);

/// The outermost step of an annotation, as one transaction made it.
struct Step {
    base: NodeId,
    keeps_base: bool,
    /// The sources besides those of a kept base.
    added: NodeId,
}

impl Normal {
    fn last_step(&self, a: NodeId, p: NodeId) -> Option<Step> {
        let left_of = |operator, id| match self.0.cell(id) {
            Cell::Binary(found, left, right) if found == operator && right == p => Some(left),
            _ => None,
        };
        let replacing = |base, added| Step {
            base,
            keeps_base: false,
            added,
        };
        match self.0.cell(a) {
            // 0 +I p is written p.
            _ if a == p => Some(replacing(ZERO, p)),
            Cell::Binary(Insert, base, by) if by == p => Some(replacing(base, p)),
            Cell::Binary(Delete, base, by) if by == p => Some(replacing(base, ZERO)),
            Cell::Binary(ModifiedBy, added, by) if by == p => Some(replacing(ZERO, added)),
            Cell::Binary(ModifyInto, target, product) => {
                let added = left_of(ModifiedBy, product)?;
                Some(match left_of(Delete, target) {
                    Some(base) => replacing(base, added),
                    None => Step {
                        base: target,
                        keeps_base: true,
                        added,
                    },
                })
            }
            _ => None,
        }
    }

    fn base(&self, a: NodeId, p: NodeId) -> NodeId {
        self.last_step(a, p).map_or(a, |step| step.base)
    }

    /// The sources of `a`. Sums and kept bases can nest to any depth, hence the stack and the memo.
    fn sources(&mut self, a: NodeId, p: NodeId) -> NodeId {
        let mut waiting = Vec::new();
        let mut current = a;
        loop {
            step();
            match self.sources_from_parts(current, p) {
                Err(part) => waiting.push(std::mem::replace(&mut current, part)),
                Ok(sources) => match waiting.pop() {
                    Some(whole) => current = whole,
                    None => return sources,
                },
            }
        }
    }

    /// The sources of `a`, or the part whose sources are needed first.
    fn sources_from_parts(&mut self, a: NodeId, p: NodeId) -> Result<NodeId, NodeId> {
        if let Ok(sources) = self.known_sources(a, p) {
            return Ok(sources);
        }
        let (one, other) = match (self.last_step(a, p), self.0.cell(a)) {
            (Some(step), _) => (self.known_sources(step.base, p)?, step.added),
            (None, Cell::Halves(low, high)) => {
                (self.known_sources(low, p)?, self.known_sources(high, p)?)
            }
            (None, _) => unreachable!("a term that p did not write is its own source"),
        };
        let sources = self.union(one, other);
        self.0.sources.insert((a, p), sources);
        Ok(sources)
    }

    /// The sources of `a` if they take no work, else `a`.
    fn known_sources(&self, a: NodeId, p: NodeId) -> Result<NodeId, NodeId> {
        if !self.0.may_end_with(a, p) {
            return Ok(a);
        }
        match (self.last_step(a, p), self.0.cell(a)) {
            (Some(step), _) if !step.keeps_base => Ok(step.added),
            (Some(_), _) | (None, Cell::Halves(..)) => {
                self.0.sources.get(&(a, p)).copied().ok_or(a)
            }
            (None, _) => Ok(a),
        }
    }

    /// The one way to write the annotation with this base and these sources.
    fn write(&mut self, base: NodeId, sources: NodeId, p: NodeId) -> NodeId {
        let own = self.sources(base, p);
        if self.0.is_subset(p, sources) {
            return match base {
                ZERO => p,
                _ if self.0.is_subset(p, own) => base,
                _ => self.0.binary(Insert, base, p),
            };
        }
        let (target, added) = if own == ZERO || self.0.is_subset(own, sources) {
            (base, self.0.difference(sources, own).unwrap_or(ZERO))
        } else {
            (self.0.binary(Delete, base, p), sources)
        };
        if added == ZERO {
            return target;
        }
        let product = self.0.binary(ModifiedBy, added, p);
        if target == ZERO {
            product
        } else {
            self.0.binary(ModifyInto, target, product)
        }
    }

    /// Gives `a` the sources that `change` computes, unless `p` did not take place.
    fn rewrite(
        &mut self,
        a: NodeId,
        p: NodeId,
        change: impl FnOnce(&mut Self) -> NodeId,
    ) -> NodeId {
        if p == ZERO {
            return a;
        }
        let sources = change(self);
        self.write(self.base(a, p), sources, p)
    }

    fn union(&mut self, a: NodeId, b: NodeId) -> NodeId {
        match (a, b) {
            (ZERO, only) | (only, ZERO) => only,
            _ => self.0.union(a, b),
        }
    }
}

impl UpdateStructure for Normal {
    type Value = NodeId;

    fn zero(&mut self) -> NodeId {
        ZERO
    }

    fn is_zero(&self, a: &NodeId) -> bool {
        self.0.vanishes(*a)
    }

    fn insert(&mut self, a: &NodeId, p: &NodeId) -> NodeId {
        self.rewrite(*a, *p, |_| *p)
    }

    fn delete(&mut self, a: &NodeId, p: &NodeId) -> NodeId {
        self.rewrite(*a, *p, |_| ZERO)
    }

    fn modify_into(&mut self, a: &NodeId, b: &NodeId) -> NodeId {
        match (*a, self.0.cell(*b)) {
            (ZERO, _) => *b,
            (_, Cell::Zero) => *a,
            (_, Cell::Binary(ModifiedBy, sources, p)) => self.modify(a, &[sources], &p),
            _ => self.0.binary(ModifyInto, *a, *b),
        }
    }

    fn modified_by(&mut self, a: &NodeId, p: &NodeId) -> NodeId {
        self.modify(&ZERO, &[*a], p)
    }

    fn sum(&mut self, terms: &[NodeId]) -> NodeId {
        match terms {
            [only] => *only,
            _ => self
                .0
                .sum(terms.iter().copied().filter(|&term| term != ZERO)),
        }
    }

    fn modify(&mut self, target: &NodeId, sources: &[NodeId], p: &NodeId) -> NodeId {
        self.rewrite(*target, *p, |normal| {
            let arriving = normal.sum(sources);
            let (old, new) = (normal.sources(*target, *p), normal.sources(arriving, *p));
            normal.union(old, new)
        })
    }
}

impl Symbolic for Normal {
    fn arena(&mut self) -> &mut Arena {
        &mut self.0
    }
}
