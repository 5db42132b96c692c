//! Every difference between PostgreSQL's major versions.

use super::quoting::c_string;
use crate::pg::Oid;
use pgrx::pg_sys::{self, Node};
use std::ffi::c_void;

/// A condition that leaves out a constraint `c` that is `NOT ENFORCED`.
pub const ENFORCED: &str = if cfg!(feature = "pg18") {
    "c.conenforced"
} else {
    "true"
};

/// A condition that holds for a key `c` with `WITHOUT OVERLAPS` or `PERIOD`.
pub const TEMPORAL: &str = if cfg!(feature = "pg18") {
    "c.conperiod"
} else {
    "false"
};

pub type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;

/// # Safety
/// As for `expression_tree_mutator`.
pub unsafe fn mutate(node: *mut Node, mutator: Mutator, context: *mut c_void) -> *mut Node {
    // SAFETY: version 15 declares the callback without its arguments, but passes these two.
    #[cfg(feature = "pg15")]
    return unsafe {
        let mutator =
            std::mem::transmute::<Mutator, unsafe extern "C-unwind" fn() -> *mut Node>(mutator);
        pg_sys::expression_tree_mutator(node, Some(mutator), context)
    };
    // SAFETY: as for this function.
    #[cfg(not(feature = "pg15"))]
    return unsafe { pg_sys::expression_tree_mutator_impl(node, Some(mutator), context) };
}

pub fn parse_type(name: &str) -> Oid {
    let (mut type_oid, mut modifier) = (Oid::INVALID, 0);
    // SAFETY: fills the two locals. The last argument, false or null, asks for an error.
    unsafe {
        pg_sys::parseTypeString(
            c_string(name),
            &raw mut type_oid,
            &raw mut modifier,
            Default::default(),
        )
    };
    type_oid
}

/// # Safety
/// As for `index_beginscan`.
pub unsafe fn begin_index_scan(
    heap: pg_sys::Relation,
    index: pg_sys::Relation,
    snapshot: pg_sys::Snapshot,
    keys: i32,
) -> pg_sys::IndexScanDesc {
    // SAFETY: as for this function.
    unsafe {
        #[cfg(feature = "pg18")]
        return pg_sys::index_beginscan(heap, index, snapshot, std::ptr::null_mut(), keys, 0);
        #[cfg(not(feature = "pg18"))]
        return pg_sys::index_beginscan(heap, index, snapshot, keys, 0);
    }
}

/// # Safety
/// `relation` is open.
pub unsafe fn primary_key(relation: pg_sys::Relation) -> Oid {
    // SAFETY: as for this function.
    unsafe {
        #[cfg(feature = "pg18")]
        return pg_sys::RelationGetPrimaryKeyIndex(relation, false);
        #[cfg(not(feature = "pg18"))]
        return pg_sys::RelationGetPrimaryKeyIndex(relation);
    }
}

/// # Safety
/// `descriptor` outlives `'a`.
pub unsafe fn attributes<'a>(descriptor: pg_sys::TupleDesc) -> &'a [pg_sys::FormData_pg_attribute] {
    // SAFETY: from version 18 on, the full attributes follow the compact ones.
    unsafe {
        let count = (*descriptor).natts as usize;
        #[cfg(feature = "pg18")]
        let first = (*descriptor).compact_attrs.as_ptr().add(count).cast();
        #[cfg(not(feature = "pg18"))]
        let first = (*descriptor).attrs.as_ptr();
        std::slice::from_raw_parts(first, count)
    }
}

/// Adds a plan, which no other refers to, to those that the executor starts.
///
/// # Safety
/// `root` is being planned, and `plan` is complete.
pub unsafe fn add_subplan(
    global: *mut pg_sys::PlannerGlobal,
    root: *mut pg_sys::PlannerInfo,
    plan: *mut pg_sys::Plan,
) {
    // SAFETY: these lists run in parallel.
    unsafe {
        (*global).subplans = pg_sys::lappend((*global).subplans, plan.cast());
        (*global).subroots = pg_sys::lappend((*global).subroots, root.cast());
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        {
            (*global).subpaths = pg_sys::lappend((*global).subpaths, std::ptr::null_mut());
        }
    }
}

/// `AddinShmemInitLock`, a macro. Its number is the same in versions 15 to 18.
pub fn addin_shmem_init_lock() -> *mut pg_sys::LWLock {
    // SAFETY: the array has that many locks.
    unsafe { &raw mut (*pg_sys::MainLWLockArray.add(21)).lock }
}

