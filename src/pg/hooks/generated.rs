//! Which generated columns an update counts as changed.
//!
//! Beside a `BEFORE UPDATE` row trigger the executor counts them all. That fires `UPDATE OF`
//! triggers, and can take a stronger row lock. But upprov's trigger changes only its own column.

use crate::pg::backend::compat;
use crate::pg::backend::memory::{self, pointers};
use crate::pg::catalog::Function;
use crate::pg::scratch;
use pgrx::pg_sys::{self, ModifyTableState, NodeTag, ResultRelInfo};
use std::ptr::null_mut;

/// Has each update in `query` count them as it would if its table were not tracked.
///
/// # Safety
/// The executor has just started `query`.
pub(in crate::pg) unsafe fn disregard_own_triggers(query: *mut pg_sys::QueryDesc) {
    // SAFETY: the cast follows a check of the tag, and a node has that many result relations.
    unsafe {
        let top = ((*query).planstate.as_ref())
            .filter(|top| top.type_ == NodeTag::T_ModifyTableState)
            .map(|_| (*query).planstate.cast::<ModifyTableState>());
        let state = (*query).estate;
        for node in top.into_iter().chain(pointers((*state).es_auxmodifytables)) {
            for at in 0..(*node).mt_nrels as usize {
                let target = (*node).resultRelInfo.add(at);
                if is_misled((*target).ri_RelationDesc) {
                    memory::within((*state).es_query_cxt, || count_again(&*node, target));
                }
            }
        }
    }
}

/// # Safety
/// `table` is open.
unsafe fn is_misled(table: pg_sys::Relation) -> bool {
    const BEFORE_UPDATE: u32 =
        pg_sys::TRIGGER_TYPE_BEFORE | pg_sys::TRIGGER_TYPE_ROW | pg_sys::TRIGGER_TYPE_UPDATE;
    // SAFETY: as for this function. The triggers are read before a look-up can rebuild them.
    unsafe {
        let is_generated = |column: &pg_sys::FormData_pg_attribute| column.attgenerated != 0;
        let Some(all) = (*table).trigdesc.as_ref().filter(|all| {
            all.trig_update_before_row
                && compat::attributes((*table).rd_att).iter().any(is_generated)
        }) else {
            return false;
        };
        let functions: Vec<Function> =
            std::slice::from_raw_parts(all.triggers, all.numtriggers as usize)
                .iter()
                .filter(|trigger| trigger.tgtype as u32 & BEFORE_UPDATE == BEFORE_UPDATE)
                .map(|trigger| Function(trigger.tgfoid))
                .collect();
        functions.into_iter().all(Function::is_internal) && !generates_from_prov(table)
    }
}

/// # Safety
/// `table` is open.
unsafe fn generates_from_prov(table: pg_sys::Relation) -> bool {
    // SAFETY: as for this function. A generated column has an expression, over relation 1.
    scratch(|_| unsafe {
        let generated: Vec<i16> = compat::attributes((*table).rd_att)
            .iter()
            .filter(|column| column.attgenerated != 0)
            .map(|column| column.attnum)
            .collect();
        let mut read = null_mut();
        for number in generated {
            let expression = pg_sys::build_column_default(table, number.into());
            pg_sys::pull_varattnos(expression, 1, &raw mut read);
        }
        let prov = i32::from(pg_sys::get_attnum((*table).rd_id, c"prov".as_ptr()));
        pg_sys::bms_is_member(prov - pg_sys::FirstLowInvalidHeapAttributeNumber, read)
    })
}

/// # Safety
/// `target` is a result relation of `node`, and the current memory context is the query's.
unsafe fn count_again(node: &ModifyTableState, target: *mut ResultRelInfo) {
    // SAFETY: as for this function. The cache's entry may be rebuilt at any time, so the executor is
    // shown a copy, of which it reads only the columns and their expressions.
    unsafe {
        if !compat::forget_generated_columns(node, target) {
            return;
        }
        let table = (*target).ri_RelationDesc;
        let copy = pg_sys::palloc(size_of::<pg_sys::RelationData>()).cast();
        table.copy_to_nonoverlapping(copy, 1);
        (*copy).trigdesc = null_mut();
        (*target).ri_RelationDesc = copy;
        compat::settle_generated_columns(target, node.ps.state);
        (*target).ri_RelationDesc = table;
    }
}
