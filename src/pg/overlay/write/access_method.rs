//! The table access method of a private relation.
//!
//! The server enters each function with such a relation, and with slots of its layout.

use super::table::{LATEST, Origin, Table};
use super::target::{LEAVING, Target};
use crate::pg::backend::error::guard;
use crate::pg::backend::transaction::CommandId;
use crate::pg::overlay::read::row::Address;
use crate::pg::overlay::run;
use crate::pg::overlay::server::{self, UpdateIndexes};
use crate::pg::storage::tuple::{Slot, Tuple};
use crate::pg::{Error, Oid, State, scratch};
use pgrx::pg_sys::{
    self, IndexFetchTableData, ItemPointer, Relation, Snapshot, TM_FailureData, TM_Result,
    TupleTableSlot,
};
use std::ffi::c_int;
use std::rc::Rc;

static mut METHOD: pg_sys::TableAmRoutine = pg_sys::TableAmRoutine {
    type_: pg_sys::NodeTag::T_TableAmRoutine,
    slot_callbacks: Some(slot_kind),
    tuple_fetch_row_version: Some(fetch),
    tuple_satisfies_snapshot: Some(satisfies),
    tuple_insert: Some(insert),
    tuple_delete: Some(delete),
    tuple_update: Some(update),
    tuple_lock: Some(lock),
    index_fetch_begin: Some(begin_fetches),
    index_fetch_reset: Some(end_fetches),
    index_fetch_end: Some(end_fetches),
    index_fetch_tuple: Some(fetch_for_index),
    // SAFETY: the rest are optional functions, which no write calls.
    ..unsafe { std::mem::zeroed() }
};

pub fn target_of(table: Oid) -> Rc<Target> {
    Target::open(table, &raw const METHOD)
}

/// # Safety
/// As for `guard`, and `relation` is a private one.
unsafe fn enter<R>(relation: Relation, body: impl FnOnce(&Target) -> R) -> R {
    // SAFETY: as for this function.
    unsafe { guard(|| body(&Target::behind(relation).expect("a private relation"))) }
}

unsafe extern "C-unwind" fn slot_kind(_: Relation) -> *const pg_sys::TupleTableSlotOps {
    &raw const pg_sys::TTSOpsBufferHeapTuple
}

unsafe extern "C-unwind" fn fetch(
    relation: Relation,
    tid: ItemPointer,
    _: Snapshot,
    slot: *mut TupleTableSlot,
) -> bool {
    // SAFETY: see the module.
    unsafe { enter(relation, |it| it.table.fetch(Address::of(*tid), slot)) };
    true
}

/// A foreign key asks whether its row is still the latest. `ON CONFLICT` asks, under the query's
/// snapshot, whether another transaction wrote the row, which none has.
unsafe extern "C-unwind" fn satisfies(
    relation: Relation,
    slot: *mut TupleTableSlot,
    snapshot: Snapshot,
) -> bool {
    // SAFETY: see the module.
    unsafe {
        let address = Address::of((*slot).tts_tid);
        (*snapshot).snapshot_type == pg_sys::SnapshotType::SNAPSHOT_MVCC
            || enter(relation, |it| it.table.is_visible(address, LATEST))
    }
}

/// Lets the job put another row in `slot`.
///
/// # Safety
/// `slot` holds a row for `table`.
unsafe fn force(
    table: &Table,
    slot: *mut TupleTableSlot,
    origin: Option<Origin>,
    old: Option<&Tuple>,
) {
    run::with(|run| {
        let (forcing, stack) = run.job.forcing.zip(table.stack.as_ref())?;
        let number = match (origin, old) {
            (None, _) => None,
            (Some(Origin::Old(_, first)), Some(old)) if first == Address::of(old.place().0) => {
                let in_layer = table.row(first).map(|row| row.number);
                Some(in_layer.or_else(|| (stack.identify)(old, true))?)
            }
            _ => return None,
        };
        scratch(|memory| {
            let values = forcing.row(memory, table.oid, number)?;
            // SAFETY: the values have the slot's layout, and it copies them before they are freed.
            unsafe {
                let own = Slot::new(table.descriptor(), &raw const pg_sys::TTSOpsVirtual);
                let (from, copy) = (own.fill(&values).0, (*(*slot).tts_ops).copyslot?);
                pg_sys::ffi::pg_guard_ffi_boundary(|| copy(slot, from));
            }
            Some(())
        })
    });
}

/// # Safety
/// `slot` holds a row for `target`.
unsafe fn add(
    target: &Target,
    slot: *mut TupleTableSlot,
    command: CommandId,
    origin: Option<Origin>,
    old: Option<&Tuple>,
) {
    // SAFETY: as for this function.
    unsafe { force(&target.table, slot, origin, old) };
    if let Some(clash) = target.clash(&Tuple(slot), old, |_| true) {
        clash.key.raise_violation(&target.table, &Tuple(slot));
    }
    // SAFETY: as for this function.
    unsafe { target.table.begin(slot, command, origin) }
}

