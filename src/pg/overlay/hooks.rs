//! The hooks of a sandbox. They are installed when the first one opens, outside all others.
//!
//! No hook's frame owns anything while it calls on, so an error passes through it as it is.

use super::functions::{Verdict, verdict};
use super::mark::Mark;
use super::read::stack::Contents;
use super::run::{self, refuse};
use super::write::executor::{self, FIRING};
use super::write::table::{self, Table};
use super::{deferred, fence, plans, queue};
use crate::pg::backend::compat;
use crate::pg::backend::error::guard;
use crate::pg::backend::sandboxed::is_sandboxed;
use crate::pg::catalog::session;
use crate::pg::{Error, Oid, State};
use pgrx::pg_sys::{self, CmdType, NodeTag, PlannedStmt, QueryDesc};
use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::ptr::{null_mut, replace};
use std::rc::Rc;

thread_local! {
    pub static IS_OPEN: Cell<bool> = const { Cell::new(false) };
}

static mut PLANNER: pg_sys::planner_hook_type = None;
static mut START: pg_sys::ExecutorStart_hook_type = None;
static mut RUN: pg_sys::ExecutorRun_hook_type = None;
static mut FINISH: pg_sys::ExecutorFinish_hook_type = None;
static mut END: pg_sys::ExecutorEnd_hook_type = None;
static mut UTILITY: pg_sys::ProcessUtility_hook_type = None;
static mut ACCESS: pg_sys::object_access_hook_type = None;
static mut LOOK_UP: pg_sys::needs_fmgr_hook_type = None;
static mut CALL: pg_sys::fmgr_hook_type = None;

