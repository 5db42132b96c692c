//! What pgrx does not bind, and what differs between versions in the executor and the planner.

use crate::pg::Oid;
use crate::pg::backend::compat::Mutator;
use pgrx::pg_sys::{
    self, Datum, EState, HeapTuple, List, ModifyTableState, PartitionTupleRouting, Relation,
    ResultRelInfo, TupleDesc, TupleTableSlot,
};
use std::ffi::{c_int, c_void};

/// Declares functions of the server's so that their errors become panics, as pgrx does.
macro_rules! guarded {
    ($(pub fn $name:ident($($argument:ident: $type:ty),* $(,)?) -> $result:ty;)*) => {$(
        #[allow(non_snake_case)]
        pub unsafe fn $name($($argument: $type),*) -> $result {
            unsafe extern "C-unwind" {
                fn $name($($argument: $type),*) -> $result;
            }
            // SAFETY: the caller answers for the arguments, and the closure owns nothing.
            unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| $name($($argument),*)) }
        }
    )*};
}

guarded! {
    pub fn ExecFindPartition(
        node: *mut ModifyTableState,
        root: *mut ResultRelInfo,
        routing: *mut PartitionTupleRouting,
        slot: *mut TupleTableSlot,
        state: *mut EState,
    ) -> *mut ResultRelInfo;
    pub fn ExecSetupPartitionTupleRouting(
        state: *mut EState,
        root: Relation,
    ) -> *mut PartitionTupleRouting;
    pub fn ExecSetParamPlanMulti(
        parameters: *const pg_sys::Bitmapset,
        context: *mut pg_sys::ExprContext,
    ) -> ();
    pub fn RelationGetPartitionQual(relation: Relation) -> *mut List;
    pub fn map_partition_varattnos(
        conditions: *mut List,
        number: c_int,
        to: Relation,
        from: Relation,
    ) -> *mut List;
    pub fn toast_flatten_tuple(tuple: HeapTuple, descriptor: TupleDesc) -> HeapTuple;
    pub fn datumIsEqual(a: Datum, b: Datum, by_value: bool, length: c_int) -> bool;
    pub fn has_subclass(relation: Oid) -> bool;
    pub fn nextval_internal(sequence: Oid, checks_privileges: bool) -> i64;
}

/// What an update tells the executor so that it makes no index entries: false, or `TU_None`.
#[cfg(feature = "pg15")]
pub type UpdateIndexes = bool;
#[cfg(not(feature = "pg15"))]
pub type UpdateIndexes = pg_sys::TU_UpdateIndexes::Type;

/// Whether a deferred trigger runs as the role that queued it.
pub const DEFERS_WITH_ROLE: bool = cfg!(feature = "pg18");

pub fn is_descending(key: &pg_sys::PathKey) -> bool {
    #[cfg(feature = "pg18")]
    return key.pk_cmptype == pg_sys::CompareType::COMPARE_GT;
    #[cfg(not(feature = "pg18"))]
    return key.pk_strategy == pg_sys::BTGreaterStrategyNumber as c_int;
}

/// # Safety
/// As for `query_tree_mutator`.
pub unsafe fn mutate_query(
    query: *mut pg_sys::Query,
    mutator: Mutator,
    context: *mut c_void,
) -> *mut pg_sys::Query {
    // SAFETY: version 15 declares the callback without its arguments, but passes these two.
    #[cfg(feature = "pg15")]
    return unsafe {
        type Bare = unsafe extern "C-unwind" fn() -> *mut pg_sys::Node;
        let mutator = std::mem::transmute::<Mutator, Bare>(mutator);
        pg_sys::query_tree_mutator(query, Some(mutator), context, 0)
    };
    // SAFETY: as for this function.
    #[cfg(not(feature = "pg15"))]
    return unsafe { pg_sys::query_tree_mutator_impl(query, Some(mutator), context, 0) };
}

/// `ExecEvalExpr`, which is inline. `None` is NULL.
///
/// # Safety
/// `expression` is ready to run, and `context` holds the rows that it reads.
pub unsafe fn evaluate(
    expression: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
) -> Option<Datum> {
    let mut null = false;
    // SAFETY: as for this function.
    unsafe {
        let run = (*expression).evalfunc.expect("an expression without code");
        let value = pg_sys::ffi::pg_guard_ffi_boundary(|| run(expression, context, &raw mut null));
        (!null).then_some(value)
    }
}

/// # Safety
/// `slot` is null or a slot.
pub unsafe fn is_empty(slot: *mut TupleTableSlot) -> bool {
    // SAFETY: as for this function.
    unsafe { slot.as_ref() }
        .is_none_or(|slot| u32::from(slot.tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0)
}

/// Copies a value into the current memory context.
pub fn allocate<T: Copy>(value: T) -> *mut T {
    // SAFETY: the room is of the value's size, and aligned for any of the server's types.
    unsafe {
        let room = pg_sys::palloc(size_of::<T>()).cast::<T>();
        room.write(value);
        room
    }
}

pub fn constant(oid: Oid) -> *mut pg_sys::Const {
    // SAFETY: the layout is that of the type.
    unsafe { pg_sys::makeConst(pg_sys::OIDOID, -1, Oid::INVALID, 4, oid.into(), false, true) }
}
