//! Tells the triggers that must see every change, as those of `pg_repack` and of replication tools.
//!
//! What such a trigger once wrote to tracked tables is undone with its transaction. So its writes
//! to those are muted, and only the others happen.

use super::steps::Target;
use crate::pg::catalog::session;
use crate::pg::hooks::restraint::Restraint;
use crate::pg::modify::after_triggers::{self, Written};
use crate::pg::{Error, Lock, Oid, Relation, State};
use crate::table::TrackedTable;

/// One table's changes, in the order in which they were written.
pub struct Events {
    table: Oid,
    owner: Oid,
    leaves: Vec<Oid>,
    /// `None` if no trigger wants them.
    changes: Option<Vec<(u16, Written)>>,
}

impl Events {
    pub fn new(target: &Target) -> Self {
        let table = target.outcome.tracked.relation;
        let leaves = || target.leaves.iter().map(|leaf| &leaf.writer.0.relation);
        let is_watched = leaves().any(after_triggers::any)
            || after_triggers::any(&Relation::open(table, Lock::AlreadyHeld));
        Self {
            table,
            owner: target.owner,
            leaves: leaves().map(Relation::oid).collect(),
            changes: is_watched.then(Vec::new),
        }
    }

    pub fn push(&mut self, leaf: u16, change: Written) {
        if let Some(changes) = &mut self.changes {
            changes.push((leaf, change));
        }
    }

    pub fn fire(&self) {
        let Some(changes) = &self.changes else {
            return;
        };
        session::as_owner_under_policies(self.owner, || {
            Restraint::Muted(|relation| TrackedTable::of(relation).is_some())
                .over(|| after_triggers::fire(self.table, &self.leaves, changes))
        });
    }
}

pub fn refuse_if_firing() {
    if Restraint::is_on() {
        Error::new(
            State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            "a trigger that an undo fires cannot start another undo",
        )
        .raise();
    }
}
