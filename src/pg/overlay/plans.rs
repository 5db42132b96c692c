//! Prepares each query that is planned while a sandbox is open, and marks its plan.

use super::functions::{Verdict, verdict};
use super::{fence, server, stand_in};
use crate::pg::Oid;
use crate::pg::backend::compat;
use crate::pg::backend::error::guard;
use crate::pg::backend::memory::{list_of, make_node, pointers};
use crate::pg::backend::sandboxed::is_sandboxed;
use crate::pg::catalog::{self, Function, Volatility};
use pgrx::pg_sys::{self, List, Node, NodeTag, PlannedStmt};
use std::cell::Cell;
use std::ffi::c_void;

thread_local! {
    /// The volatile stand-in and the stable one. Release 0.1's SQL has neither.
    static STAND_INS: Cell<Option<[Oid; 2]>> = const { Cell::new(None) };
}

/// A plan carries its mark as a dependency on a cache that does not exist.
const NO_CACHE: i32 = -0x7570;

/// What a run cannot answer as the real table would.
const REFUSALS: [&str; 4] = [
    "reads a system column",
    "uses TABLESAMPLE",
    "uses WHERE CURRENT OF",
    "fills an identity column, which needs ALTER EXTENSION upprov UPDATE",
];

#[derive(Clone, Copy, Default)]
pub struct Mark {
    /// If so, capture has not seen it.
    pub is_from_run: bool,
    refusal: Option<u8>,
    /// PL/pgSQL evaluates such a query without the executor, and keeps it ready.
    has_no_table: bool,
}

pub fn find_stand_ins() {
    let both = [c"stand_in", c"stable_stand_in"].map(catalog::internal_function);
    STAND_INS.set(both[0].zip(both[1]).map(|(a, b)| [a.0, b.0]));
}

impl Mark {
    pub fn of(plan: &PlannedStmt) -> Option<Self> {
        // SAFETY: the list is the plan's, and holds such items.
        let word = unsafe {
            let mut items = pointers::<pg_sys::PlanInvalItem>(plan.invalItems);
            (*items.find(|item| (**item).cacheId == NO_CACHE)?).hashValue
        };
        Some(Self {
            is_from_run: word & 1 != 0,
            refusal: ((word >> 1) as u8).checked_sub(1),
            has_no_table: false,
        })
    }

    pub fn put_on(self, plan: &mut PlannedStmt) {
        let refusal = self.refusal.map_or(0, |at| u32::from(at) + 1);
        // SAFETY: the node is of its tag, and goes where the planner's own do.
        unsafe {
            let item = make_node::<pg_sys::PlanInvalItem>(NodeTag::T_PlanInvalItem);
            (*item).cacheId = NO_CACHE;
            (*item).hashValue = refusal << 1 | u32::from(self.is_from_run);
            plan.invalItems = pg_sys::lappend(plan.invalItems, item.cast());
        }
        plan.jitFlags = 0;
    }

    pub fn refusal(self) -> Option<&'static str> {
        self.refusal.map(|at| REFUSALS[usize::from(at)])
    }
}

/// A copy of a query or an expression that calls the stand-ins, and the mark for its plan.
///
/// # Safety
/// `tree` has been rewritten but not planned.
pub unsafe fn prepare(tree: *mut Node) -> (*mut Node, Mark) {
    // SAFETY: as for this function; the cast follows a check of the tag.
    unsafe {
        let mut mark = Mark {
            is_from_run: is_sandboxed(),
            refusal: None,
            has_no_table: (tree.as_ref()).is_some_and(|it| it.type_ == NodeTag::T_Query)
                && (*tree.cast::<pg_sys::Query>()).rtable.is_null(),
        };
        (prepared(tree, &raw mut mark), mark)
    }
}

unsafe extern "C-unwind" fn on_node(node: *mut Node, mark: *mut c_void) -> *mut Node {
    // SAFETY: entered from the server, with the mark that `prepared` passed.
    unsafe { guard(|| prepared(node, mark.cast())) }
}

/// # Safety
/// As for [`prepare`].
unsafe fn prepared(node: *mut Node, mark: *mut Mark) -> *mut Node {
    // SAFETY: each cast follows a check of the tag.
    unsafe {
        let Some(tag) = node.as_ref().map(|node| node.type_) else {
            return node;
        };
        let refuse = |at| (*mark).refusal = Some(at);
        let note = |function| {
            if (*mark).has_no_table && !(*mark).is_from_run {
                fence::note_cached(function);
            }
        };
        if tag == NodeTag::T_Query {
            return server::mutate_query(node.cast(), on_node, mark.cast()).cast();
        }
        let node = compat::mutate(node, on_node, mark.cast());
        match tag {
            NodeTag::T_Var => {
                let number = i32::from((*node.cast::<pg_sys::Var>()).varattno);
                if number < 0 && number != pg_sys::TableOidAttributeNumber {
                    refuse(0);
                }
            }
            NodeTag::T_TableSampleClause => refuse(1),
            NodeTag::T_CurrentOfExpr => refuse(2),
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

fn constant(oid: Oid) -> *mut pg_sys::Const {
    // SAFETY: the layout is that of the type.
    unsafe { pg_sys::makeConst(pg_sys::OIDOID, -1, Oid::INVALID, 4, oid.into(), false, true) }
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
