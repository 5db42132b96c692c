//! Follows `ENABLE TRIGGER` and `DISABLE TRIGGER`.

use crate::capture::start;
use crate::history::{Table, gaps, restore};
use crate::past::verify;
use crate::pg::backend::transaction;
use crate::pg::catalog::{self, session};
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Relation, Snapshot};
use crate::table::TrackedTable;
use crate::table::triggers::is_own_trigger;
use crate::tracking::{guard, objects, track};

/// The triggers that are not enabled `ALWAYS`, and whether each is disabled. It takes no lock.
pub fn unarmed(relation: Oid) -> Vec<(String, bool)> {
    let sql = "SELECT tgname::text, tgenabled = 'D' FROM pg_trigger
               WHERE tgrelid = $1 AND tgenabled <> 'A'";
    let mut triggers = Snapshot::latest().run(|| {
        Query::new(sql)
            .oid(relation)
            .collect(|row| (row.get(1).as_text(), row.get(2).is_true()))
    });
    triggers.retain(|(name, _)| is_own_trigger(name));
    triggers
}

/// `trigger` is the one that the command names, and `before` what [`unarmed`] gave at its start.
pub fn follow(member: Oid, trigger: Option<&str>, on: bool, before: &[(String, bool)]) {
    let root = catalog::partition_root(member);
    let Some(relation) =
        Relation::try_open(member, Lock::AccessShare).filter(|_| !objects::is_altering(root))
    else {
        return;
    };
    if relation.is_internal() {
        if !on && session::runs_dump() && restore::is_supported() {
            guard::refuse_unless_vacant(&relation);
        }
        drop(relation);
        return objects::rearm(member, |name| name == guard::GUARD);
    }
    let is_recording = objects::is_recording(&relation);
    drop(relation);
    if !trigger.is_none_or(is_own_trigger) {
        return;
    }
    objects::rearm(member, is_own_trigger);
    let Some(table) = Table::load(root).filter(|table| !is_being_restored(table)) else {
        return;
    };
    // A dump creates each trigger, and then gives it by name the state that it had.
    let is_new = before
        .iter()
        .any(|(name, is_disabled)| Some(name.as_str()) == trigger && !is_disabled);
    let is_due = gaps::latest(table.id).is_some_and(|edge| !edge.is_in_history);
    if !on && !is_recording && !is_new || on && is_recording && is_due {
        if restore::is_restored(table.id) {
            track::mark_local(table.id);
        }
        transaction::next_command();
        if let Some(tracked) = TrackedTable::of(member) {
            start::bypass(&tracked, "ALTER TABLE ... DISABLE TRIGGER");
        }
        gaps::add(table.id, true);
    } else if on && before.iter().any(|(_, is_disabled)| *is_disabled) {
        gaps::add(table.id, !is_due);
    }
}

/// Whether history is here before the rows that it describes, or is itself not all here.
fn is_being_restored(table: &Table) -> bool {
    restore::is_restored(table.id)
        && (!restore::has_arrived(table.id) || verify::lacks_its_rows(table))
}
