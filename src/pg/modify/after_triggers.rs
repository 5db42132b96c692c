//! Fires a table's `AFTER` triggers that are `ENABLE ALWAYS`, for changes already written.

use super::result_relation::{Executor, ResultRelation, triggers_of};
use crate::pg::backend::{compat, error};
use crate::pg::catalog::Function;
use crate::pg::storage::tuple::{Place, Slot, Tuple};
use crate::pg::{Lock, Oid, Relation, Snapshot, scratch};
use pgrx::pg_sys::{self, CmdType};
use std::ptr::null_mut;

/// A change to one row, by the places of its versions.
#[derive(Clone, Copy)]
pub enum Written {
    Insert(Place),
    Update(Place, Place),
    Delete(Place),
}

impl Written {
    fn command(self) -> CmdType::Type {
        match self {
            Self::Insert(_) => CmdType::CMD_INSERT,
            Self::Update(..) => CmdType::CMD_UPDATE,
            Self::Delete(_) => CmdType::CMD_DELETE,
        }
    }
}

/// Whether [`fire`] has anything to fire on this relation.
pub fn any(relation: &Relation) -> bool {
    relation.triggers().iter().any(|trigger| {
        trigger.always_fires
            && !trigger.is_before_row
            && !trigger.is_before_statement
            && !trigger.is_internal
            && !trigger.function.is_internal()
    })
}

/// Fires them as if each run of one kind of change were a statement on `root`. A change comes with
/// the position, in `leaves`, of the relation that holds the row.
pub fn fire(root: Oid, leaves: &[Oid], changes: &[(u16, Written)]) {
    for statement in changes.chunk_by(|a, b| a.1.command() == b.1.command()) {
        let snapshot = Snapshot::latest();
        snapshot.run(|| fire_statement(&snapshot, root, leaves, statement));
    }
}

/// A relation with its triggers, and for each the columns of its `UPDATE OF`, if any.
struct Watched {
    target: ResultRelation,
    new: Slot,
    columns: Vec<Vec<i16>>,
}

fn fire_statement(snapshot: &Snapshot, root: Oid, leaves: &[Oid], changes: &[(u16, Written)]) {
    let (executor, command) = (Executor::new(snapshot), changes[0].1.command());
    let open = |relation: &Oid| {
        let relation = Relation::open(*relation, Lock::AlreadyHeld);
        Watched::new(ResultRelation::new(&executor, relation, |trigger| {
            trigger.tgenabled as u8 == pg_sys::TRIGGER_FIRES_ALWAYS
                && !trigger.tgisinternal
                && !Function(trigger.tgfoid).is_internal()
        }))
    };
    let leaves: Vec<Watched> = leaves.iter().map(open).collect();
    let plain = leaves
        .iter()
        .find(|leaf| leaf.target.relation.oid() == root);
    let partitioned = plain.is_none().then(|| open(&root));
    let top = plain.or(partitioned.as_ref()).expect("one or the other");
    let (queue, info) = (executor.queue_triggers(), top.target.info);
    // SAFETY: see `ResultRelation`; a queue is open. The map takes a partition's rows to the
    // transition tables.
    let transition = executor.within(|| unsafe {
        for leaf in leaves.iter().map(|leaf| &leaf.target) {
            (*leaf.info).ri_ChildToRootMap = pg_sys::convert_tuples_by_name(
                leaf.relation.descriptor(),
                top.target.relation.descriptor(),
            );
            (*leaf.info).ri_ChildToRootMapValid = true;
        }
        pg_sys::MakeTransitionCaptureState((*info).ri_TrigDesc, root, command)
    });
    // For each column that the table's triggers name, whether it changed in any row.
    let mut changed: Vec<(i16, bool)> = top.columns.concat().iter().map(|c| (*c, false)).collect();
    for (leaf, change) in changes {
        error::check_interrupts();
        let leaf = &leaves[usize::from(*leaf)];
        scratch(|_| {
            leaf.queue(*change, transition, |old, new| {
                for (column, has_changed) in changed.iter_mut().filter(|(_, has)| !has) {
                    *has_changed = differs(old, new, leaf.counterpart(*column));
                }
            })
        });
    }
    if command == CmdType::CMD_UPDATE {
        top.enable_for(|column| changed.contains(&(column, true)));
    }
    // SAFETY: as above.
    unsafe {
        match command {
            CmdType::CMD_INSERT => pg_sys::ExecASInsertTriggers(executor.state, info, transition),
            CmdType::CMD_UPDATE => pg_sys::ExecASUpdateTriggers(executor.state, info, transition),
            _ => pg_sys::ExecASDeleteTriggers(executor.state, info, transition),
        }
    }
    executor.fire(queue);
}

