//! Prepares each query that is planned while a sandbox is open, and marks its plan.

use super::functions::{Verdict, verdict};
use super::mark::Mark;
use super::server::{self, constant};
use super::{cursor, fence, stand_in};
use crate::pg::Oid;
use crate::pg::backend::compat;
use crate::pg::backend::error::guard;
use crate::pg::backend::memory::list_of;
use crate::pg::backend::sandboxed::is_sandboxed;
use crate::pg::catalog::{self, Function, Volatility};
use pgrx::pg_sys::{self, List, Node, NodeTag};
use std::cell::Cell;
use std::ffi::c_void;

thread_local! {
    /// The volatile stand-in and the stable one. Release 0.1's SQL has neither.
    static STAND_INS: Cell<Option<[Oid; 2]>> = const { Cell::new(None) };
}

struct Preparation {
    mark: Mark,
    /// PL/pgSQL evaluates such a query without the executor, and keeps it ready.
    has_no_table: bool,
    /// The range table of the innermost query.
    tables: *mut List,
}

pub fn find_stand_ins() {
    let both = [c"stand_in", c"stable_stand_in"].map(catalog::internal_function);
    STAND_INS.set(both[0].zip(both[1]).map(|(a, b)| [a.0, b.0]));
}

/// A copy of a query or an expression that calls the stand-ins, and the mark for its plan.
///
/// # Safety
/// `tree` has been rewritten but not planned.
pub unsafe fn prepare(tree: *mut Node) -> (*mut Node, Mark) {
    // SAFETY: as for this function; the cast follows a check of the tag.
    unsafe {
        let mut state = Preparation {
            mark: Mark {
                is_from_run: is_sandboxed(),
                refusal: None,
            },
            tables: std::ptr::null_mut(),
            has_no_table: (tree.as_ref()).is_some_and(|it| it.type_ == NodeTag::T_Query)
                && (*tree.cast::<pg_sys::Query>()).rtable.is_null(),
        };
        (prepared(tree, &raw mut state), state.mark)
    }
}

unsafe extern "C-unwind" fn on_node(node: *mut Node, state: *mut c_void) -> *mut Node {
    // SAFETY: entered from the server, with the state that `prepared` passed.
    unsafe { guard(|| prepared(node, state.cast())) }
}

/// # Safety
/// As for [`prepare`].
unsafe fn prepared(node: *mut Node, state: *mut Preparation) -> *mut Node {
    // SAFETY: each cast follows a check of the tag.
    unsafe {
        let Some(tag) = node.as_ref().map(|node| node.type_) else {
            return node;
        };
        let refuse = |at| (*state).mark.refusal = Some(at);
        let note = |function| {
            if (*state).has_no_table && !(*state).mark.is_from_run {
                fence::note_cached(function);
            }
        };
        if tag == NodeTag::T_Query {
            let outer = (*state).tables;
            (*state).tables = (*node.cast::<pg_sys::Query>()).rtable;
            let query = server::mutate_query(node.cast(), on_node, state.cast());
            (*state).tables = outer;
            return query.cast();
        }
        let node = compat::mutate(node, on_node, state.cast());
        match tag {
            NodeTag::T_Var => {
                let number = i32::from((*node.cast::<pg_sys::Var>()).varattno);
                if number < 0 && number != pg_sys::TableOidAttributeNumber {
                    refuse(0);
                }
            }
            NodeTag::T_TableSampleClause => refuse(1),
            NodeTag::T_CurrentOfExpr => match STAND_INS.get() {
                Some([_, stable]) if (*state).mark.is_from_run => {
                    return cursor::condition(&*node.cast(), (*state).tables, stable);
                }
                _ => refuse(2),
            },
            NodeTag::T_NextValueExpr => {
                let next = &*node.cast::<pg_sys::NextValueExpr>();
                let Some([volatile, _]) = STAND_INS.get() else {
                    refuse(3);
                    return node;
                };
                let arguments = list_of([stand_in::IDENTITY, next.seqid].map(constant));
                let (none, form) = (Oid::INVALID, pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
                return pg_sys::makeFuncExpr(volatile, next.typeId, arguments, none, none, form)
                    .cast();
            }
            NodeTag::T_OpExpr => note((*node.cast::<pg_sys::OpExpr>()).opfuncid),
            NodeTag::T_FuncExpr => {
                let call = &mut *node.cast::<pg_sys::FuncExpr>();
                match (verdict(call.funcid), STAND_INS.get()) {
                    (Verdict::Replaced(_), Some(both)) => {
                        let is_stable = Function(call.funcid).volatility() == Volatility::Stable;
                        call.args =
                            pg_sys::lcons(constant(call.funcid).cast(), all_arguments(call));
                        call.funcid = both[usize::from(is_stable)];
                    }
                    _ => note(call.funcid),
                }
            }
            _ => {}
        }
        node
    }
}

/// In their declared order, and with the defaults.
fn all_arguments(call: &pg_sys::FuncExpr) -> *mut List {
    // SAFETY: the row is released after its use.
    unsafe {
        let cache = pg_sys::SysCacheIdentifier::PROCOID as i32;
        let row = pg_sys::SearchSysCache1(cache, call.funcid.into());
        assert!(!row.is_null(), "a function that was dropped");
        let all = pg_sys::expand_function_arguments(call.args, false, call.funcresulttype, row);
        pg_sys::ReleaseSysCache(row);
        all
    }
}
