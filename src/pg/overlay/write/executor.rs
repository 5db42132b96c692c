//! Points a query that has started at private relations, and back before it ends.

use super::access_method::target_of;
use super::conflict;
use super::target::{LEAVING, Target};
use crate::pg::backend::error::guard;
use crate::pg::backend::memory::{self, leak_into, make_node, pointers};
use crate::pg::backend::transaction::Subtransaction;
use crate::pg::overlay::run::Undoable;
use crate::pg::overlay::{fence, server};
use pgrx::pg_sys::{self, CmdType, Datum, EState, ModifyTableState, NodeTag, ResultRelInfo};
use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::null_mut;
use std::rc::Rc;

thread_local! {
    /// The queries that are firing their `AFTER` triggers, the innermost last.
    pub static FIRING: Undoable<*mut EState> = Undoable::default();
}

pub fn roll_back(aborted: Subtransaction) {
    FIRING.with(|all| all.roll_back(aborted, drop));
}

/// Whether the `AFTER` triggers of a query's writes are left to an outer one, as a cascade's are.
pub fn leaves_triggers(query: &EState) -> bool {
    query.es_top_eflags & pg_sys::EXEC_FLAG_SKIP_TRIGGERS as c_int != 0
}

/// # Safety
/// The executor has just started `query`, in a run.
pub unsafe fn redirect(query: *mut pg_sys::QueryDesc) {
    // SAFETY: as for this function; each cast follows a check of the tag.
    unsafe {
        let state = (*query).estate;
        let plans = pointers::<pg_sys::PlanState>((*state).es_subplanstates);
        for plan in plans.chain([(*query).planstate]) {
            if (plan.as_ref()).is_some_and(|plan| plan.type_ == NodeTag::T_ModifyTableState) {
                memory::within((*state).es_query_cxt, || redirect_node(plan.cast()));
            }
        }
        if !(*state).es_rowmarks.is_null() {
            for at in 0..(*state).es_range_table_size as usize {
                if let Some(mark) = (*(*state).es_rowmarks.add(at)).as_mut()
                    && mark.markType <= pg_sys::RowMarkType::ROW_MARK_KEYSHARE
                {
                    mark.relation = target_of(mark.relid).relation;
                }
            }
        }
    }
}

/// # Safety
/// `query` was redirected, and is about to end.
pub unsafe fn restore(query: *mut EState) {
    // SAFETY: as for this function; the executor opened the same entry as the target did.
    unsafe {
        let lists = [
            (*query).es_opened_result_relations,
            (*query).es_tuple_routing_result_relations,
            (*query).es_trig_target_relations,
        ];
        for info in lists
            .into_iter()
            .flat_map(|it| pointers::<ResultRelInfo>(it))
        {
            if let Some(target) = Target::behind((*info).ri_RelationDesc) {
                (*info).ri_RelationDesc = target.table.real;
                (*info).ri_NumIndices = 0;
            }
        }
    }
}

/// # Safety
/// `node` has not run, and the current memory context is its query's.
unsafe fn redirect_node(node: *mut ModifyTableState) {
    // SAFETY: as for this function.
    unsafe {
        let (root, state) = ((*node).rootResultRelInfo, (*node).ps.state);
        let real = (*root).ri_RelationDesc;
        let routes = (*(*real).rd_rel).relkind as u8 == pg_sys::RELKIND_PARTITIONED_TABLE
            && (*node).operation != CmdType::CMD_DELETE;
        if routes {
            // The executor would do this for the first row that moves, but with the private relation.
            if (*node).mt_partition_tuple_routing.is_null() {
                (*node).mt_partition_tuple_routing =
                    server::ExecSetupPartitionTupleRouting(state, real);
                (*node).mt_root_tuple_slot = pg_sys::table_slot_create(real, null_mut());
            }
            let router = Router {
                node,
                bound: pg_sys::ExecPrepareCheck(server::RelationGetPartitionQual(real), state),
                is_routing: Cell::new(false),
            };
            let check = make_node::<pg_sys::ExprState>(NodeTag::T_ExprState);
            (*check).evalfunc = Some(route);
            (*check).evalfunc_private = leak_into((*state).es_query_cxt, router).cast();
            (*root).ri_PartitionCheckExpr = check;
        }
        for at in 0..(*node).mt_nrels as usize {
            redirect_result(node, (*node).resultRelInfo.add(at));
        }
        redirect_result(node, root);
    }
}

