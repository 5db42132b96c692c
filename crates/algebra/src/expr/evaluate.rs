//! Evaluation in an update structure, and the rewritings that are evaluations too.

use std::convert::Infallible;

use rustc_hash::FxHashMap;

use super::{Expr, Node, Operator};
use crate::interrupt::step;
use crate::{Anchor, Error, Leaf, Naive, NodeId, Normal, Symbolic, UpdateStructure};

#[derive(Clone, Copy, PartialEq)]
enum Paths {
    Skip,
    Evaluate,
}

impl Expr {
    /// Its value in `structure`, with each shared part computed once. An anchored part is a leaf:
    /// its path is not evaluated.
    pub fn evaluate<S: UpdateStructure>(
        &self,
        structure: &mut S,
        mut leaf: impl FnMut(&mut S, Leaf<'_>) -> S::Value,
    ) -> S::Value {
        if let Node::Anchor(anchor, _) = self.node(self.root()) {
            return leaf(structure, Leaf::Anchor(*anchor));
        }
        let unchecked = |_: &mut S| Ok::<(), Infallible>(());
        let Ok(value) = self.fold(structure, Paths::Skip, |s, at, _| leaf(s, at), unchecked);
        value
    }

    /// The normal form, without zeros. Anchors stay, and their paths are normalised.
    pub fn normalize(&self) -> Result<Expr, Error> {
        let mut normal = Normal::default();
        let root = self.normalize_into(&mut normal)?;
        normal.0.export(root)
    }

    /// Builds its normal form in `normal`.
    pub(crate) fn normalize_into(&self, normal: &mut Normal) -> Result<NodeId, Error> {
        let leaf = |normal: &mut Normal, leaf: Leaf<'_>, path: Option<&NodeId>| match leaf {
            Leaf::Var(var) => normal.0.var(var.clone()),
            Leaf::Anchor(anchor) => normal.0.anchor(anchor, path.copied()),
        };
        self.fold(normal, Paths::Evaluate, leaf, check_memory)
    }

    /// Replaces each anchored part by `provenance` of its anchor, asked for once. Applies no rule.
    pub fn expand(&self, mut provenance: impl FnMut(Anchor) -> Expr) -> Result<Expr, Error> {
        let mut naive = Naive::default();
        let mut expanded = FxHashMap::default();
        let leaf = |naive: &mut Naive, leaf: Leaf<'_>, _: Option<&NodeId>| match leaf {
            Leaf::Var(var) => naive.0.var(var.clone()),
            Leaf::Anchor(anchor) => *expanded
                .entry(anchor)
                .or_insert_with(|| naive.0.import(&provenance(anchor))),
        };
        let root = self.fold(&mut naive, Paths::Skip, leaf, check_memory)?;
        naive.0.export(root)
    }

    fn fold<S: UpdateStructure, E>(
        &self,
        s: &mut S,
        paths: Paths,
        mut leaf: impl FnMut(&mut S, Leaf<'_>, Option<&S::Value>) -> S::Value,
        check: impl Fn(&mut S) -> Result<(), E>,
    ) -> Result<S::Value, E> {
        let mut values: Vec<Option<S::Value>> = Vec::with_capacity(self.nodes.len());
        for (node, needed) in self.nodes.iter().zip(self.needed(paths)) {
            step();
            let of = |at: u32| values[at as usize].as_ref().expect("operands come first");
            let value = needed.then(|| match (self.modification(node), node) {
                (Some([target, source, p]), _) => {
                    s.modify(of(target), std::slice::from_ref(of(source)), of(p))
                }
                (_, Node::Zero) => s.zero(),
                (_, Node::Var(var)) => leaf(s, Leaf::Var(var), None),
                (_, Node::Anchor(anchor, path)) => {
                    let path = path.filter(|_| paths == Paths::Evaluate).map(of);
                    leaf(s, Leaf::Anchor(*anchor), path)
                }
                (_, &Node::Binary(operator, [a, b])) => match operator {
                    Operator::Insert => s.insert(of(a), of(b)),
                    Operator::Delete => s.delete(of(a), of(b)),
                    Operator::ModifyInto => s.modify_into(of(a), of(b)),
                    Operator::ModifiedBy => s.modified_by(of(a), of(b)),
                },
                (_, Node::Sum(terms)) => s.sum(
                    &terms
                        .iter()
                        .map(|&term| of(term).clone())
                        .collect::<Vec<_>>(),
                ),
            });
            values.push(value);
            check(s)?;
        }
        Ok(values.pop().flatten().expect("the root is needed"))
    }

    /// The parts of `target +M (source *M p)`, which the normal form must see as one step.
    fn modification(&self, node: &Node) -> Option<[u32; 3]> {
        if let Node::Binary(Operator::ModifyInto, [target, product]) = *node
            && let Node::Binary(Operator::ModifiedBy, [source, p]) = *self.node(product)
        {
            return Some([target, source, p]);
        }
        None
    }

    /// For each node, whether the root's value depends on its value.
    fn needed(&self, paths: Paths) -> Vec<bool> {
        let mut needed = vec![false; self.nodes.len()];
        needed[self.root() as usize] = true;
        for (at, node) in self.nodes.iter().enumerate().rev() {
            if needed[at] && (paths == Paths::Evaluate || !matches!(node, Node::Anchor(..))) {
                let parts = self.modification(node);
                for &operand in parts.as_ref().map_or(node.operands(), |parts| parts) {
                    needed[operand as usize] = true;
                }
            }
        }
        needed
    }
}

fn check_memory(structure: &mut impl Symbolic) -> Result<(), Error> {
    structure.arena().check_memory()
}