/// # Safety
/// As for `ExecInsertIndexTuples`, after an insertion.
pub unsafe fn insert_index_tuples(
    target: *mut pg_sys::ResultRelInfo,
    slot: *mut pg_sys::TupleTableSlot,
    state: *mut pg_sys::EState,
) -> *mut pg_sys::List {
    let (conflict, arbiters) = (std::ptr::null_mut(), std::ptr::null_mut());
    // SAFETY: as for this function.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::ExecInsertIndexTuples(
            target, slot, state, false, false, conflict, arbiters,
        );
        #[cfg(not(feature = "pg15"))]
        return pg_sys::ExecInsertIndexTuples(
            target, slot, state, false, false, conflict, arbiters, false,
        );
    }
}

/// Has the executor work out which generated columns an update of `target` changes, once and for all.
///
/// # Safety
/// `target` is a result relation of `state`, whose memory context is current.
pub unsafe fn settle_generated_columns(
    target: *mut pg_sys::ResultRelInfo,
    state: *mut pg_sys::EState,
) {
    // SAFETY: as for this function. There is an expression, or null, for each column.
    unsafe {
        pg_sys::ExecGetExtraUpdatedCols(target, state);
        // Version 18 keeps no array if there are none, and would start over at the first row.
        #[cfg(feature = "pg18")]
        if (*target).ri_GeneratedExprsU.is_null() {
            let columns = attributes((*(*target).ri_RelationDesc).rd_att).len();
            (*target).ri_GeneratedExprsU = pg_sys::palloc0(columns * size_of::<usize>()).cast();
        }
    }
}

/// Makes the executor forget which generated columns an update of `target` changes. False if the
/// statement updates nothing, or computes them all whatever triggers there are.
///
/// # Safety
/// `target` is a result relation of `node`, which has been started but has not run.
pub unsafe fn forget_generated_columns(
    node: &pg_sys::ModifyTableState,
    target: *mut pg_sys::ResultRelInfo,
) -> bool {
    let is_update = node.operation == pg_sys::CmdType::CMD_UPDATE;
    // SAFETY: as for this function. The executor works them out again when it finds these unset.
    #[cfg(feature = "pg15")]
    return unsafe {
        use crate::pg::backend::memory::{list_of, pointers};
        if is_update {
            let extras = &mut (*node.ps.state).es_resultrelinfo_extra;
            let all = pointers::<pg_sys::ResultRelInfoExtra>(*extras);
            *extras = list_of(all.filter(|extra| (**extra).rinfo != target));
            (*target).ri_GeneratedExprs = std::ptr::null_mut();
        }
        is_update
    };
    // SAFETY: likewise.
    #[cfg(not(feature = "pg15"))]
    return unsafe {
        (*target).ri_GeneratedExprsU = std::ptr::null_mut();
        (*target).ri_extraUpdatedCols = std::ptr::null_mut();
        #[cfg(feature = "pg18")]
        {
            (*target).ri_extraUpdatedCols_valid = false;
        }
        let plan = &*node.ps.plan.cast::<pg_sys::ModifyTable>();
        is_update
            || node.operation == pg_sys::CmdType::CMD_MERGE
            || plan.onConflictAction == pg_sys::OnConflictAction::ONCONFLICT_UPDATE
    };
}

/// The columns of `entry` that need the `SELECT` privilege, if the plan tells.
///
/// # Safety
/// `entry` is a relation in the range table of `plan`.
#[cfg_attr(feature = "pg15", allow(unused_variables, clippy::unnecessary_wraps))]
pub unsafe fn selected_columns(
    plan: &pg_sys::PlannedStmt,
    entry: &pg_sys::RangeTblEntry,
) -> Option<*mut pg_sys::Bitmapset> {
    #[cfg(feature = "pg15")]
    return Some(entry.selectedCols);
    // SAFETY: as for this function; the entries are numbered from one.
    #[cfg(not(feature = "pg15"))]
    return unsafe {
        super::memory::pointers::<pg_sys::RTEPermissionInfo>(plan.permInfos)
            .nth((entry.perminfoindex as usize).checked_sub(1)?)
            .map(|info| (*info).selectedCols)
    };
}

/// Defines an `ExecutorRun_hook`, in whose body `run()` calls on. Version 18 has one argument less.
macro_rules! run_hook {
    (unsafe fn $name:ident$(<$type:ident: $bound:ident>)?($query:ident, $run:ident: $previous:ident)
     $body:block) => {
        unsafe extern "C-unwind" fn $name$(<$type: $bound>)?(
            $query: *mut pg_sys::QueryDesc,
            direction: pg_sys::ScanDirection::Type,
            count: u64,
            #[cfg(not(feature = "pg18"))] once: bool,
        ) {
            unsafe extern "C-unwind" {
                fn standard_ExecutorRun(
                    query: *mut pg_sys::QueryDesc,
                    direction: pg_sys::ScanDirection::Type,
                    count: u64,
                    #[cfg(not(feature = "pg18"))] once: bool,
                );
            }
            // SAFETY: passes on what the server passed.
            let $run = || unsafe {
                $previous.unwrap_or(standard_ExecutorRun)(
                    $query,
                    direction,
                    count,
                    #[cfg(not(feature = "pg18"))]
                    once,
                )
            };
            $body
        }
    };
}
pub(in crate::pg) use run_hook;

