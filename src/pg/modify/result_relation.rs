//! A user's table, opened as the executor opens one that it changes.

use crate::pg::backend::compat;
use crate::pg::backend::memory::{self, OwnMemory};
use crate::pg::storage::tuple::{Place, Slot, Tuple};
use crate::pg::{Lock, Oid, Relation, Snapshot, Value};
use pgrx::pg_sys;
use std::cell::RefCell;
use std::ptr::null_mut;
use std::rc::Rc;

/// The executor's state for one statement that has no plan.
pub struct Executor {
    pub(in crate::pg) state: *mut pg_sys::EState,
    snapshot: Snapshot,
    _memory: OwnMemory,
}

impl Executor {
    pub fn new(snapshot: &Snapshot) -> Rc<Self> {
        let memory = OwnMemory::new(c"upprov executor");
        // SAFETY: the executor keeps the snapshot alive.
        let state = unsafe {
            let state = memory.get().within(|| pg_sys::CreateExecutorState());
            (*state).es_snapshot = snapshot.raw();
            state
        };
        Rc::new(Self {
            state,
            snapshot: snapshot.clone(),
            _memory: memory,
        })
    }

    /// Runs `body` in memory that lasts as long as the executor.
    pub(in crate::pg) fn within<R>(&self, body: impl FnOnce() -> R) -> R {
        // SAFETY: the state is live.
        memory::within(unsafe { (*self.state).es_query_cxt }, body)
    }

    /// Starts a queue for `AFTER` triggers. Queues nest.
    pub fn queue_triggers(&self) -> TriggerQueue {
        // SAFETY: ended by `fire`, or by the abort that follows an error.
        unsafe { pg_sys::AfterTriggerBeginQuery() };
        TriggerQueue(())
    }

    /// Fires the innermost queue. This executor's relations must still be open.
    pub fn fire(&self, _: TriggerQueue) {
        // SAFETY: a queue was begun, as the argument shows.
        unsafe { pg_sys::AfterTriggerEndQuery(self.state) }
    }
}

#[must_use]
pub struct TriggerQueue(());

impl Drop for Executor {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: made once, by this value; its relations are gone.
            unsafe {
                pg_sys::ExecResetTupleTable((*self.state).es_tupleTable, false);
                pg_sys::ExecCloseResultRelations(self.state);
                pg_sys::FreeExecutorState(self.state);
            }
        }
    }
}

// The methods pass the executor's state, `info`, and slots of this relation's own row type to the
// functions that logical replication applies its changes with.
pub struct ResultRelation {
    pub(in crate::pg) info: *mut pg_sys::ResultRelInfo,
    pub(in crate::pg) old: Slot,
    pub(in crate::pg) new: Slot,
    /// Borrowed while the row in `old` is lent, so that it stays there.
    loan: RefCell<()>,
    pub(in crate::pg) executor: Rc<Executor>,
    pub relation: Relation,
}

impl ResultRelation {
    /// Of its triggers, only `AFTER` ones that pass `keep` fire, and none is deferred. `keep` sees
    /// a private copy, which it may change.
    pub(in crate::pg) fn new(
        executor: &Rc<Executor>,
        relation: Relation,
        keep: impl Fn(&mut pg_sys::Trigger) -> bool,
    ) -> Self {
        Self::deferring(executor, relation, |trigger| {
            let is_kept = keep(trigger);
            make_immediate(trigger);
            is_kept
        })
    }

    /// The same, but a deferred trigger stays so.
    pub(in crate::pg) fn deferring(
        executor: &Rc<Executor>,
        relation: Relation,
        keep: impl Fn(&mut pg_sys::Trigger) -> bool,
    ) -> Self {
        // SAFETY: see the type; it keeps the relation and the executor alive. The server looks for
        // a queued trigger in the list that `info` joins.
        executor.within(|| unsafe {
            let info = memory::make_node::<pg_sys::ResultRelInfo>(pg_sys::NodeTag::T_ResultRelInfo);
            pg_sys::InitResultRelInfo(info, relation.0, 0, null_mut(), 0);
            let (all, mut kept) = (triggers_of(info), 0);
            for at in 0..all.len() {
                let timing = all[at].tgtype as u32 & pg_sys::TRIGGER_TYPE_TIMING_MASK;
                if timing == pg_sys::TRIGGER_TYPE_AFTER && keep(&mut all[at]) {
                    all.swap(kept, at);
                    kept += 1;
                }
            }
            match kept {
                0 => (*info).ri_TrigDesc = null_mut(),
                _ => {
                    let description = &mut *(*info).ri_TrigDesc;
                    description.numtriggers = kept as i32;
                    description.trig_insert_before_row = false;
                    description.trig_update_before_row = false;
                    description.trig_delete_before_row = false;
                }
            }
            let opened = &mut (*executor.state).es_opened_result_relations;
            *opened = pg_sys::lappend(*opened, info.cast());
            Self {
                info,
                old: Slot::for_table(&relation),
                new: Slot::new(relation.descriptor(), &raw const pg_sys::TTSOpsVirtual),
                loan: RefCell::default(),
                executor: Rc::clone(executor),
                relation,
            }
        })
    }

