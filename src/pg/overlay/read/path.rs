//! Has the planner put the overlay's scan on top of every scan of a user's table.

use super::{order, scan};
use crate::pg::backend::error::guard;
use crate::pg::backend::memory::{list_of, make_node, pointers};
use crate::pg::{Oid, catalog};
use pgrx::pg_sys::{self, List, Node, NodeTag, Path, PlannerInfo, RelOptInfo};
use std::cell::Cell;
use std::ptr::null_mut;

thread_local! {
    /// Says which of the users' tables need the overlay's scan.
    pub static NEEDS_OVERLAY: Cell<fn(Oid) -> bool> = const { Cell::new(|_| true) };
}

static mut PREVIOUS: pg_sys::set_rel_pathlist_hook_type = None;
static mut METHODS: pg_sys::CustomPathMethods = pg_sys::CustomPathMethods {
    CustomName: scan::NAME.as_ptr(),
    PlanCustomPath: Some(on_plan),
    ReparameterizeCustomPathByChild: None,
};

/// Has the tables that are planned from now on read through `provider`, or no longer. Cached plans
/// are dropped, since they would not be.
pub fn read_through(provider: Option<scan::Provider>) {
    static INSTALL: std::sync::Once = std::sync::Once::new();
    // SAFETY: the hook is installed once. The reset only marks plans, and so is safe in an abort.
    unsafe {
        INSTALL.call_once(|| {
            PREVIOUS = std::ptr::replace(&raw mut pg_sys::set_rel_pathlist_hook, Some(on_paths));
        });
        scan::PROVIDER.set(provider);
        pg_sys::ResetPlanCache();
    }
}

/// Whether it is one of the server's relations, or of upprov's.
pub fn is_internal(relation: Oid) -> bool {
    // SAFETY: catalog look-ups.
    catalog::is_built_in(relation)
        || unsafe {
            pg_sys::get_rel_namespace(relation)
                == pg_sys::get_namespace_oid(c"upprov".as_ptr(), true)
        }
}

unsafe extern "C-unwind" fn on_paths(
    root: *mut PlannerInfo,
    table: *mut RelOptInfo,
    number: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: entered from the planner; this frame owns nothing.
    unsafe {
        if let Some(previous) = PREVIOUS {
            previous(root, table, number, entry);
        }
        if scan::PROVIDER.get().is_none()
            || (*entry).rtekind != pg_sys::RTEKind::RTE_RELATION
            || (*entry).relkind as u8 != pg_sys::RELKIND_RELATION
            || (*entry).inh
        {
            return;
        }
        guard(|| {
            let oid = (*entry).relid;
            if !is_internal(oid) && NEEDS_OVERLAY.get()(oid) && !pg_sys::is_dummy_rel(table) {
                let scans = pointers::<Path>((*table).pathlist)
                    .filter(|path| (**path).pathtype != NodeTag::T_CustomScan);
                (*table).pathlist = list_of(scans.map(|path| wrap(path)));
                (*table).partial_pathlist = null_mut();
                (*table).consider_parallel = false;
            }
        });
    }
}

/// # Safety
/// `real` is a scan of a table, which nothing else refers to.
unsafe fn wrap(real: *mut Path) -> *mut pg_sys::CustomPath {
    // SAFETY: as for this function.
    unsafe {
        let path = make_node::<pg_sys::CustomPath>(NodeTag::T_CustomPath);
        let (pathkeys, description) = order::describe(real);
        (*path).path = Path {
            type_: NodeTag::T_CustomPath,
            pathtype: NodeTag::T_CustomScan,
            parallel_safe: false,
            pathkeys,
            ..*real
        };
        (*path).flags = pg_sys::CUSTOMPATH_SUPPORT_PROJECTION;
        (*path).custom_paths = list_of([real]);
        (*path).custom_private = description;
        (*path).methods = &raw const METHODS;
        // The whole row is taken from the real scan's slot, so that scan must visit the heap. A
        // bitmap scan does if it has any column to return.
        if (*real).pathtype == NodeTag::T_IndexOnlyScan {
            (*real).pathtype = NodeTag::T_IndexScan;
        }
        (*real).pathtarget = pg_sys::create_empty_pathtarget();
        let anything = pg_sys::makeBoolConst(true, false);
        pg_sys::add_column_to_pathtarget((*real).pathtarget, anything.cast(), 0);
        path
    }
}

