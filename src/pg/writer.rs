//! Changes to a user's table that keep its indexes and constraints, but fire no trigger or rule.

use super::tuple::{Place, Slot, Tuple};
use super::{Oid, Relation, Snapshot, Value, compat, memory};
use pgrx::pg_sys;
use std::ptr::null_mut;

// The methods pass the executor state below, and slots of this relation's own row type, to the
// functions that logical replication applies its changes with.
pub struct Writer {
    state: *mut pg_sys::EState,
    target: *mut pg_sys::ResultRelInfo,
    old: Slot,
    new: Slot,
    pub relation: Relation,
    _snapshot: Snapshot,
}

impl Writer {
    /// The caller's lock must keep other writers out.
    pub fn new(relation: Relation, snapshot: &Snapshot) -> Self {
        assert!(relation.holds_rows());
        // SAFETY: see the type; the writer keeps the relation and the snapshot alive.
        unsafe {
            let state = pg_sys::CreateExecutorState();
            (*state).es_snapshot = snapshot.raw();
            (*state).es_output_cid = super::transaction::writing_command();
            let target =
                memory::make_node::<pg_sys::ResultRelInfo>(pg_sys::NodeTag::T_ResultRelInfo);
            pg_sys::InitResultRelInfo(target, relation.0, 0, null_mut(), 0);
            (*target).ri_TrigDesc = null_mut();
            pg_sys::ExecOpenIndices(target, false);
            let new = Slot::new(relation.descriptor(), &raw const pg_sys::TTSOpsVirtual);
            Self {
                state,
                target,
                old: Slot::for_table(&relation),
                new,
                relation,
                _snapshot: snapshot.clone(),
            }
        }
    }

    /// Runs `body`, then frees what the executor allocated for one row.
    fn step<R>(&self, body: impl FnOnce() -> R) -> R {
        let result = body();
        self.new.clear();
        // SAFETY: see the type; nothing refers to the last row's memory any more.
        unsafe {
            if let Some(context) = (*self.state).es_per_tuple_exprcontext.as_ref() {
                pg_sys::MemoryContextReset(context.ecxt_per_tuple_memory);
            }
        }
        result
    }

    /// Whether the row belongs in this partition. A table that is none holds any row.
    pub fn holds(&self, values: impl FnOnce() -> Vec<Value>) -> bool {
        // SAFETY: see the type.
        !self.relation.is_partition()
            || self.step(|| unsafe {
                pg_sys::ExecPartitionCheck(
                    self.target,
                    self.new.fill(&values()).0,
                    self.state,
                    false,
                )
            })
    }

    pub fn has_primary_key(&self) -> bool {
        // SAFETY: see the type.
        unsafe { compat::primary_key(self.relation.0) != Oid::INVALID }
    }

    /// Lends the row that has the same primary key as `values`.
    pub fn find<R>(&self, values: &[Value], read: impl FnOnce(&Tuple) -> R) -> Option<R> {
        // SAFETY: see the type.
        let found = self.step(|| unsafe {
            let (key, lock) = (
                compat::primary_key(self.relation.0),
                pg_sys::LockTupleMode::LockTupleKeyShare,
            );
            pg_sys::RelationFindReplTupleByIndex(
                self.relation.0,
                key,
                lock,
                self.new.fill(values).0,
                self.old.0.0,
            )
        });
        let result = found.then(|| read(&self.old.0));
        self.old.clear();
        result
    }

    /// Lends the row at a place that a scan or [`Self::find`] gave.
    pub fn read<R>(&self, mut place: Place, read: impl FnOnce(&Tuple) -> R) -> R {
        // SAFETY: see the type; the lock keeps the row where it was.
        unsafe {
            let fetch = (*(*self.relation.0).rd_tableam)
                .tuple_fetch_row_version
                .expect("a table that cannot be read");
            let any = &raw mut pg_sys::SnapshotAnyData;
            assert!(
                pg_sys::ffi::pg_guard_ffi_boundary(|| fetch(
                    self.relation.0,
                    &raw mut place.0,
                    any,
                    self.old.0.0
                )),
                "a row has vanished"
            );
        }
        let result = read(&self.old.0);
        self.old.clear();
        result
    }

    fn old_at(&self, place: Place) -> *mut pg_sys::TupleTableSlot {
        // SAFETY: without triggers, only the place of the old row is read.
        unsafe { (*self.old.0.0).tts_tid = place.0 };
        self.old.0.0
    }

    pub fn insert(&self, values: &[Value]) {
        // SAFETY: see the type.
        self.step(|| unsafe {
            pg_sys::ExecSimpleRelationInsert(self.target, self.state, self.new.fill(values).0)
        });
    }

    pub fn update(&self, place: Place, values: &[Value]) {
        // SAFETY: see the type; the recheck state is for triggers only.
        self.step(|| unsafe {
            pg_sys::ExecSimpleRelationUpdate(
                self.target,
                self.state,
                null_mut(),
                self.old_at(place),
                self.new.fill(values).0,
            )
        });
    }

    pub fn delete(&self, place: Place) {
        // SAFETY: as above.
        self.step(|| unsafe {
            pg_sys::ExecSimpleRelationDelete(
                self.target,
                self.state,
                null_mut(),
                self.old_at(place),
            )
        });
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: opened once, by this value.
            unsafe {
                pg_sys::ExecCloseIndices(self.target);
                pg_sys::FreeExecutorState(self.state);
            }
        }
    }
}
