//! The client's statement, if its own trigger has loaded the library and so no hook saw it start.
//!
//! It is planned once more, and that plan is started as for `EXPLAIN`, without being run. The hooks
//! see this stand-in start, and end it with the real statement.

use super::payload;
use super::plan::Plan;
use crate::pg::Oid;
use crate::pg::backend::memory::{self, pointers};
use crate::pg::backend::{error, settings, transaction};
use pgrx::pg_sys::{self, CmdType, NodeTag, PlannedStmt, QueryDesc};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::{fn_addr_eq, null_mut};

#[derive(Clone, Copy)]
pub(super) struct StandIn {
    /// With the real plan, but no executor's state.
    pub shown: *mut QueryDesc,
    started: *mut QueryDesc,
}

thread_local! {
    static RUNNING: Cell<Option<StandIn>> = const { Cell::new(None) };
}

/// Goes with the stand-in's memory, also after an error.
struct Forget;

impl Drop for Forget {
    fn drop(&mut self) {
        RUNNING.set(None);
    }
}

/// Whether no function's query lies between the client's statement and the running trigger.
fn is_direct() -> bool {
    unsafe extern "C-unwind" {
        fn ParamsErrorCallback(argument: *mut c_void);
    }
    type Callback = unsafe extern "C-unwind" fn(*mut c_void);
    let harmless = [
        ParamsErrorCallback as Callback,
        error::keep_original as Callback,
    ];
    // SAFETY: the entries are those of running functions; only addresses are compared.
    let entries = unsafe {
        std::iter::successors(pg_sys::error_context_stack.as_ref(), |entry| {
            entry.previous.as_ref()
        })
    };
    let mut callbacks = entries.filter_map(|entry| entry.callback);
    payload::trigger_depth() == 1
        && callbacks.all(|own| harmless.iter().any(|other| fn_addr_eq(own, *other)))
}

/// Whether the trigger of `relation` is the first code that the plan runs.
fn begins_with(plan: Plan, relation: Oid) -> bool {
    let mut targets = plan.targets().map(|target| target.relation);
    match plan.0.commandType {
        CmdType::CMD_UTILITY => false,
        CmdType::CMD_SELECT => !plan.may_call_user_code() && targets.any(|own| own == relation),
        _ => targets.next() == Some(relation),
    }
}

/// # Safety
/// `real` is the portal's statement, and is running.
unsafe fn plan_again(portal: &pg_sys::PortalData, real: &PlannedStmt) -> Option<*mut PlannedStmt> {
    // SAFETY: as for this function. The parser gives `RawStmt`s, and each cast follows a check.
    unsafe {
        let (text, parameters) = (portal.sourceText, portal.portalParams);
        let all = pg_sys::raw_parser(text, pg_sys::RawParseMode::RAW_PARSE_DEFAULT);
        let started =
            |raw: &*mut pg_sys::RawStmt| (**raw).stmt_location <= real.stmt_location.max(0);
        let raw = pointers::<pg_sys::RawStmt>(all).take_while(started).last();
        let raw = raw.or(pointers(all).next())?;
        if (*(*raw).stmt).type_ == NodeTag::T_PrepareStmt {
            (*raw).stmt = (*(*raw).stmt.cast::<pg_sys::PrepareStmt>()).query;
        }
        let given = parameters.as_ref().map_or(&[][..], |list| {
            list.params.as_slice(list.numParams as usize)
        });
        let types: Vec<Oid> = given.iter().map(|own| own.ptype).collect();
        let count = types.len() as i32;
        let queries = pg_sys::pg_analyze_and_rewrite_fixedparams(
            raw,
            text,
            types.as_ptr(),
            count,
            null_mut(),
        );
        let [query] = pointers::<pg_sys::Query>(queries).collect::<Vec<_>>()[..] else {
            return None;
        };
        // An earlier parse may have read a literal under other settings. A generic plan has no
        // values for its parameters.
        let is_fresh = portal.cplan.is_null() && (*all).length == 1;
        let gives_real = |values| {
            let copy = pg_sys::copyObjectImpl(query.cast()).cast();
            let plan = payload::bare(|| pg_sys::pg_plan_query(copy, text, 0, values));
            plan.as_ref().is_some_and(|it| Plan(it).equals(Plan(real)))
        };
        if !is_fresh && ![parameters, null_mut()].into_iter().any(gives_real) {
            return None;
        }
        let plan = pg_sys::pg_plan_query(query, text, 0, parameters).as_mut()?;
        (plan.stmt_location, plan.stmt_len) = (real.stmt_location, real.stmt_len);
        let targets = |plan| Plan(plan).targets().map(|own| own.relation);
        let is_same = plan.commandType == real.commandType && targets(&*plan).eq(targets(real));
        is_same.then_some(&raw mut *plan)
    }
}

/// From the statement trigger of `relation`. `starts` and `started` are shown the real statement,
/// before and after the stand-in starts. It does nothing unless that is the client's own.
pub(super) fn begin(
    relation: Oid,
    starts: impl FnOnce(&QueryDesc),
    started: impl FnOnce(&QueryDesc),
) {
    // SAFETY: the portal and its statements outlive the real query, with which the stand-in ends.
    unsafe {
        let Some(portal) = pg_sys::ActivePortal.as_ref().filter(|_| is_direct()) else {
            return;
        };
        let [real] = pointers::<PlannedStmt>(portal.stmts).collect::<Vec<_>>()[..] else {
            return;
        };
        let is_bound = (portal.portalParams.as_ref()).is_none_or(|list| list.paramFetch.is_none());
        if !is_bound || !begins_with(Plan(&*real), relation) {
            return;
        }
        let snapshot = pg_sys::GetActiveSnapshot();
        let describe = |plan, snapshot| {
            let (text, parameters) = (portal.sourceText, portal.portalParams);
            let (none, nowhere) = (null_mut(), pg_sys::None_Receiver);
            pg_sys::CreateQueryDesc(
                plan,
                text,
                snapshot,
                none,
                nowhere,
                parameters,
                null_mut(),
                0,
            )
        };
        let start = || {
            // The parser's notices have been sent once.
            let quiet = || {
                settings::with(&[("client_min_messages", "error")], || {
                    plan_again(portal, &*real)
                })
            };
            let Some(plan) = transaction::attempt(quiet).flatten() else {
                return;
            };
            let own = StandIn {
                shown: describe(real, null_mut()),
                started: describe(plan, snapshot),
            };
            starts(&*own.shown);
            pg_sys::standard_ExecutorStart(own.started, pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32);
            memory::leak_into((*(*own.started).estate).es_query_cxt, Forget);
            RUNNING.set(Some(own));
            started(&*own.shown);
        };
        payload::as_outer_statement((*snapshot).curcid, || {
            memory::within(portal.portalContext, start)
        });
    }
}

impl StandIn {
    /// # Safety
    /// `query` is running.
    #[inline]
    pub unsafe fn of(query: *mut QueryDesc) -> Option<Self> {
        // SAFETY: as for this function; see `Forget`.
        RUNNING
            .get()
            .filter(|own| unsafe { (*own.shown).plannedstmt == (*query).plannedstmt })
    }

    /// # Safety
    /// Its statement has just finished.
    pub unsafe fn end(self) {
        // SAFETY: as for this function; it was started once.
        unsafe {
            pg_sys::standard_ExecutorEnd(self.started);
            pg_sys::FreeQueryDesc(self.started);
        }
    }
}
