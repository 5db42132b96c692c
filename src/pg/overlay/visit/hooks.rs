//! The hooks of a visit. They are installed when the first one begins.
//!
//! No hook's frame owns anything while it calls on, so an error passes through it as it is.

use super::current::{self, Detour};
use super::tables::Visit;
use super::{copy, read_only};
use crate::pg::backend::error::guard;
use crate::pg::backend::memory::{make_node, pointers};
use crate::pg::backend::{compat, settings};
use crate::pg::overlay::hooks::{
    IS_OPEN, standard_ExecutorStart, standard_ProcessUtility, standard_planner,
};
use crate::pg::overlay::read::path;
use crate::pg::{Error, Oid, State, catalog};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, CmdType, NodeTag, PlannedStmt, QueryDesc, SubXactEvent, XactEvent};
use std::ffi::{c_char, c_int, c_void};
use std::mem::ManuallyDrop;
use std::ptr::{null_mut, replace};

static mut PLANNER: pg_sys::planner_hook_type = None;
static mut TABLE: pg_sys::get_relation_info_hook_type = None;
static mut START: pg_sys::ExecutorStart_hook_type = None;
static mut RUN: pg_sys::ExecutorRun_hook_type = None;
static mut UTILITY: pg_sys::ProcessUtility_hook_type = None;

/// A plan that can show a world depends on this cache, which does not exist.
const MARK: c_int = -0x7571;

pub fn install() {
    static INSTALL: std::sync::Once = std::sync::Once::new();
    // SAFETY: runs once, and the functions live as long as the backend.
    INSTALL.call_once(|| unsafe {
        PLANNER = replace(&raw mut pg_sys::planner_hook, Some(on_plan));
        TABLE = replace(&raw mut pg_sys::get_relation_info_hook, Some(on_table));
        START = replace(&raw mut pg_sys::ExecutorStart_hook, Some(on_start));
        RUN = replace(&raw mut pg_sys::ExecutorRun_hook, Some(on_run));
        UTILITY = replace(&raw mut pg_sys::ProcessUtility_hook, Some(on_utility));
        pg_sys::RegisterXactCallback(Some(on_transaction), null_mut());
        pg_sys::RegisterSubXactCallback(Some(on_subtransaction), null_mut());
        path::NEEDS_OVERLAY.set(|table| IS_OPEN.get() || is_covered(table));
    });
}

fn is_covered(table: Oid) -> bool {
    current::visit().is_some_and(|visit| visit.covers(table))
}

unsafe extern "C-unwind" fn on_plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: entered from the server; see the module. The mark goes where the planner's own do.
    unsafe {
        let plan = PLANNER.unwrap_or(standard_planner);
        current::guard_writes();
        if IS_OPEN.get() || current::visit().is_none() {
            return plan(query, text, options, parameters);
        }
        // A worker would read real rows, if only in a function. And another world's rows need not
        // pass today's checks, nor be free of the NULLs that compiled code rules out.
        let options = options & !(pg_sys::CURSOR_OPT_PARALLEL_OK as c_int);
        guard(|| {
            let planned = settings::with(&[("constraint_exclusion", "off")], || {
                pg_guard_ffi_boundary(|| plan(query, text, options, parameters))
            });
            let mark = make_node::<pg_sys::PlanInvalItem>(NodeTag::T_PlanInvalItem);
            (*mark).cacheId = MARK;
            (*planned).invalItems = pg_sys::lappend((*planned).invalItems, mark.cast());
            (*planned).jitFlags = 0;
            planned
        })
    }
}

/// Keeps the planner from relying on today's keys and `NOT NULL`.
unsafe extern "C-unwind" fn on_table(
    root: *mut pg_sys::PlannerInfo,
    oid: Oid,
    is_parent: bool,
    table: *mut pg_sys::RelOptInfo,
) {
    // SAFETY: entered from the planner, which has an entry for each of its relations.
    unsafe {
        if let Some(previous) = TABLE {
            previous(root, oid, is_parent, table);
        }
        guard(|| {
            if IS_OPEN.get() || !is_covered(oid) {
                return;
            }
            let entry = *(*root).simple_rte_array.add((*table).relid as usize);
            if !(*entry).tablesample.is_null() {
                let name = catalog::short_name(oid);
                let message = format!("cannot sample table \"{name}\" in another world");
                Error::new(State::ERRCODE_FEATURE_NOT_SUPPORTED, message)
                    .hint("Write WHERE random() < … in place of TABLESAMPLE.")
                    .raise();
            }
            // As a deferred one, a unique index still serves for estimates, but proves nothing.
            pointers::<pg_sys::IndexOptInfo>((*table).indexlist)
                .for_each(|index| (*index).immediate = false);
            compat::forget_not_null(&mut *table);
        });
    }
}

