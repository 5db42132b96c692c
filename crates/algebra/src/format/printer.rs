//! Writes expression text.

use std::fmt;

use crate::Expr;
use crate::expr::Node;
use crate::interrupt::step;

/// Past about this many bytes as a tree, shared parts are printed once.
const LONGEST_TREE: usize = 10_000;

/// A longer name counts as a part worth sharing, which keeps the text linear in the stored size.
const LONGEST_REPEATED_NAME: usize = 80;

/// A large expression defines its shared parts first: `$1 = a - p; $1 +M ($1 *M q)`.
impl fmt::Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = if self.tree_text_len() > LONGEST_TREE {
            self.number_parts()
        } else {
            Vec::new()
        };
        for (at, part) in parts.iter().enumerate() {
            if let Some(number) = part {
                write!(f, "${number} = ")?;
                self.write_tree(f, at as u32, &parts)?;
                f.write_str("; ")?;
            }
        }
        self.write_tree(f, self.root(), &parts)
    }
}

impl Expr {
    /// Roughly, and saturating.
    fn tree_text_len(&self) -> usize {
        let mut lengths: Vec<usize> = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            let own = match node {
                Node::Var(var) => var.borrowed().printed_len(),
                _ => " +M ()".len(),
            };
            let operands = node
                .operands()
                .iter()
                .map(|&operand| lengths[operand as usize]);
            lengths.push(operands.fold(own, usize::saturating_add));
        }
        lengths[self.root() as usize]
    }

    /// For each node, its number if it is a shared part.
    fn number_parts(&self) -> Vec<Option<u32>> {
        let mut uses = vec![0u32; self.nodes.len()];
        for &operand in self.nodes.iter().flat_map(Node::operands) {
            uses[operand as usize] += 1;
        }
        let worth_sharing = |node: &Node| match node {
            Node::Var(var) => var.borrowed().printed_len() > LONGEST_REPEATED_NAME,
            _ => !node.operands().is_empty(),
        };
        let mut numbers = 1..;
        let number = |(node, uses)| (uses > 1 && worth_sharing(node)).then(|| numbers.next())?;
        self.nodes.iter().zip(uses).map(number).collect()
    }

    fn write_tree(
        &self,
        f: &mut fmt::Formatter<'_>,
        top: u32,
        parts: &[Option<u32>],
    ) -> fmt::Result {
        let mut open = vec![(top, 0)];
        while let Some((at, done)) = open.pop() {
            step();
            let node = self.node(at);
            let Some(&operand) = node.operands().get(done) else {
                match node {
                    Node::Zero => f.write_str("0")?,
                    Node::Var(var) => write!(f, "{}", var.borrowed())?,
                    Node::Anchor(anchor, None) => write!(f, "{anchor}")?,
                    Node::Anchor(anchor, Some(_)) => write!(f, " {anchor}")?,
                    Node::Binary(..) | Node::Sum(_) => {}
                }
                if at != top && done > 0 {
                    f.write_str(")")?;
                }
                continue;
            };
            match node {
                _ if done == 0 => f.write_str(if at == top { "" } else { "(" })?,
                Node::Binary(operator, _) => write!(f, " {} ", operator.symbol())?,
                _ => f.write_str(" + ")?,
            }
            open.push((at, done + 1));
            match parts.get(operand as usize) {
                Some(Some(number)) => write!(f, "${number}")?,
                _ => open.push((operand, 0)),
            }
        }
        Ok(())
    }
}
