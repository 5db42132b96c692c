//! Holds back part of what the queries of triggers would do.
//!
//! These hooks must be installed after upprov's others. Those then see a statement only as it is
//! left here, and so record nothing of one that was muted.

use crate::pg::backend::error::guard;
use crate::pg::backend::memory::{cells, list_of, make_node, pointers};
use crate::pg::backend::sandboxed::is_sandboxed;
use crate::pg::catalog::{self, session};
use crate::pg::modify::result_relation::{make_immediate, triggers_of};
use crate::pg::{Error, Lock, Oid, State};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, NodeTag};
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};

/// Says of a locked relation whether it is one whose writes are muted.
type Tables = fn(Oid) -> bool;

#[derive(Clone, Copy)]
pub enum Restraint {
    /// Foreign keys lock no row. The caller's table locks keep the rows as they are, and waiting
    /// for one while holding those could deadlock.
    NoRowLocks,
    /// A statement that writes these tables does nothing, and finds no row. No trigger is deferred.
    Muted(Tables),
}

thread_local! {
    static CURRENT: Cell<Option<Restraint>> = const { Cell::new(None) };
}

static mut PREVIOUS_START: pg_sys::ExecutorStart_hook_type = None;
static mut PREVIOUS_UTILITY: pg_sys::ProcessUtility_hook_type = None;

pub fn install() {
    // SAFETY: runs once, when the library is loaded.
    unsafe {
        PREVIOUS_START = std::ptr::replace(&raw mut pg_sys::ExecutorStart_hook, Some(on_start));
        PREVIOUS_UTILITY =
            std::ptr::replace(&raw mut pg_sys::ProcessUtility_hook, Some(on_utility));
    }
}

impl Restraint {
    pub fn over<R>(self, body: impl FnOnce() -> R) -> R {
        struct Restore(Option<Restraint>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0);
            }
        }
        let _restore = Restore(CURRENT.replace(Some(self)));
        body()
    }

    pub fn is_on() -> bool {
        CURRENT.get().is_some()
    }
}

unsafe extern "C-unwind" fn on_start(query: *mut pg_sys::QueryDesc, flags: c_int) {
    unsafe extern "C-unwind" {
        fn standard_ExecutorStart(query: *mut pg_sys::QueryDesc, flags: c_int);
    }
    // SAFETY: entered from the server; each cast follows a check of the tag. This frame owns
    // nothing, so errors below pass through it as they are.
    unsafe {
        let start = PREVIOUS_START.unwrap_or(standard_ExecutorStart);
        match CURRENT.get().filter(|_| !is_sandboxed()) {
            None => start(query, flags),
            Some(Restraint::NoRowLocks) => {
                start(query, flags);
                let top = (*query).planstate;
                if (*top).type_ == NodeTag::T_LockRowsState {
                    (*top.cast::<pg_sys::LockRowsState>()).lr_arowMarks = std::ptr::null_mut();
                }
            }
            Some(Restraint::Muted(tables)) => {
                let cascade = guard(|| mute(query, tables));
                start(query, flags);
                guard(|| {
                    for info in pointers((*(*query).estate).es_opened_result_relations) {
                        triggers_of(info).iter_mut().for_each(make_immediate);
                    }
                    if let Some(table) = cascade {
                        refuse_any_row((*query).planstate, table);
                    }
                });
            }
        }
    }
}

/// The muted table that `plan` writes, if any.
///
/// # Safety
/// `plan` is null or part of `statement`.
unsafe fn muted_target(
    statement: *mut pg_sys::PlannedStmt,
    plan: *mut pg_sys::Plan,
    tables: Tables,
) -> Option<Oid> {
    // SAFETY: as for this function; each cast follows a check of the tag.
    unsafe {
        let plan = plan.as_mut()?;
        if plan.type_ != NodeTag::T_ModifyTable {
            return None;
        }
        let targets = (*(&raw mut *plan).cast::<pg_sys::ModifyTable>()).resultRelations;
        let at = cells(targets).first()?.int_value as usize - 1;
        let entry = pointers::<pg_sys::RangeTblEntry>((*statement).rtable).nth(at)?;
        Some((*entry).relid).filter(|table| tables(*table))
    }
}

/// Gives the query a copy of its plan without the writes to muted tables.
///
/// To skip a foreign key's action would leave orphans. So of such a plan the search for rows is
/// kept, and its table returned.
///
/// # Safety
/// `query` is about to start.
unsafe fn mute(query: *mut pg_sys::QueryDesc, tables: Tables) -> Option<Oid> {
    // SAFETY: as for this function. Only the copy is changed, and a subplan may be null.
    unsafe {
        let original = (*query).plannedstmt;
        let mut plans = pointers((*original).subplans).chain([(*original).planTree]);
        plans.find_map(|plan| muted_target(original, plan, tables))?;
        let copy = pg_sys::copyObjectImpl(original.cast()).cast::<pg_sys::PlannedStmt>();
        (*query).plannedstmt = copy;
        let replace = move |plan: *mut pg_sys::Plan| match muted_target(copy, plan, tables) {
            Some(_) => without_rows(plan),
            None if is_for_capture(plan) => std::ptr::null_mut(),
            None => plan,
        };
        (*copy).subplans = list_of(pointers((*copy).subplans).map(replace));
        let top = (*copy).planTree;
        let cascade = muted_target(copy, top, tables).filter(|_| session::in_referential_action());
        (*copy).planTree = match cascade {
            Some(_) => (*top).lefttree,
            None => replace(top),
        };
        cascade
    }
}

