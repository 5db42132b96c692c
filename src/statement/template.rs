//! Splits an expression into its constants and the SQL text of the rest.

use super::program::Parameters;
use super::{replayable, secrets};
use crate::history::Shape;
use crate::history::reason::ByEffectReason;
use crate::history::shape::{Formula, Input};
use crate::pg::backend::error::check_interrupts;
use crate::pg::backend::transaction;
use crate::pg::catalog::{self, Volatility};
use crate::pg::expr::node::Kind;
use crate::pg::{Memory, Node, Oid, scratch};
use crate::table::TrackedTable;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

const CACHED_TEXTS: usize = 2000;

type Texts = Option<Rc<[Formula]>>;

thread_local! {
    /// Writing SQL and reading it back is slow, and a statement that is not prepared is planned every time.
    static TEXTS: RefCell<FxHashMap<Vec<u8>, Texts>> = RefCell::default();
}

pub fn forget_texts() {
    TEXTS.with_borrow_mut(FxHashMap::clear);
}

#[derive(Clone, Copy)]
pub struct Facts {
    /// Whether it reads a column.
    pub reads_row: bool,
    reads_case_operand: bool,
    pub volatility: Volatility,
}

impl Facts {
    pub fn is_constant(self) -> bool {
        !self.reads_row && !self.reads_case_operand
    }
}

/// Gathers the constants of the expressions over one row.
pub struct Templates<'a, 'm> {
    pub memory: Memory<'m>,
    tracked: &'a TrackedTable,
    /// The number by which columns name the row's relation.
    pub relation: i32,
    pub constants: Vec<Node<'m>>,
}

impl<'a, 'm> Templates<'a, 'm> {
    pub fn new(memory: Memory<'m>, tracked: &'a TrackedTable, relation: i32) -> Self {
        Self {
            memory,
            tracked,
            relation,
            constants: Vec::new(),
        }
    }

    /// The column that `node` is, under any relabelling.
    pub fn column(&self, node: Node) -> Option<usize> {
        match node.kind() {
            Kind::Column { relation, number } if relation == self.relation => {
                Some(self.tracked.column_at(number)?.0)
            }
            Kind::Relabel => self.column(node.children()[0]),
            _ => None,
        }
    }

    pub fn is_excluded(&self, node: Node) -> bool {
        let excluded = &self.tracked.table.excluded;
        !excluded.is_empty() && self.column(node).is_some_and(|it| excluded.contains(&it))
    }

    pub fn survey(&self, node: Node) -> Result<Facts, ByEffectReason> {
        check_interrupts();
        let kind = node.kind();
        let mut facts = Facts {
            reads_row: false,
            reads_case_operand: kind == Kind::CaseOperand,
            volatility: Volatility::Immutable,
        };
        match kind {
            Kind::Column { relation, .. } if relation != self.relation => {
                return Err(ByEffectReason::Join);
            }
            Kind::Column { .. } if self.column(node).is_none() => {
                return Err(ByEffectReason::ReadsWholeRow);
            }
            Kind::Column { .. } if self.is_excluded(node) => return Err(ByEffectReason::Excluded),
            Kind::Column { .. } => facts.reads_row = true,
            Kind::Subquery | Kind::CursorPosition | Kind::Other => {}
            _ => {
                for operand in node.children() {
                    let below = self.survey(operand)?;
                    facts.reads_row |= below.reads_row;
                    facts.reads_case_operand |=
                        below.reads_case_operand && !node.binds_case_operand();
                    facts.volatility = facts.volatility.max(below.volatility);
                }
            }
        }
        facts.volatility = facts
            .volatility
            .max(replayable::check(node, !facts.is_constant())?);
        // Only the result of such a call may be kept, which takes one that is the same for all rows.
        if node.functions().into_iter().any(secrets::takes_secret) {
            if !facts.is_constant() {
                return Err(ByEffectReason::Secret);
            }
            facts.volatility = facts.volatility.max(Volatility::Stable);
        }
        Ok(facts)
    }