impl Watched {
    /// The server takes `UPDATE OF` from a plan. There is none, so [`Self::enable_for`] does its job.
    fn new(target: ResultRelation) -> Self {
        let take_columns =
            |trigger: &mut pg_sys::Trigger| match std::mem::take(&mut trigger.tgnattr) {
                0 => Vec::new(),
                // SAFETY: the trigger had this many.
                count => {
                    unsafe { std::slice::from_raw_parts(trigger.tgattr, count as usize) }.to_vec()
                }
            };
        Self {
            // SAFETY: nothing is queued yet.
            columns: (unsafe { triggers_of(target.info) }.iter_mut())
                .map(take_columns)
                .collect(),
            new: Slot::for_table(&target.relation),
            target,
        }
    }

    fn enable_for(&self, has_changed: impl Fn(i16) -> bool) {
        // SAFETY: no trigger is running.
        for (trigger, columns) in
            (unsafe { triggers_of(self.target.info) }.iter_mut()).zip(&self.columns)
        {
            trigger.tgenabled = match columns.is_empty() || columns.iter().any(|c| has_changed(*c))
            {
                true => pg_sys::TRIGGER_FIRES_ALWAYS,
                false => pg_sys::TRIGGER_DISABLED,
            } as _;
        }
    }

    /// The number here of a column of the table at the top.
    fn counterpart(&self, column: i16) -> i16 {
        // SAFETY: the map has an entry for each column of that table.
        unsafe {
            (*self.target.info)
                .ri_ChildToRootMap
                .as_ref()
                .map_or(column, |map| {
                    *(*map.attrMap).attnums.add(column as usize - 1)
                })
        }
    }

    fn queue(
        &self,
        change: Written,
        transition: *mut pg_sys::TransitionCaptureState,
        see_update: impl FnOnce(&Tuple, &Tuple),
    ) {
        let (target, info, new) = (&self.target, self.target.info, &self.new);
        // SAFETY: see `ResultRelation`; a queue is open. The null pointers stand for partitions
        // that the row moved between, a foreign table's row, and indexes to check again.
        target.step(|state| unsafe {
            match change {
                Written::Insert(place) => {
                    target.fetch(place, new);
                    pg_sys::ExecARInsertTriggers(state, info, new.0.0, null_mut(), transition);
                }
                Written::Update(mut from, to) => {
                    target.fetch(to, new);
                    target.read(from, |old| {
                        see_update(old, &new.0);
                        self.enable_for(|column| differs(old, &new.0, column));
                    });
                    pg_sys::ExecARUpdateTriggers(
                        state,
                        info,
                        null_mut(),
                        null_mut(),
                        &raw mut from.0,
                        null_mut(),
                        new.0.0,
                        null_mut(),
                        transition,
                        false,
                    );
                }
                Written::Delete(mut place) => {
                    let place = &raw mut place.0;
                    pg_sys::ExecARDeleteTriggers(state, info, place, null_mut(), transition, false);
                }
            }
        });
        new.clear();
    }
}

fn differs(old: &Tuple, new: &Tuple, column: i16) -> bool {
    unsafe extern "C-unwind" {
        fn datum_image_eq(a: pg_sys::Datum, b: pg_sys::Datum, by_value: bool, length: i32) -> bool;
    }
    let (a, b) = (old.get(column), new.get(column));
    if a.null || b.null {
        return a.null != b.null;
    }
    // SAFETY: both are values of this column.
    unsafe {
        let by_value =
            compat::attributes((*old.0).tts_tupleDescriptor)[column as usize - 1].attbyval;
        !pg_sys::ffi::pg_guard_ffi_boundary(|| {
            datum_image_eq(a.datum, b.datum, by_value, a.length.into())
        })
    }
}
