//! `ON CONFLICT` without a speculative insertion, which would take an XID.
//!
//! A last check option probes the keys just before the executor would. If nothing clashes, the
//! executor is shown no index, and inserts plainly. Otherwise it is shown one without columns,
//! whose only entry is the row that clashes.

use super::target::Target;
use crate::pg::backend::error::guard;
use crate::pg::backend::memory::{cells, make_node};
use crate::pg::overlay::run;
use crate::pg::overlay::server::allocate;
use crate::pg::storage::tuple::Tuple;
use pgrx::pg_sys::{self, Datum, IndexScanDesc, NodeTag, ResultRelInfo, ScanKey};
use std::ffi::c_int;

static mut METHOD: pg_sys::IndexAmRoutine = pg_sys::IndexAmRoutine {
    type_: NodeTag::T_IndexAmRoutine,
    ampredlocks: true,
    ambeginscan: Some(begin_scan),
    amrescan: Some(rescan),
    amgettuple: Some(next),
    amendscan: Some(end_scan),
    // SAFETY: the rest are flags, numbers and optional functions, which that search does not use.
    ..unsafe { std::mem::zeroed() }
};

/// # Safety
/// `info` has been given the relation of `target`, and the current memory context is its query's.
pub unsafe fn prepare(info: *mut ResultRelInfo, target: &Target) {
    // SAFETY: as for this function. An abort may close the index, so that outlasts the query.
    unsafe {
        let form = allocate(std::mem::zeroed::<[u64; 64]>()).cast::<pg_sys::FormData_pg_index>();
        (*form).indimmediate = true;
        let index = pg_sys::RelationData {
            rd_id: target.table.oid,
            rd_refcnt: 1,
            rd_rel: (*target.relation).rd_rel,
            rd_index: form,
            rd_indam: &raw mut METHOD,
            ..Default::default()
        };
        let index = run::with(|run| run.lasting(|| allocate(index)));
        let about = make_node::<pg_sys::IndexInfo>(NodeTag::T_IndexInfo);
        ((*about).ii_Unique, (*about).ii_ReadyForInserts) = (true, true);
        (*info).ri_IndexRelationDescs = allocate(index);
        (*info).ri_IndexRelationInfo = allocate(about);

        let option = make_node::<pg_sys::WithCheckOption>(NodeTag::T_WithCheckOption);
        (*option).kind = pg_sys::WCOKind::WCO_RLS_INSERT_CHECK;
        let check = make_node::<pg_sys::ExprState>(NodeTag::T_ExprState);
        (*check).flags = pg_sys::EEO_FLAG_IS_QUAL as u8;
        (*check).evalfunc = Some(probe);
        (*check).evalfunc_private = info.cast();
        let options = pg_sys::list_copy((*info).ri_WithCheckOptions);
        (*info).ri_WithCheckOptions = pg_sys::lappend(options, option.cast());
        (*info).ri_WithCheckOptionExprs =
            pg_sys::lappend((*info).ri_WithCheckOptionExprs, check.cast());
    }
}

unsafe extern "C-unwind" fn probe(
    check: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    null: *mut bool,
) -> Datum {
    // SAFETY: entered from the executor, as `prepare` arranged, with the row to be inserted.
    unsafe {
        *null = false;
        guard(|| {
            let info = (*check).evalfunc_private.cast::<ResultRelInfo>();
            let target = Target::behind((*info).ri_RelationDesc).expect("a private relation");
            let arbiters = cells((*info).ri_onConflictArbiterIndexes);
            let counts = |key| arbiters.is_empty() || arbiters.iter().any(|it| it.oid_value == key);
            let clash = target.clash(&Tuple((*context).ecxt_scantuple), None, counts);
            (*info).ri_NumIndices = clash.is_some().into();
            if let Some(clash) = clash {
                (*(**(*info).ri_IndexRelationDescs).rd_index).indexrelid = clash.key.oid();
                target.conflict.set(Some(clash.with));
            }
            true.into()
        })
    }
}

unsafe extern "C-unwind" fn begin_scan(
    index: pg_sys::Relation,
    keys: c_int,
    orders: c_int,
) -> IndexScanDesc {
    // SAFETY: entered from the server.
    unsafe { guard(|| pg_sys::RelationGetIndexScan(index, keys, orders)) }
}

unsafe extern "C-unwind" fn rescan(_: IndexScanDesc, _: ScanKey, _: c_int, _: ScanKey, _: c_int) {}

unsafe extern "C-unwind" fn next(scan: IndexScanDesc, _: pg_sys::ScanDirection::Type) -> bool {
    // SAFETY: entered from the server, after `probe` found a row.
    unsafe {
        guard(|| {
            let found = Target::behind((*scan).heapRelation).and_then(|it| it.conflict.get());
            (*scan).xs_heaptid = found.expect("a row that clashes").tid();
            (*scan).xs_recheck = false;
            true
        })
    }
}

unsafe extern "C-unwind" fn end_scan(_: IndexScanDesc) {}