/// Whether it is a subplan that upprov added in order to record the statement.
///
/// # Safety
/// `plan` is null or a plan.
unsafe fn is_for_capture(plan: *mut pg_sys::Plan) -> bool {
    // SAFETY: as for this function; the cast follows a check of the tag.
    unsafe {
        !plan.is_null()
            && (*plan).type_ == NodeTag::T_CustomScan
            && CStr::from_ptr((*(*plan.cast::<pg_sys::CustomScan>()).methods).CustomName)
                .to_bytes()
                .starts_with(b"upprov")
    }
}

/// A plan with the same columns and `WITH` queries, which returns nothing.
///
/// # Safety
/// `plan` is a private copy.
unsafe fn without_rows(plan: *mut pg_sys::Plan) -> *mut pg_sys::Plan {
    // SAFETY: as for this function.
    unsafe {
        for entry in pointers::<pg_sys::TargetEntry>((*plan).targetlist) {
            let value = (*entry).expr.cast();
            (*entry).expr = pg_sys::makeNullConst(
                pg_sys::exprType(value),
                pg_sys::exprTypmod(value),
                pg_sys::exprCollation(value),
            )
            .cast();
        }
        let result = make_node::<pg_sys::Result>(NodeTag::T_Result);
        (*result).plan.targetlist = (*plan).targetlist;
        (*result).plan.initPlan = (*plan).initPlan;
        (*result).resconstantqual = list_of([pg_sys::makeBoolConst(false, false)]).cast();
        result.cast()
    }
}

/// # Safety
/// `search` has been started.
unsafe fn refuse_any_row(search: *mut pg_sys::PlanState, table: Oid) {
    // SAFETY: as for this function.
    let is_found = unsafe {
        let next = (*search).ExecProcNode.expect("a plan that cannot run");
        pg_guard_ffi_boundary(|| next(search))
            .as_ref()
            .is_some_and(|row| u32::from(row.tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0)
    };
    if is_found {
        let table = catalog::short_name(table);
        Error::new(
            State::ERRCODE_TRIGGERED_DATA_CHANGE_VIOLATION,
            format!("a trigger of the undo would cascade to tracked table \"{table}\""),
        )
        .hint("Track the table that the trigger writes, or disable the trigger for this undo.")
        .raise();
    }
}

unsafe extern "C-unwind" fn on_utility(
    statement: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    unsafe extern "C-unwind" {
        fn standard_ProcessUtility(
            statement: *mut pg_sys::PlannedStmt,
            text: *const c_char,
            is_read_only: bool,
            context: pg_sys::ProcessUtilityContext::Type,
            parameters: pg_sys::ParamListInfo,
            environment: *mut pg_sys::QueryEnvironment,
            receiver: *mut pg_sys::DestReceiver,
            completion: *mut pg_sys::QueryCompletion,
        );
    }
    // SAFETY: as in `on_start`.
    unsafe {
        let left = match CURRENT.get().filter(|_| !is_sandboxed()) {
            Some(Restraint::Muted(tables)) => guard(|| mute_utility(statement, tables)),
            _ => Some(statement),
        };
        if let Some(statement) = left {
            PREVIOUS_UTILITY.unwrap_or(standard_ProcessUtility)(
                statement,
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

/// What is left of a `TRUNCATE` or a `COPY` without the muted tables.
///
/// # Safety
/// `statement` is a utility statement.
unsafe fn mute_utility(
    statement: *mut pg_sys::PlannedStmt,
    tables: Tables,
) -> Option<*mut pg_sys::PlannedStmt> {
    // SAFETY: as for this function; each cast follows a check of the tag, and only a copy is changed.
    unsafe {
        let is_muted = |name: *mut pg_sys::RangeVar| {
            let (lock, no_argument) = (Lock::AccessShare as i32, std::ptr::null_mut());
            tables(pg_sys::RangeVarGetRelidExtended(
                name,
                lock,
                0,
                None,
                no_argument,
            ))
        };
        let utility = (*statement).utilityStmt;
        match (*utility).type_ {
            NodeTag::T_CopyStmt => {
                let copy = &*utility.cast::<pg_sys::CopyStmt>();
                (!copy.is_from || !is_muted(copy.relation)).then_some(statement)
            }
            NodeTag::T_TruncateStmt => {
                let copy = pg_sys::copyObjectImpl(statement.cast()).cast::<pg_sys::PlannedStmt>();
                let truncate = &mut *(*copy).utilityStmt.cast::<pg_sys::TruncateStmt>();
                truncate.relations =
                    list_of(pointers(truncate.relations).filter(|name| !is_muted(*name)));
                // A cascade could reach a muted table, so the server is to refuse any.
                truncate.behavior = pg_sys::DropBehavior::DROP_RESTRICT;
                (!truncate.relations.is_null()).then_some(copy)
            }
            _ => Some(statement),
        }
    }
}