unsafe extern "C-unwind" fn on_start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: entered from the server; see the module.
    unsafe {
        current::guard_writes();
        if flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int == 0 {
            guard(|| current::in_force().map(|visit| vet(&visit, &*query)));
        }
        START.unwrap_or(standard_ExecutorStart)(query, flags);
        guard(|| current::visit().map(|visit| current::note_start((*query).estate, visit)));
    }
}

/// # Safety
/// `query` is about to start.
unsafe fn vet(visit: &Visit, query: &QueryDesc) {
    // SAFETY: the plan and the receiver outlive the query, and each list holds such nodes.
    unsafe {
        let plan = &*query.plannedstmt;
        if plan.commandType != CmdType::CMD_SELECT
            || plan.hasModifyingCTE
            || (query.dest.as_ref()).is_some_and(|it| it.mydest == pg_sys::CommandDest::DestIntoRel)
        {
            refuse_write("write");
        } else if !plan.rowMarks.is_null() {
            refuse_write("lock rows");
        }
        let is_marked =
            pointers::<pg_sys::PlanInvalItem>(plan.invalItems).any(|item| (*item).cacheId == MARK);
        let is_covered = |entry: *mut pg_sys::RangeTblEntry| {
            (*entry).rtekind == pg_sys::RTEKind::RTE_RELATION && visit.covers((*entry).relid)
        };
        if !is_marked && (plan.parallelModeNeeded || pointers(plan.rtable).any(is_covered)) {
            let message = "cannot run a query in another world that was planned before entering it";
            Error::new(State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
                .hint("Enter in a statement of its own, or in PL/pgSQL.")
                .raise();
        }
    }
}

fn refuse_write(what: &str) -> ! {
    let message = format!("cannot {what} in a hypothetical or past world");
    Error::new(State::ERRCODE_READ_ONLY_SQL_TRANSACTION, message)
        .hint("Call prov_leave first.")
        .raise()
}

compat::run_hook! {
    unsafe fn on_run(query, run: RUN) {
        // SAFETY: entered from the server; see the module.
        unsafe {
            let Some(detour) = guard(|| Detour::take((*query).estate)) else {
                return run();
            };
            // The guard drops the way back if the run fails.
            let detour = ManuallyDrop::new(detour);
            guard(|| {
                let detour = ManuallyDrop::into_inner(detour);
                pg_guard_ffi_boundary(run);
                detour.end();
            });
        }
    }
}

#[allow(clippy::too_many_arguments, reason = "the hook's signature")]
unsafe extern "C-unwind" fn on_utility(
    plan: *mut PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    // SAFETY: entered from the server; see the module.
    unsafe {
        let plan = guard(|| prepare_utility(plan));
        UTILITY.unwrap_or(standard_ProcessUtility)(
            plan,
            text,
            is_read_only,
            context,
            parameters,
            environment,
            receiver,
            completion,
        );
    }
}

/// # Safety
/// `plan` is a utility statement's.
unsafe fn prepare_utility(plan: *mut PlannedStmt) -> *mut PlannedStmt {
    current::guard_writes();
    let Some(visit) = current::in_force() else {
        return plan;
    };
    // SAFETY: the cast follows a check of the tag.
    unsafe {
        let statement = (*plan).utilityStmt;
        match (*statement).type_ {
            // These may set the flag for themselves, or hand it on to the next transaction.
            NodeTag::T_TransactionStmt | NodeTag::T_VariableSetStmt => read_only::set(false),
            NodeTag::T_CopyStmt if (*statement.cast::<pg_sys::CopyStmt>()).is_from => {
                refuse_write("write")
            }
            NodeTag::T_CopyStmt => return copy::through_query(&visit, plan),
            _ => {}
        }
    }
    plan
}

unsafe extern "C-unwind" fn on_transaction(event: XactEvent::Type, _: *mut c_void) {
    use XactEvent::*;
    // Cursors that outlive the transaction have been read by now, and history is yet to be written.
    if matches!(
        event,
        XACT_EVENT_PRE_COMMIT | XACT_EVENT_PRE_PREPARE | XACT_EVENT_ABORT
    ) {
        // SAFETY: entered from the server.
        unsafe { guard(current::end_transaction) }
    }
}

unsafe extern "C-unwind" fn on_subtransaction(
    event: SubXactEvent::Type,
    child: pg_sys::SubTransactionId,
    _: pg_sys::SubTransactionId,
    _: *mut c_void,
) {
    let react = || match event {
        SubXactEvent::SUBXACT_EVENT_START_SUB => read_only::subtransaction_began(child),
        SubXactEvent::SUBXACT_EVENT_COMMIT_SUB => read_only::subtransaction_ended(child),
        SubXactEvent::SUBXACT_EVENT_ABORT_SUB => {
            read_only::subtransaction_ended(child);
            current::roll_back(child);
        }
        _ => {}
    };
    // SAFETY: entered from the server.
    unsafe { guard(react) }
}
