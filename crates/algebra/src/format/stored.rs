//! The stored form, whose bytes [`super::token`] describes. Equal expressions have equal bytes.

use std::cmp::Ordering;

use super::token::{Reader, Token, VERSION, write_header};
use super::{check_version, malformed};
use crate::expr::Node;
use crate::interrupt::step;
use crate::{Error, Expr, MAX_NODES, MAX_SUM_OPERANDS};

impl Expr {
    /// The bytes that a column holds.
    pub fn to_stored(&self) -> Vec<u8> {
        let (anchor, body) = match *self.node(self.root()) {
            Node::Anchor(anchor, path) => (Some(anchor), path),
            _ => (None, Some(self.root())),
        };
        let mut out = Vec::with_capacity(16 + 2 * self.nodes.len());
        write_header(&mut out, anchor);
        // The walk finishes nodes in list order, so those before `written` are repeats.
        let mut written = 0;
        let mut open: Vec<(u32, usize)> = body.map(|body| (body, 0)).into_iter().collect();
        while let Some((at, done)) = open.pop() {
            step();
            if at < written {
                Token::Repeat(at.into()).write(&mut out);
            } else if let Some(&operand) = self.node(at).operands().get(done) {
                open.extend([(at, done + 1), (operand, 0)]);
            } else {
                token_of(self.node(at)).write(&mut out);
                written += 1;
            }
        }
        out
    }

    /// Reads what [`Expr::to_stored`] wrote. Any bytes are safe to pass, but the order within sums
    /// and the absence of duplicates are taken on trust. A client's go to [`Expr::from_cbor`].
    pub fn from_stored(bytes: &[u8]) -> Result<Expr, Error> {
        if let Some(&version) = bytes.first() {
            check_version(version.into(), VERSION)?;
        }
        let mut reader = Reader(bytes);
        read_nodes(&mut reader)
            .map(|nodes| Expr { nodes })
            .ok_or_else(|| {
                let read = bytes.len() - reader.0.len();
                malformed(format!(
                    "The stored value is damaged within its first {read} bytes."
                ))
            })
    }
}

fn token_of(node: &Node) -> Token<'_> {
    match node {
        Node::Zero => Token::Zero,
        Node::Var(var) => Token::Var(var.borrowed()),
        Node::Anchor(anchor, None) => Token::BareAnchor(*anchor),
        Node::Anchor(anchor, Some(_)) => Token::PathAnchor(*anchor),
        Node::Binary(operator, _) => Token::Binary(*operator),
        Node::Sum(terms) => Token::Sum(terms.len() as u64),
    }
}

fn read_nodes(reader: &mut Reader<'_>) -> Option<Vec<Node>> {
    let anchor = reader.header()?;
    let mut nodes = Vec::new();
    let mut operands: Vec<u32> = Vec::new();
    let mut sum_operands = 0;
    while !reader.is_empty() && nodes.len() <= MAX_NODES {
        step();
        let node = match reader.token()? {
            Token::Repeat(at) => {
                operands.push((at < nodes.len() as u64).then_some(at as u32)?);
                continue;
            }
            Token::Zero => Node::Zero,
            Token::Var(var) => Node::Var(var.to_var()),
            Token::BareAnchor(anchor) => Node::Anchor(anchor, None),
            Token::PathAnchor(anchor) => Node::Anchor(anchor, Some(operands.pop()?)),
            Token::Binary(operator) => {
                let right = operands.pop()?;
                Node::Binary(operator, [operands.pop()?, right])
            }
            Token::Sum(terms) => {
                let terms = usize::try_from(terms).ok().filter(|&terms| terms >= 2)?;
                let first = operands.len().checked_sub(terms)?;
                sum_operands += terms;
                Node::Sum(operands.drain(first..).collect())
            }
        };
        operands.push(nodes.len() as u32);
        nodes.push(node);
    }
    match anchor {
        Some(anchor) => nodes.push(Node::Anchor(anchor, operands.pop())),
        None if matches!(nodes[operands.pop()? as usize], Node::Anchor(..)) => return None,
        None => {}
    }
    let within_limits = nodes.len() <= MAX_NODES && sum_operands <= MAX_SUM_OPERANDS;
    (operands.is_empty() && within_limits).then_some(nodes)
}

/// A total order on stored values in which only equal ones tie: unanchored values first, then by
/// anchor, then token by token with variables by name.
pub fn compare_stored(a: &[u8], b: &[u8]) -> Ordering {
    if a == b {
        return Ordering::Equal;
    }
    let (mut left, mut right) = (Reader(a), Reader(b));
    let mut order = left.header().cmp(&right.header());
    while order.is_eq() {
        step();
        order = match (left.token(), right.token()) {
            // Only damaged values get here.
            (None, None) => return a.cmp(b),
            (left, right) => left.cmp(&right),
        };
    }
    order
}
