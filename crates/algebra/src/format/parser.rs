//! Reads expression text.
//!
//! ```text
//! text    = { "$" number "=" chain ";" } chain
//! chain   = product { ("+I" | "-" | "+M" | "+") product | anchor { "*M" operand } }
//! product = operand { "*M" operand }
//! operand = "0" | name | anchor | "$" number | "(" chain ")"
//! ```

use rustc_hash::FxHashMap;

use super::lexer::{Lexer, Symbol};
use crate::expr::{Operator, too_large};
use crate::{Arena, Error, Expr, MAX_NODES, MAX_SUM_OPERANDS, NodeId};

impl Expr {
    /// Reads the text form, applying no rule.
    pub fn parse(text: &str) -> Result<Expr, Error> {
        let mut parser = Parser {
            lexer: Lexer::new(text),
            arena: Arena::default(),
            parts: FxHashMap::default(),
            terms: Vec::new(),
        };
        let root = parser.text()?;
        parser.arena.export(root)
    }
}

struct Parser<'a> {
    lexer: Lexer<'a>,
    arena: Arena,
    parts: FxHashMap<u64, NodeId>,
    /// The terms so far of the open sums, innermost last.
    terms: Vec<NodeId>,
}

/// A chain that waits for its next operand.
#[derive(Default)]
struct Chain {
    /// Where the terms of its open sum start in [`Parser::terms`].
    first_term: usize,
    /// What stands before the current product, unless that is a sum.
    left: Option<(NodeId, Operator)>,
    /// The current product up to its last `*M`.
    factor: Option<NodeId>,
}

impl Parser<'_> {
    fn text(&mut self) -> Result<NodeId, Error> {
        loop {
            let first = self.lexer.next()?;
            let Symbol::Definition(number) = first else {
                return self.chain(first, Symbol::End);
            };
            if self.parts.contains_key(&number) {
                return Err(self
                    .lexer
                    .error(format!("Part ${number} is already defined.")));
            }
            if self.parts.len() == MAX_NODES {
                return Err(too_large());
            }
            let first = self.lexer.next()?;
            let part = self.chain(first, Symbol::Semicolon)?;
            self.parts.insert(number, part);
        }
    }

    /// Reads from `symbol` up to and including `last`.
    fn chain(&mut self, mut symbol: Symbol, last: Symbol) -> Result<NodeId, Error> {
        let mut enclosing = Vec::new();
        let mut chain = Chain::default();
        loop {
            while symbol == Symbol::Open {
                let inner = Chain {
                    first_term: self.terms.len(),
                    ..Chain::default()
                };
                enclosing.push(std::mem::replace(&mut chain, inner));
                self.check_limits(enclosing.len())?;
                symbol = self.lexer.next()?;
            }
            let mut value = self.operand(symbol)?;
            loop {
                self.check_limits(enclosing.len())?;
                if let Some(factor) = chain.factor.take() {
                    value = self.arena.binary(Operator::ModifiedBy, factor, value);
                }
                match self.lexer.next()? {
                    Symbol::Operator(Operator::ModifiedBy) => chain.factor = Some(value),
                    Symbol::Operator(operator) => {
                        chain.left = Some((self.close(&mut chain, value), operator));
                    }
                    Symbol::Plus => self.push_term(&mut chain, value),
                    Symbol::Anchor(anchor) => {
                        let path = self.close(&mut chain, value);
                        value = self.arena.anchor(anchor, Some(path));
                        continue;
                    }
                    Symbol::Close => {
                        value = self.close(&mut chain, value);
                        let unopened = || self.lexer.error("No parenthesis is open.");
                        chain = enclosing.pop().ok_or_else(unopened)?;
                        continue;
                    }
                    Symbol::End | Symbol::Semicolon if !enclosing.is_empty() => {
                        return Err(self.lexer.error("Expected a closing parenthesis."));
                    }
                    found if found == last => return Ok(self.close(&mut chain, value)),
                    Symbol::End => {
                        return Err(self.lexer.error("Expected a semicolon and an expression."));
                    }
                    _ => return Err(self.lexer.missing_operator()),
                }
                break;
            }
            symbol = self.lexer.next()?;
        }
    }

    fn operand(&mut self, symbol: Symbol) -> Result<NodeId, Error> {
        match symbol {
            Symbol::Zero => Ok(NodeId::ZERO),
            Symbol::Var(var) => Ok(self.arena.var(var)),
            Symbol::Anchor(anchor) => Ok(self.arena.anchor(anchor, None)),
            Symbol::Part(number) => self.parts.get(&number).copied().ok_or_else(|| {
                self.lexer
                    .error(format!("Part ${number} is not defined before this point."))
            }),
            _ => Err(self
                .lexer
                .error("Expected a variable, 0, an anchor or an opening parenthesis.")),
        }
    }

    fn push_term(&mut self, chain: &mut Chain, product: NodeId) {
        let term = match chain.left.take() {
            Some((left, operator)) => self.arena.binary(operator, left, product),
            None => product,
        };
        self.terms.push(term);
    }

    /// The value of `chain` with `product` at its end, which leaves it empty.
    fn close(&mut self, chain: &mut Chain, product: NodeId) -> NodeId {
        self.push_term(chain, product);
        self.arena.sum(self.terms.drain(chain.first_term..))
    }

    fn check_limits(&self, depth: usize) -> Result<(), Error> {
        if depth > MAX_NODES || self.terms.len() > MAX_SUM_OPERANDS {
            return Err(too_large());
        }
        self.arena.check_nodes()
    }
}
