//! A partition that is dropped, detached or attached takes its rows along. Only its bound is recorded.

use super::scope::{has_objects, root_among};
use crate::capture::side_effects;
use crate::capture::start::{self, Draft};
use crate::history::definition::{self, Definition};
use crate::history::flow::{Flow, NO_TABLE, Sink, Source, Untracked};
use crate::history::shape::Departure;
use crate::history::{Shape, Table};
use crate::past::verify::has_rows;
use crate::pg::catalog::{self, session};
use crate::pg::fmgr::event::Ddl;
use crate::pg::{Lock, Oid, Relation};
use crate::table::TrackedTable;
use std::rc::Rc;

/// A partition that a command is about to take from a tracked table.
pub struct Leaving {
    root: Oid,
    /// It and those below it.
    pub members: Vec<Oid>,
    draft: Option<Draft>,
}

/// A partition's bound is read under a weak lock on all above it. Called before the command locks
/// the parent, since others lock from the top down.
pub fn lock_above_parent(ddl: &Ddl) {
    let parent = match *ddl {
        Ddl::DropTable(it) if session::may_drop(it) => catalog::partition_parent(it),
        Ddl::Attach { parent, .. } | Ddl::Detach { parent, .. } if session::owns(parent) => {
            Some(parent)
        }
        _ => None,
    };
    let line = std::iter::successors(parent, |it| catalog::partition_parent(*it));
    let above: Vec<Oid> = line.skip(1).collect();
    if above.last().is_some_and(|root| has_objects(*root)) {
        (above.into_iter().rev()).for_each(|it| Lock::AccessShare.take(it));
    }
}

/// Called before the command, while the partitions still have their bounds.
pub fn plan(ddl: &Ddl, tables: &[Table]) -> Vec<Leaving> {
    let is_partition = |it: Oid| root_among(tables, it).is_some_and(|root| root.relation != it);
    let leaving = match *ddl {
        Ddl::DropTable(partition) if is_partition(partition) && session::may_drop(partition) => {
            vec![(partition, Departure::Dropped, true)]
        }
        Ddl::Detach {
            parent,
            partition,
            concurrently,
        } if is_partition(partition)
            && catalog::partition_root(parent) == catalog::partition_root(partition)
            && session::owns(parent) =>
        {
            vec![(partition, Departure::Detached, !concurrently)]
        }
        Ddl::DropSchema(schema) => {
            let is_in_it = |it: &Oid| catalog::schema_of(*it) == schema;
            let roots = tables.iter().map(|table| table.relation);
            (roots.filter(|root| !is_in_it(root)))
                .flat_map(|root| catalog::family(root, Lock::AlreadyHeld))
                .filter(is_in_it)
                .map(|partition| (partition, Departure::Dropped, false))
                .collect()
        }
        _ => Vec::new(),
    };
    let describe = |(partition, departure, is_exclusive): (Oid, Departure, bool)| {
        // Without the exclusive lock, rows can still arrive.
        let moves_rows = !is_exclusive || has_rows(partition, Lock::AccessExclusive);
        let relation = Relation::try_open(partition, Lock::AccessShare)?;
        // Without a statement in history, no row can come back.
        let matters = |it: &Rc<TrackedTable>| moves_rows || !Shape::all_of(it.table.id).is_empty();
        let tracked = TrackedTable::of(partition).filter(matters);
        Some(Leaving {
            root: catalog::partition_root(partition),
            members: catalog::family(partition, Lock::AlreadyHeld),
            draft: tracked.map(|it| start::departure(&it, Some(&relation), departure, moves_rows)),
        })
    };
    leaving.into_iter().filter_map(describe).collect()
}

/// Called after the command, which may have committed on the way.
pub fn record(leaving: Leaving) {
    if let Some(draft) = leaving.draft {
        record_draft(leaving.root, draft);
    }
}

/// For a partition that has come with rows, or without one for rows that have left unseen.
pub fn record_move(root: Oid, arrival: Option<Oid>) {
    let relation = arrival.map(|it| Relation::open(it, Lock::AlreadyHeld));
    let departure = arrival.map_or(Departure::Dropped, |_| Departure::Attached);
    if let Some(tracked) = TrackedTable::of(arrival.unwrap_or(root)) {
        record_draft(
            root,
            start::departure(&tracked, relation.as_ref(), departure, true),
        );
    }
}

fn record_draft(root: Oid, draft: Draft) {
    // With --clean, a dump drops the triggers, then the partitions, and then the table.
    if has_objects(root)
        && let Some(_locked) = Relation::try_open(root, Lock::AccessShare)
        && let Some(tracked) = TrackedTable::of(root)
    {
        if draft.shape.moves_rows {
            side_effects::add(Sink::Schema(tracked.table.id));
        }
        draft.begin(&tracked);
    }
}

/// Rows pass between an untracked table and a partition that joins or leaves it.
pub fn record_untracked(ddl: &Ddl, tables: &[Table]) {
    let (from, to) = match *ddl {
        Ddl::Attach { parent, partition } => (partition, catalog::partition_root(parent)),
        Ddl::Detach {
            parent, partition, ..
        } => (catalog::partition_root(parent), partition),
        _ => return,
    };
    let is_untracked = |relation| !has_objects(relation) && catalog::is_lasting_table(relation);
    // A dump attaches its partitions before it fills them.
    let is_dumps = || {
        matches!(ddl, Ddl::Attach { .. })
            && session::runs_dump()
            && !has_rows(from, Lock::AccessShare)
    };
    if !tables.is_empty() && is_untracked(from) && is_untracked(to) && !is_dumps() {
        let flow = Flow::new(
            Source::Untracked(Untracked::of(from)),
            Sink::Untracked(Untracked::of(to)),
        );
        definition::id_of(NO_TABLE, &flow);
    }
}
