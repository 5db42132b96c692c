//! Fires a table's `BEFORE` row triggers on rows that it does not hold. Nothing is written.

use super::result_relation::{Executor, ResultRelation, triggers_of};
use crate::pg::backend::compat;
use crate::pg::backend::value::unzip;
use crate::pg::catalog::{self, Function};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Relation, Snapshot, Value};
use pgrx::pg_sys;
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::null_mut;

/// The triggers of one relation, other than upprov's, as one kind of statement fires them.
///
/// It takes all its resources when it is made, so it can be used in subtransactions that roll back.
/// It keeps what the first call compiled, with the rights of that call's role.
pub struct BeforeTriggers {
    /// Each assigned column whose type is a domain, with the server's cache of its constraints.
    domains: Vec<(usize, pg_sys::Oid, Cell<*mut c_void>)>,
    target: ResultRelation,
}

impl BeforeTriggers {
    /// `assigned` are the numbers of the columns that an update sets.
    pub fn new(snapshot: &Snapshot, relation: Relation, assigned: &[i16]) -> Self {
        let domains = (relation.attributes().into_iter())
            .filter(|column| assigned.contains(&column.number) && !column.is_stored_generated)
            .filter(|column| catalog::base_type(column.type_oid) != column.type_oid)
            .map(|column| (column.number as usize - 1, column.type_oid, null_mut()))
            .map(|(at, domain, cache)| (at, domain, Cell::new(cache)))
            .collect();
        let target = ResultRelation::without_triggers(&Executor::new(snapshot), relation);
        let (state, info) = (target.executor.state, target.info);
        // SAFETY: see `ResultRelation`. `info` was given room for each of the relation's triggers.
        target.executor.within(|| unsafe {
            (*info).ri_TrigDesc = pg_sys::CopyTriggerDesc((*target.relation.0).trigdesc);
            for trigger in triggers_of(info) {
                if Function(trigger.tgfoid).is_internal() {
                    trigger.tgenabled = pg_sys::TRIGGER_DISABLED as _;
                }
            }
            let columns = assigned.iter().fold(null_mut(), |set, number| {
                let member = i32::from(*number) - pg_sys::FirstLowInvalidHeapAttributeNumber;
                pg_sys::bms_add_member(set, member)
            });
            compat::set_updated_columns(state, info, columns);
            pg_sys::ExecGetTriggerOldSlot(state, info);
        });
        Self { domains, target }
    }

    /// Lends the row that the triggers make of `new`, unless they skip it.
    pub fn update<R>(
        &self,
        old: &[Value],
        new: &[Value],
        read: impl FnOnce(&Tuple) -> R,
    ) -> Option<R> {
        self.target.step(|state| {
            // The statement checks a domain as it assigns, before a trigger can mend the value.
            for (at, domain, cache) in &self.domains {
                // SAFETY: a value of that column; the cache lives as long as the executor.
                unsafe {
                    let (value, memory) = (new[*at], (*state).es_query_cxt);
                    pg_sys::domain_check(value.datum, value.null, *domain, cache.as_ptr(), memory);
                }
            }
            let row = self.target.new.fill(new);
            self.fire(state, old, Some(row)).then(|| read(row))
        })
    }

    /// Whether the triggers let the row go.
    pub fn delete(&self, old: &[Value]) -> bool {
        self.target.step(|state| self.fire(state, old, None))
    }

    /// Whether a row belongs in the relation.
    pub fn holds<'m>(&self, values: impl FnOnce() -> Vec<Value<'m>>) -> bool {
        self.target.holds(values)
    }

    fn fire(&self, state: *mut pg_sys::EState, old: &[Value], new: Option<&Tuple>) -> bool {
        let (info, relation) = (self.target.info, &self.target.relation);
        assert_eq!(old.len(), relation.width());
        let (mut datums, mut nulls) = unzip(old);
        // SAFETY: see `ResultRelation`; there is a value for each column. The old row is left to
        // the caller's memory, since the new one may point into it.
        unsafe {
            let (datums, nulls) = (datums.as_mut_ptr(), nulls.as_mut_ptr());
            let old = pg_sys::heap_form_tuple(relation.descriptor(), datums, nulls);
            (*old).t_tableOid = relation.oid();
            new.inspect(|new| (*new.0).tts_tableOid = relation.oid());
            (*info).ri_TrigDesc.is_null()
                || compat::fire_before_row(state, info, old, new.map(|new| new.0))
        }
    }
}