/// Raises an error unless the privileges on the query's own range table are held.
pub(in crate::pg) fn check_privileges(query: &pg_sys::Query) {
    // SAFETY: only reads the lists, which are the query's.
    unsafe {
        #[cfg(feature = "pg15")]
        pg_sys::ExecCheckRTPerms(query.rtable, true);
        #[cfg(not(feature = "pg15"))]
        pg_sys::ExecCheckPermissions(query.rtable, query.rteperminfos, true);
    }
}

/// Gives `query` the relations that `parser` has gathered, with the privileges that they need.
pub(in crate::pg) fn take_range_table(query: &mut pg_sys::Query, parser: &pg_sys::ParseState) {
    query.rtable = parser.p_rtable;
    #[cfg(not(feature = "pg15"))]
    {
        query.rteperminfos = parser.p_rteperminfos;
    }
}

/// Keeps the planner from dropping tests for NULL, as it does from version 17 on.
#[cfg_attr(any(feature = "pg15", feature = "pg16"), allow(unused_variables))]
pub(in crate::pg) fn forget_not_null(table: &mut pg_sys::RelOptInfo) {
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    {
        table.notnullattnums = std::ptr::null_mut();
    }
}

/// The record of one of the server's own settings.
pub fn built_in_setting(name: &str) -> *const pg_sys::config_generic {
    // SAFETY: the server returns that many records, each with its name.
    crate::pg::scratch(|_| unsafe {
        #[cfg(feature = "pg15")]
        let (all, count) = (pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions());
        #[cfg(not(feature = "pg15"))]
        let (all, count) = {
            let mut count = 0;
            (pg_sys::get_guc_variables(&raw mut count), count)
        };
        let mut all = std::slice::from_raw_parts(all, count as usize).iter();
        *all.find(|it| std::ffi::CStr::from_ptr((***it).name).to_bytes() == name.as_bytes())
            .expect("a built-in setting")
    })
}

/// Gives an executor that has no plan the range table of an update that sets `columns` of `target`.
///
/// # Safety
/// `target` is the only result relation of `state`, whose memory context is current.
pub unsafe fn set_updated_columns(
    state: *mut pg_sys::EState,
    target: *mut pg_sys::ResultRelInfo,
    columns: *mut pg_sys::Bitmapset,
) {
    use super::memory::{list_of, make_node};
    // SAFETY: as for this function; each node is of its tag.
    unsafe {
        let entry = make_node::<pg_sys::RangeTblEntry>(pg_sys::NodeTag::T_RangeTblEntry);
        (*entry).relid = (*(*target).ri_RelationDesc).rd_id;
        #[cfg(feature = "pg15")]
        {
            (*entry).updatedCols = columns;
        }
        #[cfg(not(feature = "pg15"))]
        {
            let info = make_node::<pg_sys::RTEPermissionInfo>(pg_sys::NodeTag::T_RTEPermissionInfo);
            ((*info).relid, (*info).updatedCols) = ((*entry).relid, columns);
            (*entry).perminfoindex = 1;
            (*state).es_rteperminfos = list_of([info]);
        }
        (*state).es_range_table = list_of([entry]);
        (*target).ri_RangeTableIndex = 1;
    }
}

/// Fires the `BEFORE` row triggers of an update to `new`, or else of a deletion, as for a row of a
/// foreign table: nothing is fetched or locked. False if one of them skips the row.
///
/// # Safety
/// `target` is a result relation of `state` that has triggers, and both rows are of its type.
pub unsafe fn fire_before_row(
    state: *mut pg_sys::EState,
    target: *mut pg_sys::ResultRelInfo,
    old: pg_sys::HeapTuple,
    new: Option<*mut pg_sys::TupleTableSlot>,
) -> bool {
    use std::ptr::null_mut;
    // SAFETY: as for this function. The null pointers are used only for a row that is locked.
    unsafe {
        match new {
            Some(new) => pg_sys::ExecBRUpdateTriggers(
                state,
                null_mut(),
                target,
                null_mut(),
                old,
                new,
                #[cfg(not(feature = "pg15"))]
                null_mut(),
                null_mut(),
                #[cfg(feature = "pg18")]
                false,
            ),
            None => pg_sys::ExecBRDeleteTriggers(
                state,
                null_mut(),
                target,
                null_mut(),
                old,
                null_mut(),
                #[cfg(not(feature = "pg15"))]
                null_mut(),
                #[cfg(not(feature = "pg15"))]
                null_mut(),
                #[cfg(feature = "pg18")]
                false,
            ),
        }
    }
}