/// # Safety
/// `info` is a result relation of `node`, and the current memory context is their query's.
unsafe fn redirect_result(node: *mut ModifyTableState, info: *mut ResultRelInfo) {
    // SAFETY: as for this function. A query that is firing has not ended.
    unsafe {
        let Some(target) = swap(info) else {
            return;
        };
        let (state, table) = ((*node).ps.state, &target.table);
        let plan = &*(*node).ps.plan.cast::<pg_sys::ModifyTable>();
        if plan.onConflictAction != pg_sys::OnConflictAction::ONCONFLICT_NONE {
            if !table.is_tracked {
                fence::refuse_untracked(table.root);
            }
            conflict::prepare(info, &target);
        }
        if !target.triggers.fire_after {
            return;
        }
        // The query that fires an event looks its table up, and would otherwise open the real one.
        let firing = match leaves_triggers(&*state) {
            true => FIRING.with(Undoable::last).expect("a query that cascades"),
            false => state,
        };
        swap(pg_sys::ExecGetTriggerResultRel(
            firing,
            table.oid,
            null_mut(),
        ));
        // For a row that moves, it looks for the partitions as children of the root.
        if let Some(root) = (*info).ri_RootResultRelInfo.as_ref()
            && (*node).operation != CmdType::CMD_INSERT
            && firing != state
        {
            let root =
                pg_sys::ExecGetTriggerResultRel(firing, (*root.ri_RelationDesc).rd_id, null_mut());
            swap(pg_sys::ExecGetTriggerResultRel(firing, table.oid, root));
        }
    }
}

/// Gives a result relation its private relation, unless it has that already or is a view.
///
/// # Safety
/// Nothing has been written to `info`.
unsafe fn swap(info: *mut ResultRelInfo) -> Option<Rc<Target>> {
    // SAFETY: as for this function.
    unsafe {
        let real = (*info).ri_RelationDesc;
        if (*(*real).rd_rel).relkind as u8 == pg_sys::RELKIND_VIEW || Target::behind(real).is_some()
        {
            return None;
        }
        let target = target_of((*real).rd_id);
        pg_sys::ExecCloseIndices(info);
        (*info).ri_NumIndices = 0;
        (*info).ri_IndexRelationDescs = null_mut();
        (*info).ri_RelationDesc = target.relation;
        target.triggers.put_on(info);
        Some(target)
    }
}

/// Stands in for the bound of a partitioned table, which the executor tests first whenever it routes
/// a row. It opens partitions only then, and this is the last moment to redirect them.
struct Router {
    node: *mut ModifyTableState,
    bound: *mut pg_sys::ExprState,
    is_routing: Cell<bool>,
}

unsafe extern "C-unwind" fn route(
    check: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    null: *mut bool,
) -> Datum {
    // SAFETY: entered from the executor, as `redirect_node` arranged, with a row in the root's layout.
    unsafe {
        *null = false;
        guard(|| {
            let router = &*(*check).evalfunc_private.cast::<Router>();
            if router.is_routing.replace(true) {
                return pg_sys::ExecCheck(router.bound, context).into();
            }
            let (node, moved) = (router.node, LEAVING.take());
            let (root, state) = ((*node).rootResultRelInfo, (*node).ps.state);
            let (routing, row) = (
                (*node).mt_partition_tuple_routing,
                (*context).ecxt_scantuple,
            );
            let leaf = server::ExecFindPartition(node, root, routing, row, state);
            router.is_routing.set(false);
            memory::within((*state).es_query_cxt, || redirect_result(node, leaf));
            let target = target_of((*(*leaf).ri_RelationDesc).rd_id);
            let (mut arriving, command) = (target.arriving.borrow_mut(), (*state).es_output_cid);
            match moved {
                Some(origin) => arriving.insert(command, origin),
                None => arriving.remove(&command),
            };
            true.into()
        })
    }
}
