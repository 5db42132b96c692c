//! What the planner asks of a function's support function.
//!
//! That takes no hook, so it also works in the query that loads the library.

use super::call::{Argument, Call, Returned};
use crate::pg::backend::memory::{list_of, make_node};
use crate::pg::{Memory, Node, Value, catalog};
use pgrx::pg_sys::{self, Datum, NodeTag};
use std::cell::Cell;

thread_local! {
    static IS_LOOKING: Cell<bool> = const { Cell::new(false) };
}

/// Held while a query's conditions are looked at. Simplifying one can bring out another call that
/// has this support, which must not look at them again.
struct Looking;

impl Looking {
    fn begin() -> Option<Self> {
        match IS_LOOKING.replace(true) {
            true => None,
            false => Some(Self),
        }
    }
}

impl Drop for Looking {
    fn drop(&mut self) {
        IS_LOOKING.set(false);
    }
}

/// A request to simplify a call in a query's `WHERE`. `None` for any other request.
pub struct Simplify<'c>(Option<(&'c pg_sys::SupportRequestSimplify, Memory<'c>)>);

/// What takes the call's place, if anything.
pub struct Simplified<'c>(Option<Node<'c>>);

impl<'c> Argument<'c> for Simplify<'c> {
    const SQL_TYPE: Option<&'static str> = Some("internal");
    fn read(call: Call<'c>, at: usize) -> Self {
        let request = call.required(at, 8).datum.cast_mut_ptr::<pg_sys::Node>();
        // SAFETY: a support function is given a node, and the cast follows a check of its tag.
        Self(unsafe {
            ((*request).type_ == NodeTag::T_SupportRequestSimplify)
                .then(|| (&*request.cast(), call.memory()))
        })
    }
}

impl<'c> Returned<'c> for Simplified<'c> {
    const SQL_TYPE: &'static str = "internal";
    fn into_value(self, _: Memory<'c>) -> Value<'c> {
        let node = self.0.map_or(std::ptr::null_mut(), Node::raw);
        // SAFETY: a pointer, passed by value.
        unsafe { Value::new(Datum::from(node), false, 8) }
    }
}

impl<'c> Simplify<'c> {
    /// For a function of `text` arguments: the values to which the query's own `WHERE` restricts one
    /// of them, as an array or else NULL. A function that returns a `boolean` is told if there are any.
    pub fn wanted_texts(&self) -> Simplified<'c> {
        let Some((request, memory)) = self.0 else {
            return Simplified(None);
        };
        let looking = Looking::begin();
        // SAFETY: the request holds the call, and the planner's state if it has one. New nodes go
        // where the planner is allocating.
        Simplified(Some(unsafe {
            let call = &*request.fcall;
            let arguments = Node::list(memory, call.args);
            let query = (request.root.as_ref()).and_then(|root| root.parse.as_ref());
            let from = looking
                .as_ref()
                .and(query)
                .and_then(|query| query.jointree.as_ref());
            let mut pending = Vec::from_iter(from.and_then(|from| Node::new(memory, from.quals)));
            let mut wanted = None;
            while let Some(condition) = pending.pop().filter(|_| wanted.is_none()) {
                let is_and = condition.tag() == NodeTag::T_BoolExpr
                    && condition.cast::<pg_sys::BoolExpr>().boolop
                        == pg_sys::BoolExprType::AND_EXPR;
                if is_and {
                    pending.extend(Node::list(
                        memory,
                        condition.cast::<pg_sys::BoolExpr>().args,
                    ));
                } else {
                    wanted = compared_with(request.root, &arguments, condition);
                }
            }
            let null = || pg_sys::makeNullConst(call.funcresulttype, -1, call.funccollid);
            match call.funcresulttype {
                pg_sys::BOOLOID => Node::boolean(memory, wanted.is_some()),
                _ => wanted.unwrap_or_else(|| Node::build(memory, null)),
            }
        }))
    }
}

/// The array `all`, if `condition` amounts to `argument = ANY (all)` and that is the same for each row.
///
/// # Safety
/// `root` is planning the query that has the condition and the simplified `arguments`.
unsafe fn compared_with<'m>(
    root: *mut pg_sys::PlannerInfo,
    arguments: &[Node],
    condition: Node<'m>,
) -> Option<Node<'m>> {
    let memory = condition.memory;
    // SAFETY: each cast follows a check of the tag, and only copies are simplified.
    unsafe {
        let (operator, collation, operands, is_array) = match condition.tag() {
            NodeTag::T_OpExpr => {
                let it = condition.cast::<pg_sys::OpExpr>();
                (it.opno, it.inputcollid, it.args, false)
            }
            NodeTag::T_ScalarArrayOpExpr if condition.cast::<pg_sys::ScalarArrayOpExpr>().useOr => {
                let it = condition.cast::<pg_sys::ScalarArrayOpExpr>();
                (it.opno, it.inputcollid, it.args, true)
            }
            _ => return None,
        };
        if operator.to_u32() != pg_sys::TextEqualOperator || !catalog::is_deterministic(collation) {
            return None;
        }
        let [left, right] = Node::list(memory, operands)[..] else {
            return None;
        };
        let simplified = |node: Node| {
            let copy = || pg_sys::copyObjectImpl(node.raw().cast()).cast();
            Node::build(memory, || pg_sys::eval_const_expressions(root, copy()))
        };
        let is_plain = |node: Node| {
            !pg_sys::checkExprHasSubLink(node.raw())
                && !pg_sys::contain_subplans(node.raw())
                && !pg_sys::contain_volatile_functions(node.raw())
        };
        let is_argument = |node: Node| {
            let own = simplified(node);
            (arguments.iter()).any(|it| pg_sys::equal(it.raw().cast(), own.raw().cast()))
        };
        let is_fixed = |node: Node| !pg_sys::contain_vars_of_level(node.raw(), 0);
        let (column, value) = match is_fixed(right) {
            true => (left, right),
            false if !is_array && is_fixed(left) => (right, left),
            false => return None,
        };
        if !(is_plain(column) && is_plain(value) && is_argument(column)) {
            return None;
        }
        let value = simplified(value);
        Some(if is_array {
            value
        } else {
            Node::build(memory, || {
                let array = make_node::<pg_sys::ArrayExpr>(NodeTag::T_ArrayExpr);
                ((*array).array_typeid, (*array).array_collid) = (pg_sys::TEXTARRAYOID, collation);
                ((*array).element_typeid, (*array).location) = (pg_sys::TEXTOID, -1);
                (*array).elements = list_of([value.raw()]);
                array
            })
        })
    }
}