unsafe extern "C-unwind" fn insert(
    relation: Relation,
    slot: *mut TupleTableSlot,
    command: CommandId,
    _: c_int,
    _: *mut pg_sys::BulkInsertStateData,
) {
    // SAFETY: see the module.
    unsafe {
        enter(relation, |target| {
            let origin = target.arriving.borrow_mut().remove(&command);
            add(target, slot, command, origin, None);
        })
    }
}

/// Whether a version can still be changed. If not, `failure` tells the executor which command did.
fn test(target: &Target, address: Address, failure: &mut TM_FailureData) -> TM_Result::Type {
    let ended = target.table.ended(address);
    *failure = TM_FailureData {
        ctid: address.tid(),
        cmax: ended.unwrap_or(LATEST),
        ..Default::default()
    };
    ended.map_or(TM_Result::TM_Ok, |_| TM_Result::TM_SelfModified)
}

unsafe extern "C-unwind" fn delete(
    relation: Relation,
    tid: ItemPointer,
    command: CommandId,
    _: Snapshot,
    _: Snapshot,
    _: bool,
    failure: *mut TM_FailureData,
    is_moving: bool,
) -> TM_Result::Type {
    // SAFETY: see the module.
    unsafe {
        enter(relation, |target| {
            let address = Address::of(*tid);
            let result = test(target, address, &mut *failure);
            if result == TM_Result::TM_Ok {
                target.table.end(address, command);
                LEAVING.set(is_moving.then(|| target.table.origin(address)));
            }
            result
        })
    }
}

unsafe extern "C-unwind" fn update(
    relation: Relation,
    tid: ItemPointer,
    slot: *mut TupleTableSlot,
    command: CommandId,
    _: Snapshot,
    _: Snapshot,
    _: bool,
    failure: *mut TM_FailureData,
    mode: *mut pg_sys::LockTupleMode::Type,
    indexes: *mut UpdateIndexes,
) -> TM_Result::Type {
    // SAFETY: see the module.
    unsafe {
        *mode = pg_sys::LockTupleMode::LockTupleExclusive;
        *indexes = UpdateIndexes::default();
        enter(relation, |target| {
            let (address, table) = (Address::of(*tid), &target.table);
            let result = test(target, address, &mut *failure);
            if result == TM_Result::TM_Ok {
                let old = Slot::new(table.descriptor(), slot_kind(relation));
                table.fetch(address, old.0.0);
                table.end(address, command);
                add(
                    target,
                    slot,
                    command,
                    Some(table.origin(address)),
                    Some(&old.0),
                );
            }
            result
        })
    }
}

unsafe extern "C-unwind" fn lock(
    relation: Relation,
    tid: ItemPointer,
    _: Snapshot,
    slot: *mut TupleTableSlot,
    command: CommandId,
    _: pg_sys::LockTupleMode::Type,
    _: pg_sys::LockWaitPolicy::Type,
    _: u8,
    failure: *mut TM_FailureData,
) -> TM_Result::Type {
    // SAFETY: see the module.
    unsafe {
        enter(relation, |target| {
            let address = Address::of(*tid);
            // No scan returns such a version. The executor would look for its own XID in it.
            if target.table.began(address) >= Some(command) {
                let message = "ON CONFLICT DO UPDATE command cannot affect row a second time";
                Error::new(State::ERRCODE_CARDINALITY_VIOLATION, message).raise();
            }
            target.table.fetch(address, slot);
            test(target, address, &mut *failure)
        })
    }
}

unsafe extern "C-unwind" fn begin_fetches(rel: Relation) -> *mut IndexFetchTableData {
    // SAFETY: see the module.
    unsafe { guard(|| server::allocate(IndexFetchTableData { rel })) }
}

unsafe extern "C-unwind" fn end_fetches(_: *mut IndexFetchTableData) {}

unsafe extern "C-unwind" fn fetch_for_index(
    fetches: *mut IndexFetchTableData,
    tid: ItemPointer,
    snapshot: Snapshot,
    slot: *mut TupleTableSlot,
    has_more: *mut bool,
    _: *mut bool,
) -> bool {
    // SAFETY: see the module. The snapshot is a dirty one, which is told whom to wait for.
    unsafe {
        *has_more = false;
        (*snapshot).xmin = pg_sys::InvalidTransactionId;
        (*snapshot).xmax = pg_sys::InvalidTransactionId;
        fetch((*fetches).rel, tid, snapshot, slot)
    }
}
