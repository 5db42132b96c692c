//! Conditions that a B-tree could answer, and the order of values behind them.

use super::node::Kind;
use crate::pg::backend::error::check_interrupts;
use crate::pg::backend::memory::OwnMemory;
use crate::pg::backend::value::{Owned, layout};
use crate::pg::catalog::{self, Function, Volatility};
use crate::pg::{Node, Oid, Value, scratch};
use pgrx::pg_sys::{self, Datum, NodeTag};
use std::cmp::Ordering;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Connective {
    And,
    Or,
}

/// What must hold of one operand, the *term*, for a comparison to be true.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strategy {
    AtMost,
    Equal,
    AtLeast,
    /// It equals an element of the other.
    Among,
    /// The other is a pattern of `LIKE`. The order is that of bytes.
    Like,
}

/// How a term's values lie among those that it is compared with, the *marks*.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sorting {
    mark_type: Oid,
    marks: Oid,
    term_with_mark: Oid,
    collation: Oid,
}

impl Node<'_> {
    pub fn connective(self) -> Option<Connective> {
        // SAFETY: the cast follows a check of the tag.
        let operation = || unsafe { self.cast::<pg_sys::BoolExpr>().boolop };
        match (self.tag() == NodeTag::T_BoolExpr).then(operation)? {
            pg_sys::BoolExprType::AND_EXPR => Some(Connective::And),
            pg_sys::BoolExprType::OR_EXPR => Some(Connective::Or),
            _ => None,
        }
    }

    /// If it compares the term that is its operand `side`, 0 or 1, by the server's own functions.
    pub fn comparison(self, side: usize) -> Option<(Strategy, Sorting)> {
        let [left, right] = self.children()[..] else {
            return None;
        };
        let (operator, is_with_array) = match (self.kind(), self.tag()) {
            (Kind::Operator(operator), _) => (operator, false),
            (_, NodeTag::T_ScalarArrayOpExpr) => {
                // SAFETY: the cast follows a check of the tag.
                let own = unsafe { self.cast::<pg_sys::ScalarArrayOpExpr>() };
                (own.useOr && side == 0).then_some((own.opno, true))?
            }
            _ => return None,
        };
        let (collation, mut types) = (self.input_collation(), [Oid::INVALID; 2]);
        let is_bytewise = catalog::is_deterministic(collation);
        // SAFETY: catalog look-ups. The type cache's entries last as long as the backend.
        let (family, number, is_like) = unsafe {
            pg_sys::op_input_types(operator, &raw mut types[0], &raw mut types[1]);
            let (term_type, wanted) = (
                [left, right][side].type_oid(),
                pg_sys::TYPECACHE_BTREE_OPFAMILY,
            );
            let family = (*pg_sys::lookup_type_cache(term_type, wanted as i32)).btree_opf;
            (
                family,
                pg_sys::get_op_opfamily_strategy(operator, family) as u32,
                pg_sys::get_opcode(operator).to_u32() == pg_sys::F_TEXTLIKE,
            )
        };
        let strategy = match (number, side) {
            (pg_sys::BTEqualStrategyNumber, _) if is_with_array => Strategy::Among,
            _ if is_with_array => return None,
            (0, 0) if is_like && is_bytewise => Strategy::Like,
            (0, _) => return None,
            (pg_sys::BTEqualStrategyNumber, _) => Strategy::Equal,
            _ if (number < pg_sys::BTEqualStrategyNumber) == (side == 0) => Strategy::AtMost,
            _ => Strategy::AtLeast,
        };
        let is_range = matches!(strategy, Strategy::AtMost | Strategy::AtLeast);
        let mark_type = types[1 - side];
        let sorting = Sorting {
            mark_type,
            marks: order_function(family, mark_type, mark_type)?,
            term_with_mark: order_function(family, types[side], mark_type)?,
            collation: match is_bytewise && !is_range && collation != Oid::INVALID {
                true => pg_sys::C_COLLATION_OID,
                false => collation,
            },
        };
        // The order of arrays, ranges and rows is that of their parts, which may be a user's.
        (mark_type == pg_sys::ANYENUMOID || !catalog::is_pseudo_type(mark_type))
            .then_some((strategy, sorting))
    }
}

const BTORDER_PROC: i16 = 1;

fn order_function(family: Oid, left: Oid, right: Oid) -> Option<Oid> {
    // SAFETY: a catalog look-up.
    let found = unsafe { pg_sys::get_opfamily_proc(family, left, right, BTORDER_PROC) };
    let is_fixed = || Function(found).volatility() == Volatility::Immutable;
    (found != Oid::INVALID && catalog::is_built_in(found) && is_fixed()).then_some(found)
}

/// Marks in their order. A value's *place* is 2i + 1 at mark i, and 2i just below that.
pub struct Scale {
    sorting: Sorting,
    is_by_value: bool,
    marks: Vec<Datum>,
    /// For two marks, and for a term and a mark.
    functions: [*mut pg_sys::FmgrInfo; 2],
    memory: OwnMemory,
}

impl Scale {
    pub fn new(sorting: Sorting) -> Self {
        let memory = OwnMemory::new(c"upprov scale");
        // SAFETY: each is filled in, in memory that lasts as long as this does.
        let look_up = |function| unsafe {
            let info = pg_sys::palloc0(size_of::<pg_sys::FmgrInfo>()).cast();
            pg_sys::fmgr_info(function, info);
            info
        };
        let functions = [sorting.marks, sorting.term_with_mark];
        Self {
            sorting,
            is_by_value: layout(sorting.mark_type).1,
            marks: Vec::new(),
            functions: memory.get().within(|| functions.map(look_up)),
            memory,
        }
    }

    /// Keeps a value of the marks' type, which is not NULL. Returns how many came before it.
    pub fn add(&mut self, mark: Value) -> usize {
        assert!(!mark.null, "NULL has no place");
        let copy = Owned::new(self.sorting.mark_type, mark).value(self.memory.get());
        self.marks.push(copy.datum);
        self.marks.len() - 1
    }

    /// To be called once all are added. Returns the place of each, in the order of adding.
    pub fn sort(&mut self) -> Vec<usize> {
        let added = std::mem::take(&mut self.marks);
        let mut order: Vec<usize> = (0..added.len()).collect();
        order.sort_by(|a, b| self.compare(0, added[*a], added[*b]));
        let mut places = vec![0; added.len()];
        for at in order {
            if (self.marks.last()).is_none_or(|last| self.compare(0, *last, added[at]).is_ne()) {
                self.marks.push(added[at]);
            }
            places[at] = 2 * self.marks.len() - 1;
        }
        places
    }

    pub fn places(&self) -> usize {
        2 * self.marks.len() + 1
    }

    /// For a value of the term's type, which is not NULL.
    pub fn place_of(&self, term: Value) -> usize {
        assert!(!term.null, "NULL has no place");
        let search = |mark: &Datum| self.compare(1, term.datum, *mark).reverse();
        (self.marks.binary_search_by(search)).map_or_else(|at| 2 * at, |at| 2 * at + 1)
    }

    fn compare(&self, function: usize, a: Datum, b: Datum) -> Ordering {
        check_interrupts();
        let (function, collation) = (self.functions[function], self.sorting.collation);
        // SAFETY: the operator's family gives the function for these types.
        let call = || unsafe { pg_sys::FunctionCall2Coll(function, collation, a, b) };
        let order = match self.is_by_value {
            true => call(),
            false => scratch(|_| call()),
        };
        (order.value() as i32).cmp(&0)
    }
}
