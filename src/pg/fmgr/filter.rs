//! The conditions that a query puts on the rows of a function in its `FROM`.
//!
//! They are read from the running plan. That takes no hook, so it also works in the query that loads
//! the library. The plan still tests them, so the function may return any rows beside those wanted.

use super::call::Call;
use crate::pg::Node;
use crate::pg::backend::memory::{list_of, pointers};
use crate::pg::catalog::{self, Function, Volatility};
use crate::pg::expr::node::Kind;
use crate::pg::expr::routine::Body;
use crate::pg::storage::search::Conditions;
use pgrx::pg_sys::{self, FunctionScan, NodeTag, Plan, PlannedStmt};

impl<'c> Call<'c> {
    /// For a function that returns a table's row type. `None` if no condition is of use.
    pub fn conditions(self) -> Option<Conditions<'c>> {
        // SAFETY: the executor's state and its plan outlive the call, and only copies are changed.
        unsafe {
            let result = (*self.0)
                .resultinfo
                .cast::<pg_sys::ReturnSetInfo>()
                .as_ref()?;
            let context = result.econtext.as_ref()?;
            let plan = context.ecxt_estate.as_ref()?.es_plannedstmt.as_ref()?;
            let scan = &*only_scan_of(plan, (*self.0).flinfo.as_ref()?.fn_expr)?;
            let mut all = Node::list(self.memory(), scan.scan.plan.qual);
            all.retain(|condition| can_be_handed_on(*condition));
            let renumbered = |condition: Node<'c>| {
                let copy = Node::build(self.memory(), || {
                    pg_sys::copyObjectImpl(condition.raw().cast())
                });
                copy.walk(&mut |node| {
                    if node.tag() == NodeTag::T_Var {
                        node.cast::<pg_sys::Var>().varno = Conditions::TABLE;
                    }
                });
                copy
            };
            (!all.is_empty()).then(|| Conditions {
                all: all.into_iter().map(renumbered).collect(),
                parameters: context.ecxt_param_list_info,
            })
        }
    }
}

/// The scan that returns the rows of `call` as they are.
///
/// # Safety
/// `statement` is a finished plan.
unsafe fn only_scan_of(
    statement: &PlannedStmt,
    call: *mut pg_sys::Node,
) -> Option<*mut FunctionScan> {
    let mut found = Vec::new();
    // SAFETY: each cast follows a check of the tag.
    unsafe {
        let mut pending: Vec<*mut Plan> = pointers(statement.subplans).collect();
        pending.push(statement.planTree);
        while let Some(plan) = pending.pop() {
            let Some(common) = plan.as_ref() else {
                continue;
            };
            pending.extend([common.lefttree, common.righttree]);
            pending.extend(pointers::<Plan>(match common.type_ {
                NodeTag::T_Append => (*plan.cast::<pg_sys::Append>()).appendplans,
                NodeTag::T_MergeAppend => (*plan.cast::<pg_sys::MergeAppend>()).mergeplans,
                NodeTag::T_CustomScan => (*plan.cast::<pg_sys::CustomScan>()).custom_plans,
                NodeTag::T_SubqueryScan => {
                    list_of([(*plan.cast::<pg_sys::SubqueryScan>()).subplan])
                }
                _ => std::ptr::null_mut(),
            }));
            if common.type_ == NodeTag::T_FunctionScan {
                let scan = plan.cast::<FunctionScan>();
                let calls = pointers::<pg_sys::RangeTblFunction>((*scan).functions);
                if calls.map(|it| (*it).funcexpr).eq([call]) {
                    found.push(scan);
                }
            }
        }
        (found.len() == 1)
            .then(|| found[0])
            .filter(|scan| !(**scan).funcordinality)
    }
}

/// Whether it gives each row one answer throughout the query, and testing it on other rows leaves
/// no trace. The scan keeps the function's rows while the values of an outer query change.
fn can_be_handed_on(condition: Node) -> bool {
    let is_harmless = |function: Function| match function.volatility() {
        Volatility::Immutable => {
            catalog::is_built_in(function.0) || matches!(function.body(), Some(Body::Compiled(_)))
        }
        Volatility::Stable => catalog::is_built_in(function.0),
        Volatility::Volatile => false,
    };
    let (mut is_fit, mut has_column) = (true, false);
    condition.walk(&mut |node| {
        is_fit &= match node.kind() {
            Kind::Column { number, .. } => {
                has_column = true;
                number > 0
            }
            Kind::Subquery
            | Kind::DomainCheck
            | Kind::Table
            | Kind::CursorPosition
            | Kind::Other => false,
            _ => node.functions().into_iter().all(is_harmless),
        }
    });
    is_fit && has_column
}
