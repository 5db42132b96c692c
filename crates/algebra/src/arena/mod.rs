//! Expressions under construction.

mod export;
mod sums;

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::expr::{Node, Operator, too_large};
use crate::interrupt::step;
use crate::{Anchor, Error, Expr, MAX_NODES, Var};

/// Room for the largest expression, and for the partial sums that building it leaves behind.
const MAX_WORKING_CELLS: usize = 6 * MAX_NODES;

/// An expression in an [`Arena`]. Within one arena, equal expressions have equal ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(u32);

impl NodeId {
    pub(crate) const ZERO: NodeId = NodeId(0);

    /// A bit that stands for this transaction, and for some others, in [`Facts::last_steps`].
    fn bit(self) -> u32 {
        1 << (self.0.wrapping_mul(0x9E37_79B9) >> 27)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Cell {
    Zero,
    /// A position in [`Arena::vars`].
    Var(u32),
    /// A position in [`Arena::anchors`], and the path.
    Anchor(u32, Option<NodeId>),
    Binary(Operator, NodeId, NodeId),
    /// A sum, as its two halves: see [`sums`].
    Halves(NodeId, NodeId),
}

/// What is worked out once about a cell, so that nothing has to walk below it.
#[derive(Clone, Copy, Debug)]
struct Facts {
    /// The least id among its terms. Anything but a sum is its own only term.
    least_term: u32,
    /// How many low bits the ids of its terms differ in.
    spread: u8,
    /// Whether the zero axioms make it 0.
    vanishes: bool,
    /// A Bloom filter of the transactions that its terms end with.
    last_steps: u32,
}

/// A store in which each distinct expression exists once.
#[derive(Debug)]
pub struct Arena {
    cells: IndexSet<Cell, FxBuildHasher>,
    facts: Vec<Facts>,
    vars: IndexSet<Var, FxBuildHasher>,
    anchors: IndexSet<Anchor, FxBuildHasher>,
    /// How many cells are sums or parts of sums.
    halves: usize,
    /// The normal form's memo: the sources that an annotation gives to a transaction.
    pub(crate) sources: FxHashMap<(NodeId, NodeId), NodeId>,
}

impl Default for Arena {
    fn default() -> Self {
        let mut arena = Arena {
            cells: IndexSet::default(),
            facts: Vec::new(),
            vars: IndexSet::default(),
            anchors: IndexSet::default(),
            halves: 0,
            sources: FxHashMap::default(),
        };
        arena.intern(Cell::Zero);
        arena
    }
}

impl Arena {
    /// The expression that is just this variable.
    pub fn var(&mut self, var: Var) -> NodeId {
        let var = match var {
            Var::Name(name) if Var::looks_generated(&name) => Var::from_name(&name),
            var => var,
        };
        let position = self.vars.insert_full(var).0;
        self.intern(Cell::Var(position as u32))
    }

    /// `path @row.version`, or the anchor alone.
    pub(crate) fn anchor(&mut self, anchor: Anchor, path: Option<NodeId>) -> NodeId {
        let position = self.anchors.insert_full(anchor).0;
        self.intern(Cell::Anchor(position as u32, path))
    }

    /// Copies `expr` in as it stands, applying no rule.
    pub fn import(&mut self, expr: &Expr) -> NodeId {
        let mut ids = Vec::with_capacity(expr.nodes.len());
        for node in &expr.nodes {
            ids.push(self.add(node, &ids));
        }
        ids[expr.root() as usize]
    }

    /// How many nodes it holds besides 0, parts of sums included: a measure of its memory.
    pub fn size(&self) -> usize {
        self.cells.len() - 1
    }

    /// Adds a node whose operands are positions in `earlier`.
    pub(crate) fn add(&mut self, node: &Node, earlier: &[NodeId]) -> NodeId {
        let id = |&position: &u32| earlier[position as usize];
        match node {
            Node::Zero => NodeId::ZERO,
            Node::Var(var) => self.var(var.clone()),
            Node::Anchor(anchor, path) => self.anchor(*anchor, path.as_ref().map(id)),
            Node::Binary(operator, [a, b]) => self.binary(*operator, id(a), id(b)),
            Node::Sum(terms) => self.sum(terms.iter().map(id)),
        }
    }

    pub(crate) fn binary(&mut self, operator: Operator, a: NodeId, b: NodeId) -> NodeId {
        self.intern(Cell::Binary(operator, a, b))
    }

    pub(crate) fn cell(&self, id: NodeId) -> Cell {
        self.cells[id.0 as usize]
    }

    /// Whether the zero axioms make it 0.
    pub(crate) fn vanishes(&self, id: NodeId) -> bool {
        self.facts(id).vanishes
    }

    /// False if none of its terms has a step of transaction `p` outermost.
    pub(crate) fn may_end_with(&self, id: NodeId, p: NodeId) -> bool {
        self.facts(id).last_steps & p.bit() != 0
    }

    /// Fails once an arena that is working towards one expression has outgrown any such need.
    pub(crate) fn check_memory(&self) -> Result<(), Error> {
        if self.size() > MAX_WORKING_CELLS {
            Err(too_large())
        } else {
            Ok(())
        }
    }

    /// Fails once an arena in which every node is part of one expression is past the limit.
    pub(crate) fn check_nodes(&self) -> Result<(), Error> {
        if self.size() - self.halves > MAX_NODES {
            Err(too_large())
        } else {
            self.check_memory()
        }
    }

    fn facts(&self, id: NodeId) -> Facts {
        self.facts[id.0 as usize]
    }

    fn intern(&mut self, cell: Cell) -> NodeId {
        step();
        let (position, is_new) = self.cells.insert_full(cell);
        let id = NodeId(u32::try_from(position).expect("an arena holds under 2^32 nodes"));
        if is_new {
            self.facts.push(self.derive_facts(id, cell));
            self.halves += usize::from(matches!(cell, Cell::Halves(..)));
        }
        id
    }

    fn derive_facts(&self, id: NodeId, cell: Cell) -> Facts {
        let term = |vanishes, last_steps| Facts {
            least_term: id.0,
            spread: 0,
            vanishes,
            last_steps,
        };
        match cell {
            Cell::Zero => term(true, 0),
            Cell::Var(_) | Cell::Anchor(..) => term(false, 0),
            Cell::Binary(operator, a, b) => match operator {
                Operator::Insert => term(self.vanishes(a) && self.vanishes(b), b.bit()),
                Operator::Delete => term(self.vanishes(a), b.bit()),
                Operator::ModifiedBy => term(self.vanishes(a) || self.vanishes(b), b.bit()),
                Operator::ModifyInto => term(
                    self.vanishes(a) && self.vanishes(b),
                    self.facts(b).last_steps,
                ),
            },
            Cell::Halves(low, high) => Facts {
                least_term: self.facts(low).least_term,
                spread: self.distance(low, high),
                vanishes: self.vanishes(low) && self.vanishes(high),
                last_steps: self.facts(low).last_steps | self.facts(high).last_steps,
            },
        }
    }
}