    pub fn without_triggers(executor: &Rc<Executor>, relation: Relation) -> Self {
        Self::new(executor, relation, |_| false)
    }

    /// Runs `body`, then frees what the executor allocated for one row.
    pub(in crate::pg) fn step<R>(&self, body: impl FnOnce(*mut pg_sys::EState) -> R) -> R {
        assert!(self.loan.try_borrow().is_ok(), "a row is still lent");
        let state = self.executor.state;
        let result = body(state);
        self.new.clear();
        self.old.clear();
        // SAFETY: see the type; nothing refers to the last row's memory any more.
        unsafe {
            if let Some(context) = (*state).es_per_tuple_exprcontext.as_ref() {
                pg_sys::MemoryContextReset(context.ecxt_per_tuple_memory);
            }
        }
        result
    }

    /// Whether the row belongs in this partition. A table that is none holds any row.
    pub fn holds<'m>(&self, values: impl FnOnce() -> Vec<Value<'m>>) -> bool {
        // SAFETY: see the type.
        !self.relation.is_partition()
            || self.step(|state| unsafe {
                pg_sys::ExecPartitionCheck(self.info, self.new.fill(&values()).0, state, false)
            })
    }

    /// The index of the primary key, if it is a B-tree.
    pub fn primary_key(&self) -> Option<Relation> {
        // SAFETY: see the type.
        unsafe {
            Some(compat::primary_key(self.relation.0))
                .filter(|index| *index != Oid::INVALID)
                .map(|index| Relation::open(index, Lock::AccessShare))
                .filter(|index| (*(*index.0).rd_rel).relam == pg_sys::BTREE_AM_OID)
        }
    }

    /// Lends the row that has the same [`Self::primary_key`] as `values`. It locks nothing.
    pub fn find(&self, index: &Relation, values: &[Value], read: impl FnOnce(&Tuple)) {
        let mut read = Some(read);
        self.step(|_| {
            (self.relation).find(index, &self.executor.snapshot, values, |row| {
                read.take().into_iter().for_each(|read| read(row))
            })
        });
    }

    /// Lends the row at a place that a scan, [`Self::find`] or a write gave.
    pub fn read<R>(&self, place: Place, read: impl FnOnce(&Tuple) -> R) -> R {
        let _loan = self.loan.borrow_mut();
        self.fetch(place, &self.old);
        let result = read(&self.old.0);
        self.old.clear();
        result
    }

    /// `slot` is one for the table.
    pub(in crate::pg) fn fetch(&self, mut place: Place, slot: &Slot) {
        // SAFETY: see the type; the snapshot, or this transaction's write, keeps the row there.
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
                    slot.0.0
                )),
                "a row has vanished"
            );
        }
    }
}

/// One execution's own copy of a relation's triggers.
///
/// # Safety
/// `info` outlives `'a`, and nothing else uses the copy meanwhile.
pub(in crate::pg) unsafe fn triggers_of<'a>(
    info: *mut pg_sys::ResultRelInfo,
) -> &'a mut [pg_sys::Trigger] {
    // SAFETY: as for this function.
    unsafe {
        match (*info).ri_TrigDesc.as_ref() {
            Some(all) => std::slice::from_raw_parts_mut(all.triggers, all.numtriggers as usize),
            None => &mut [],
        }
    }
}

/// At commit it would run with other rights, and outside any restraint.
pub(in crate::pg) fn make_immediate(trigger: &mut pg_sys::Trigger) {
    trigger.tgdeferrable = false;
    trigger.tginitdeferred = false;
}