unsafe extern "C-unwind" fn on_plan(
    root: *mut PlannerInfo,
    table: *mut RelOptInfo,
    path: *mut pg_sys::CustomPath,
    targets: *mut List,
    clauses: *mut List,
    children: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: entered from the planner, with the one child that `wrap` gave the path.
    unsafe {
        guard(|| {
            let conditions = pg_sys::extract_actual_clauses(clauses, false);
            pointers(children).for_each(|child| spare_hidden_rows(child));
            let (columns, values) = equalities(root, table, conditions);
            let plan = make_node::<pg_sys::CustomScan>(NodeTag::T_CustomScan);
            (*plan).scan.plan.targetlist = targets;
            (*plan).scan.scanrelid = (*table).relid;
            (*plan).flags = (*path).flags;
            (*plan).custom_plans = children;
            (*plan).custom_exprs =
                pg_sys::copyObjectImpl(list_of([conditions, values]).cast()).cast();
            (*plan).custom_private = list_of([columns, (*path).custom_private]);
            (*plan).methods = &raw const scan::METHODS;
            plan.cast()
        })
    }
}

/// Leaves the real scan only conditions that can neither fail nor act, since it sees hidden rows.
///
/// # Safety
/// `plan` is a scan, perhaps below a gate.
unsafe fn spare_hidden_rows(mut plan: *mut pg_sys::Plan) {
    // SAFETY: as for this function.
    unsafe {
        while (*plan).type_ == NodeTag::T_Result {
            plan = (*plan).lefttree;
        }
        (*plan).qual = list_of(
            pointers::<Node>((*plan).qual)
                .filter(|it| is_steady(*it) && !pg_sys::contain_leaked_vars(*it)),
        );
    }
}

/// # Safety
/// `value` is an expression.
unsafe fn is_steady(value: *mut Node) -> bool {
    // SAFETY: as for this function.
    unsafe { !pg_sys::contain_volatile_functions(value) && !pg_sys::contain_subplans(value) }
}

/// The conditions by which rows in memory can be looked up: words as `scan::Equality` reads them,
/// and the values. At most one is an `= ANY`.
///
/// # Safety
/// `conditions` are those of a scan of `table`.
unsafe fn equalities(
    root: *mut PlannerInfo,
    table: *mut RelOptInfo,
    conditions: *mut List,
) -> (*mut List, *mut List) {
    let (mut words, mut values, mut has_array) = (null_mut(), null_mut(), false);
    // SAFETY: each cast follows a check of the tag.
    unsafe {
        let own = (*table).relid as i32;
        for condition in pointers::<Node>(conditions) {
            let (operator, collation, operands, is_array) = match (*condition).type_ {
                NodeTag::T_OpExpr => {
                    let it = &*condition.cast::<pg_sys::OpExpr>();
                    (it.opno, it.inputcollid, it.args, false)
                }
                NodeTag::T_ScalarArrayOpExpr if !has_array => {
                    let it = &*condition.cast::<pg_sys::ScalarArrayOpExpr>();
                    if !it.useOr {
                        continue;
                    }
                    (it.opno, it.inputcollid, it.args, true)
                }
                _ => continue,
            };
            let operands: Vec<*mut Node> = pointers(operands).collect();
            let mut hashes = [Oid::INVALID; 2];
            let [left, right] = &mut hashes;
            if operands.len() != 2
                || !pg_sys::op_hashjoinable(operator, pg_sys::exprType(operands[0]))
                || !pg_sys::get_op_hash_functions(operator, left, right)
            {
                continue;
            }
            for side in 0..if is_array { 1 } else { 2 } {
                let (mut column, value) = (operands[side], operands[1 - side]);
                while (*column).type_ == NodeTag::T_RelabelType {
                    column = (*column.cast::<pg_sys::RelabelType>()).arg.cast();
                }
                let Some(column) = ((*column).type_ == NodeTag::T_Var)
                    .then(|| &*column.cast::<pg_sys::Var>())
                    .filter(|it| it.varno == own && it.varattno > 0 && is_steady(value))
                    .filter(|_| !pg_sys::bms_is_member(own, pg_sys::pull_varnos(root, value)))
                else {
                    continue;
                };
                let [number, flag] = [column.varattno as u32, is_array.into()].map(Oid::from);
                for word in [number, hashes[side], collation, hashes[1 - side], flag] {
                    words = pg_sys::lappend_oid(words, word);
                }
                values = pg_sys::lappend(values, value.cast());
                has_array |= is_array;
            }
        }
    }
    (words, values)
}