unsafe extern "C-unwind" {
    pub fn standard_planner(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
        parameters: pg_sys::ParamListInfo,
    ) -> *mut PlannedStmt;
    pub fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    fn standard_ExecutorFinish(query: *mut QueryDesc);
    fn standard_ExecutorEnd(query: *mut QueryDesc);
    pub fn standard_ProcessUtility(
        plan: *mut PlannedStmt,
        text: *const c_char,
        is_read_only: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        receiver: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
}

pub fn install() {
    static INSTALL: std::sync::Once = std::sync::Once::new();
    // SAFETY: runs once, and the functions live as long as the backend.
    INSTALL.call_once(|| unsafe {
        PLANNER = replace(&raw mut pg_sys::planner_hook, Some(on_plan));
        START = replace(&raw mut pg_sys::ExecutorStart_hook, Some(on_start));
        RUN = replace(&raw mut pg_sys::ExecutorRun_hook, Some(on_run));
        FINISH = replace(&raw mut pg_sys::ExecutorFinish_hook, Some(on_finish));
        END = replace(&raw mut pg_sys::ExecutorEnd_hook, Some(on_end));
        UTILITY = replace(&raw mut pg_sys::ProcessUtility_hook, Some(on_utility));
        ACCESS = replace(&raw mut pg_sys::object_access_hook, Some(on_access));
        LOOK_UP = replace(&raw mut pg_sys::needs_fmgr_hook, Some(on_look_up));
        CALL = replace(&raw mut pg_sys::fmgr_hook, Some(on_call));
        pg_sys::RegisterSubXactCallback(Some(on_subtransaction), null_mut());
    });
}

/// What a query that is starting sees of a table or partition.
pub fn provide(query: &pg_sys::EState, leaf: Oid) -> Option<Rc<dyn Contents>> {
    let table = is_sandboxed().then(|| Table::of(leaf))?;
    // SAFETY: the plan and the text outlive the query.
    let is_for_foreign_key = || unsafe {
        let writes = (*query.es_plannedstmt).commandType != CmdType::CMD_SELECT;
        session::in_referential_action() && writes && executor::leaves_triggers(query)
            || fence::is_foreign_key_check(query.es_sourceText)
    };
    if !table.is_tracked && !is_for_foreign_key() {
        fence::refuse_untracked(table.root);
    }
    Some(table)
}

unsafe extern "C-unwind" fn on_plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut PlannedStmt {
    // SAFETY: entered from the server; see the module.
    unsafe {
        let plan = PLANNER.unwrap_or(standard_planner);
        if !IS_OPEN.get() {
            return plan(query, text, options, parameters);
        }
        let (query, mark) = guard(|| plans::prepare(query.cast()));
        let options = options & !(pg_sys::CURSOR_OPT_PARALLEL_OK as c_int);
        let planned = plan(query.cast(), text, options, parameters);
        guard(|| mark.put_on(&mut *planned));
        planned
    }
}

unsafe extern "C-unwind" fn on_start(query: *mut QueryDesc, flags: c_int) {
    // SAFETY: entered from the server; see the module. If the start fails, the abort of a
    // subtransaction that began in the run, or of the run's own, sets the flag back.
    unsafe {
        let (start, plan) = (
            START.unwrap_or(standard_ExecutorStart),
            (*query).plannedstmt,
        );
        if !is_sandboxed() {
            if (*plan).commandType != CmdType::CMD_SELECT || (*plan).hasModifyingCTE {
                guard(|| refuse_if_from_run(&*plan));
            }
            return start(query, flags);
        }
        guard(|| {
            let mark = Mark::of(&*plan);
            if let Some(what) =
                mark.map_or(Some("uses a plan that was made earlier"), Mark::refusal)
            {
                refuse(what);
            }
            run::with(|run| {
                run.go_on();
                fence::vet_relations(run, &*query);
            });
        });
        let was_read_only = replace(&raw mut pg_sys::XactReadOnly, false);
        start(query, flags);
        pg_sys::XactReadOnly = was_read_only;
        guard(|| executor::redirect(query));
    }
}

fn refuse_if_from_run(plan: &PlannedStmt) {
    if Mark::of(plan).is_some_and(|mark| mark.is_from_run) {
        let message = "cannot write with a plan that was made for a what-if";
        Error::new(State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message).raise();
    }
}

compat::run_hook! {
    unsafe fn on_run(query, go_on: RUN) {
        // SAFETY: entered from the server; see the module.
        unsafe {
            if is_sandboxed() && Mark::of(&*(*query).plannedstmt).is_none() {
                guard::<()>(|| refuse("reads a cursor that an earlier command opened"));
            }
        }
        go_on();
    }
}

unsafe extern "C-unwind" fn on_finish(query: *mut QueryDesc) {
    // SAFETY: entered from the server; see the module. After an error, the abort does the popping.
    unsafe {
        let fires = is_sandboxed() && !executor::leaves_triggers(&*(*query).estate);
        if fires {
            FIRING.with(|all| all.push((*query).estate));
        }
        FINISH.unwrap_or(standard_ExecutorFinish)(query);
        if fires {
            FIRING.with(|all| all.pop());
        }
    }
}

unsafe extern "C-unwind" fn on_end(query: *mut QueryDesc) {
    // SAFETY: entered from the server; see the module.
    unsafe {
        if is_sandboxed() {
            guard(|| executor::restore((*query).estate));
        }
        END.unwrap_or(standard_ExecutorEnd)(query);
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
        let left = match is_sandboxed() {
            true => guard(|| prepare_utility(plan)),
            false => Some(plan),
        };
        if let Some(plan) = left {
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
}

/// # Safety
/// `plan` is a utility statement's.
unsafe fn prepare_utility(plan: *mut PlannedStmt) -> Option<*mut PlannedStmt> {
    // SAFETY: the cast follows a check of the tag, and only a copy is changed.
    unsafe {
        let statement = (*plan).utilityStmt;
        if (*statement).type_ == NodeTag::T_ConstraintsSetStmt {
            deferred::set_constraints(&*statement.cast());
            return None;
        }
        if !run::with(|run| fence::vet_utility(run, statement)) {
            return None;
        }
        if (*statement).type_ != NodeTag::T_CallStmt {
            return Some(plan);
        }
        // The planner never sees a procedure's arguments.
        let copy = pg_sys::copyObjectImpl(plan.cast()).cast::<PlannedStmt>();
        let call = (*(*copy).utilityStmt.cast::<pg_sys::CallStmt>()).funcexpr;
        (*call).args = plans::prepare((*call).args.cast()).0.cast();
        Some(copy)
    }
}

unsafe extern "C-unwind" fn on_access(
    access: pg_sys::ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    argument: *mut c_void,
) {
    // SAFETY: entered from the server; see the module.
    unsafe {
        if is_sandboxed() && access == pg_sys::ObjectAccessType::OAT_FUNCTION_EXECUTE {
            guard(|| run::with(|run| fence::vet_function(run, object)));
        }
        if let Some(previous) = ACCESS {
            previous(access, class, object, part, argument);
        }
    }
}

/// Sees a trigger's function, and one that the planner could inline. To answer true for an immutable
/// one would leave index expressions in the cache that no longer match any query.
unsafe extern "C-unwind" fn on_look_up(function: Oid) -> bool {
    let look = || match verdict(function) {
        // A call that was not replaced is stopped when it is made ready to run.
        Verdict::Harmless | Verdict::Replaced(_) => false,
        verdict => {
            run::if_running(|run| fence::vet_function(run, function));
            if matches!(
                verdict,
                Verdict::Users {
                    has_source: true,
                    ..
                }
            ) {
                fence::note_cached(function);
            }
            matches!(
                verdict,
                Verdict::Users {
                    stays_a_call: true,
                    ..
                }
            )
        }
    };
    // SAFETY: entered from the server; see the module.
    unsafe { IS_OPEN.get() && guard(look) || LOOK_UP.is_some_and(|previous| previous(function)) }
}

/// Sees the functions that have settings or are `SECURITY DEFINER`, which are not looked up so.
unsafe extern "C-unwind" fn on_call(
    event: pg_sys::FmgrHookEventType::Type,
    function: *mut pg_sys::FmgrInfo,
    private: *mut pg_sys::Datum,
) {
    // SAFETY: entered from the server; see the module.
    unsafe {
        if is_sandboxed() && event == pg_sys::FmgrHookEventType::FHET_START {
            guard(|| run::with(|run| fence::vet_function(run, (*function).fn_oid)));
        }
        if let Some(previous) = CALL {
            previous(event, function, private);
        }
    }
}

unsafe extern "C-unwind" fn on_subtransaction(
    event: pg_sys::SubXactEvent::Type,
    child: pg_sys::SubTransactionId,
    _: pg_sys::SubTransactionId,
    _: *mut c_void,
) {
    if is_sandboxed() && event == pg_sys::SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
        // SAFETY: entered from the server.
        unsafe {
            guard(|| {
                table::roll_back(child);
                queue::roll_back(child);
                executor::roll_back(child);
                run::with(|run| run.settings.roll_back(child, drop));
            })
        }
    }
}