    /// A parameter in place of `node`, whose value is kept with each statement.
    pub fn constant(&mut self, node: Node<'m>) -> Node<'m> {
        let node = node.resolved();
        self.constants.push(node);
        let type_oid = catalog::base_type(node.type_oid());
        let collation = catalog::type_collation(type_oid);
        let parameter = Node::parameter(
            self.memory,
            Input::Constant(self.constants.len() - 1).parameter(),
            type_oid,
            collation,
        );
        if [collation, Oid::INVALID].contains(&node.collation()) {
            parameter
        } else {
            parameter.collated(node.collation())
        }
    }

    /// A surveyed expression with parameters for its columns and constants.
    ///
    /// A stable part is fixed at its value. An immutable one stays in the text: the statement may
    /// never evaluate it, and it may fail.
    pub fn template(&mut self, node: Node<'m>) -> Node<'m> {
        let kind = node.kind();
        if let (Kind::Column { .. }, Some(column)) = (kind, self.column(node)) {
            return Node::parameter(
                self.memory,
                Input::Column(column).parameter(),
                node.type_oid(),
                node.collation(),
            );
        }
        let is_fixed = |facts: Facts| {
            facts.is_constant() && facts.volatility == Volatility::Stable && node.has_fixed_type()
        };
        if matches!(kind, Kind::Constant | Kind::Parameter) || self.survey(node).is_ok_and(is_fixed)
        {
            return self.constant(node);
        }
        // A domain without constraints: written as a cast, it would be checked against those of the future.
        if kind == Kind::Relabel
            && catalog::base_type(node.type_oid())
                == catalog::base_type(node.children()[0].type_oid())
            && catalog::base_type(node.type_oid()) != node.type_oid()
            && node.collation() == node.children()[0].collation()
        {
            return self.template(node.children()[0]);
        }
        let copy = node.map_operands(&mut |operand| self.template(operand));
        // The planner has turned each COLLATE into a relabelling, which has no SQL.
        let recollates = kind == Kind::Relabel
            && ![Oid::INVALID, node.children()[0].collation()].contains(&node.collation());
        if recollates {
            copy.collated(node.collation())
        } else {
            copy
        }
    }

    /// The SQL of each template, provided that all of it reads back as the same computation.
    pub fn texts(&self, templates: &[Node], shape: &Shape) -> Texts {
        let mut key = self.tracked.relation.to_u32().to_le_bytes().to_vec();
        templates
            .iter()
            .for_each(|template| template.fingerprint(&mut key));
        if let Some(known) = TEXTS.with_borrow(|texts| texts.get(&key).cloned()) {
            return known;
        }
        let write_and_read = || {
            let parameters = Parameters::new(self.tracked, shape);
            let text = |template: &Node| {
                let formula = Formula {
                    sql: template.to_sql(true),
                    shown: template.to_sql(false),
                };
                (scratch(|memory| computation(parameters.parse(memory, &formula).node))
                    == computation(*template))
                .then_some(formula)
            };
            templates.iter().map(text).collect()
        };
        let texts: Texts = transaction::attempt(write_and_read).flatten();
        TEXTS.with_borrow_mut(|known| {
            if known.len() >= CACHED_TEXTS {
                known.clear();
            }
            known.insert(key, texts.clone());
        });
        texts
    }
}

/// The result's type, then each function called and the collation that it gets.
fn computation(expression: Node) -> Vec<Oid> {
    let mut steps = vec![catalog::base_type(expression.type_oid())];
    expression.walk(&mut |node| {
        steps.extend(node.functions().into_iter().flat_map(|function| {
            [
                function.0,
                Some(node.input_collation())
                    .filter(|own| *own != pgrx::pg_sys::DEFAULT_COLLATION_OID)
                    .unwrap_or(Oid::INVALID),
            ]
        }))
    });
    steps
}
