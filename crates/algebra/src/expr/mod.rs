//! Finished expressions.

mod evaluate;
mod size;

use crate::{Anchor, Error, ErrorKind, Var};

/// The most distinct nodes in one expression. A shared part counts once.
pub const MAX_NODES: usize = 2_000_000;

/// The most operands in all the distinct sums of one expression together.
pub const MAX_SUM_OPERANDS: usize = 4_000_000;

/// An immutable expression, as a flat list of nodes.
///
/// The list is canonical: no node occurs twice, sums are flat sets in a fixed order, and nodes
/// stand in the order in which a left-to-right walk finishes them. So operands come before their
/// operator, the root is last, and equal expressions have equal lists.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Expr {
    pub(crate) nodes: Vec<Node>,
}

/// Operands are positions in the list.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Node {
    Zero,
    Var(Var),
    /// With the path that the row took, if that is kept.
    Anchor(Anchor, Option<u32>),
    Binary(Operator, [u32; 2]),
    Sum(Box<[u32]>),
}

/// The order of the variants decides the order within stored sums.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Operator {
    Insert,
    Delete,
    ModifyInto,
    ModifiedBy,
}

impl Operator {
    pub(crate) fn symbol(self) -> &'static str {
        match self {
            Operator::Insert => "+I",
            Operator::Delete => "-",
            Operator::ModifyInto => "+M",
            Operator::ModifiedBy => "*M",
        }
    }
}

impl Node {
    pub(crate) fn operands(&self) -> &[u32] {
        match self {
            Node::Zero | Node::Var(_) => &[],
            Node::Anchor(_, path) => path.as_slice(),
            Node::Binary(_, operands) => operands,
            Node::Sum(terms) => terms,
        }
    }

    pub(crate) fn operands_mut(&mut self) -> &mut [u32] {
        match self {
            Node::Zero | Node::Var(_) => &mut [],
            Node::Anchor(_, path) => path.as_mut_slice(),
            Node::Binary(_, operands) => operands,
            Node::Sum(terms) => terms,
        }
    }
}

impl Expr {
    /// The expression that is just this variable.
    pub fn var(var: Var) -> Expr {
        Expr {
            nodes: vec![Node::Var(var.borrowed().to_var())],
        }
    }

    /// The names of its variables, those in anchored paths too, sorted by their bytes.
    pub fn variables(&self) -> Vec<String> {
        let name = |node: &Node| match node {
            Node::Var(var) => Some(var.name()),
            _ => None,
        };
        let mut names: Vec<String> = self.nodes.iter().filter_map(name).collect();
        names.sort_unstable();
        names
    }

    /// Whether its value depends on a table's history.
    pub fn has_anchors(&self) -> bool {
        self.nodes
            .iter()
            .any(|node| matches!(node, Node::Anchor(..)))
    }

    pub(crate) fn root(&self) -> u32 {
        self.nodes.len() as u32 - 1
    }

    pub(crate) fn node(&self, position: u32) -> &Node {
        &self.nodes[position as usize]
    }
}

pub(crate) fn too_large() -> Error {
    Error::new(ErrorKind::TooLarge, "provenance expression is too large").with_detail(format!(
        "An expression can have {MAX_NODES} distinct nodes, \
         and {MAX_SUM_OPERANDS} operands in all its sums."
    ))
}
