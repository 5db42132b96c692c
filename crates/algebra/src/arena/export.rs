//! From an arena, whose ids depend on what else was built, to the canonical list of an [`Expr`].

use std::cmp::Ordering;

use rustc_hash::FxHashMap;

use super::{Arena, Cell, NodeId};
use crate::expr::{Node, too_large};
use crate::interrupt::step;
use crate::{Error, Expr, MAX_NODES, MAX_SUM_OPERANDS};

impl Arena {
    /// The finished expression. The cost depends on it alone, not on the rest of the arena.
    pub fn export(&self, root: NodeId) -> Result<Expr, Error> {
        let mut nodes = list_in_walk_order(root.0, |id| self.node(NodeId(id)))?;
        if nodes.iter().any(|node| matches!(node, Node::Sum(_))) {
            sort_sums(&mut nodes);
            let root = nodes.len() as u32 - 1;
            let take = |at: u32| std::mem::replace(&mut nodes[at as usize], Node::Zero);
            nodes = list_in_walk_order(root, take)?;
        }
        Ok(Expr { nodes })
    }

    /// The node with ids for operands.
    fn node(&self, id: NodeId) -> Node {
        match self.cell(id) {
            Cell::Zero => Node::Zero,
            Cell::Var(at) => Node::Var(self.vars[at as usize].clone()),
            Cell::Anchor(at, path) => Node::Anchor(self.anchors[at as usize], path.map(|id| id.0)),
            Cell::Binary(operator, a, b) => Node::Binary(operator, [a.0, b.0]),
            Cell::Halves(..) => {
                let mut terms = Vec::new();
                self.list_terms(id, &mut terms);
                Node::Sum(terms.into())
            }
        }
    }
}

/// Lists the nodes under `root` as a left-to-right walk finishes them, fetching each once and
/// turning its operands from keys into positions.
fn list_in_walk_order(root: u32, mut fetch: impl FnMut(u32) -> Node) -> Result<Vec<Node>, Error> {
    let mut nodes = Vec::new();
    let mut positions = FxHashMap::default();
    let mut sum_operands = 0;
    let mut open = Vec::new();
    let mut unseen = Some(root);
    loop {
        step();
        if let Some(key) = unseen.take() {
            let node = fetch(key);
            if let Node::Sum(terms) = &node {
                sum_operands += terms.len();
            }
            open.push((key, node, 0));
            if nodes.len() + open.len() > MAX_NODES || sum_operands > MAX_SUM_OPERANDS {
                return Err(too_large());
            }
        }
        let Some((_, node, done)) = open.last_mut() else {
            return Ok(nodes);
        };
        if let Some(operand) = node.operands_mut().get_mut(*done) {
            match positions.get(operand) {
                Some(&position) => (*operand, *done) = (position, *done + 1),
                None => unseen = Some(*operand),
            }
        } else if let Some((key, node, _)) = open.pop() {
            positions.insert(key, nodes.len() as u32);
            nodes.push(node);
        }
    }
}

/// Puts the terms of each sum in an order that depends on those terms alone: lower trees first,
/// then by [`compare_heads`], then by operands. Ranking one height at a time means that no
/// comparison has to descend.
fn sort_sums(nodes: &mut [Node]) {
    let mut heights: Vec<u32> = Vec::with_capacity(nodes.len());
    for node in nodes.iter() {
        let operands = node
            .operands()
            .iter()
            .map(|&operand| heights[operand as usize] + 1);
        heights.push(operands.max().unwrap_or(0));
    }
    let mut order: Vec<usize> = (0..nodes.len()).collect();
    order.sort_unstable_by_key(|&at| heights[at]);

    let mut ranks = vec![0u32; nodes.len()];
    let mut next_rank = 0;
    for level in order.chunk_by_mut(|&a, &b| heights[a] == heights[b]) {
        let rank = |&operand: &u32| ranks[operand as usize];
        for &at in level.iter() {
            step();
            if let Node::Sum(terms) = &mut nodes[at] {
                terms.sort_unstable_by_key(rank);
            }
        }
        level.sort_unstable_by(|&a, &b| {
            step();
            let operands = |at: usize| nodes[at].operands().iter().map(rank);
            compare_heads(&nodes[a], &nodes[b]).then_with(|| operands(a).cmp(operands(b)))
        });
        for &at in level.iter() {
            ranks[at] = next_rank;
            next_rank += 1;
        }
    }
}

fn compare_heads(a: &Node, b: &Node) -> Ordering {
    let kind = |node: &Node| match node {
        Node::Zero => 0,
        Node::Var(_) => 1,
        Node::Anchor(..) => 2,
        Node::Binary(..) => 3,
        Node::Sum(_) => 4,
    };
    match (a, b) {
        (Node::Var(a), Node::Var(b)) => a.cmp(b),
        (Node::Anchor(a, _), Node::Anchor(b, _)) => a.cmp(b),
        (Node::Binary(a, _), Node::Binary(b, _)) => a.cmp(b),
        _ => kind(a).cmp(&kind(b)),
    }
}
