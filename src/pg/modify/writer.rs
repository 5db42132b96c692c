//! Changes to a user's table that keep its indexes and constraints, but fire no rule, cascade or
//! trigger of the user's.
//!
//! Foreign keys and deferrable keys are judged by the server's own triggers. Those wait in the
//! executor's queue, so they see only the final state.

use super::result_relation::{Executor, ResultRelation};
use crate::pg::storage::tuple::Place;
use crate::pg::{Relation, Value};
use pgrx::pg_sys;
use std::ptr::null_mut;
use std::rc::Rc;

pub struct Writer(pub ResultRelation);

/// Whether the trigger enforces a key. A foreign key's action becomes `NO ACTION`.
fn as_check(trigger: &mut pg_sys::Trigger) -> bool {
    use pg_sys::*;
    let function = match trigger.tgfoid.to_u32() {
        F_RI_FKEY_CASCADE_DEL
        | F_RI_FKEY_SETNULL_DEL
        | F_RI_FKEY_SETDEFAULT_DEL
        | F_RI_FKEY_RESTRICT_DEL
        | F_RI_FKEY_NOACTION_DEL => F_RI_FKEY_NOACTION_DEL,
        F_RI_FKEY_CASCADE_UPD
        | F_RI_FKEY_SETNULL_UPD
        | F_RI_FKEY_SETDEFAULT_UPD
        | F_RI_FKEY_RESTRICT_UPD
        | F_RI_FKEY_NOACTION_UPD => F_RI_FKEY_NOACTION_UPD,
        check @ (F_RI_FKEY_CHECK_INS | F_RI_FKEY_CHECK_UPD | F_UNIQUE_KEY_RECHECK) => check,
        _ => return false,
    };
    trigger.tgfoid = function.into();
    trigger.tgenabled = TRIGGER_FIRES_ALWAYS as _;
    trigger.tgisinternal
}

impl Writer {
    pub fn new(executor: &Rc<Executor>, relation: Relation) -> Self {
        assert!(relation.holds_rows());
        let target = ResultRelation::new(executor, relation, as_check);
        // SAFETY: see `ResultRelation`; the executor closes them.
        executor.within(|| unsafe { pg_sys::ExecOpenIndices(target.info, false) });
        Self(target)
    }

    /// For changes that leave every key as it is. It needs no queue.
    pub fn without_triggers(executor: &Rc<Executor>, relation: Relation) -> Self {
        assert!(relation.holds_rows());
        let target = ResultRelation::new(executor, relation, |_| false);
        // SAFETY: as above.
        executor.within(|| unsafe { pg_sys::ExecOpenIndices(target.info, false) });
        Self(target)
    }

    /// The same, but a queue must be open. The server skips a deferred check of a version that has
    /// been replaced, so each is queued again for the new one.
    pub fn renewing_checks(executor: &Rc<Executor>, relation: Relation) -> Self {
        assert!(relation.holds_rows());
        let checks = [pg_sys::F_RI_FKEY_CHECK_UPD, pg_sys::F_UNIQUE_KEY_RECHECK];
        let target = ResultRelation::deferring(executor, relation, |trigger| {
            trigger.tgdeferrable && checks.contains(&trigger.tgfoid.to_u32())
        });
        // SAFETY: as above.
        executor.within(|| unsafe { pg_sys::ExecOpenIndices(target.info, false) });
        Self(target)
    }

    fn old_at(&self, place: Place) -> *mut pg_sys::TupleTableSlot {
        // SAFETY: only the place of the old row is read from this slot.
        unsafe { (*self.0.old.0.0).tts_tid = place.0 };
        self.0.old.0.0
    }

    // For these three, the caller's lock must keep other writers out, and a queue must be open.

    pub fn insert(&self, values: &[Value]) -> Place {
        self.0.step(|state| {
            let new = self.0.new.fill(values);
            // SAFETY: see `ResultRelation`.
            unsafe { pg_sys::ExecSimpleRelationInsert(self.0.info, state, new.0) };
            new.place()
        })
    }

    pub fn update(&self, place: Place, values: &[Value]) -> Place {
        self.0.step(|state| {
            let (old, new) = (self.old_at(place), self.0.new.fill(values));
            // SAFETY: see `ResultRelation`; the recheck state is for `BEFORE` triggers only.
            unsafe { pg_sys::ExecSimpleRelationUpdate(self.0.info, state, null_mut(), old, new.0) };
            new.place()
        })
    }

    pub fn delete(&self, place: Place) {
        // SAFETY: as above.
        self.0.step(|state| unsafe {
            pg_sys::ExecSimpleRelationDelete(self.0.info, state, null_mut(), self.old_at(place))
        });
    }
}
