//! A partition that is dropped or detached takes along the rows that it would have held.

use super::scope::{has_objects, root_among};
use crate::capture::start;
use crate::history::definition::{self, Definition};
use crate::history::flow::{Flow, NO_TABLE, Sink, Source, Untracked};
use crate::history::shape::Departure;
use crate::history::{Shape, Table};
use crate::pg::catalog::{self, session};
use crate::pg::fmgr::event::Ddl;
use crate::pg::{Lock, Oid, Relation};
use crate::table::TrackedTable;

/// Called before the command, while the partition still has its bound.
pub fn record(ddl: &Ddl, tables: &[Table]) {
    match *ddl {
        Ddl::DropTable(partition) => record_of(
            partition,
            catalog::partition_root(partition),
            partition,
            Departure::Dropped,
            tables,
        ),
        Ddl::Detach {
            parent, partition, ..
        } => record_of(partition, parent, parent, Departure::Detached, tables),
        _ => {}
    }
}

/// The command will lock `parent` first, and needs the rights of the owner of `named`.
fn record_of(partition: Oid, parent: Oid, named: Oid, departure: Departure, tables: &[Table]) {
    // Without a statement in history, no row can come back.
    let has_history = |table: &&Table| !Shape::all_of(table.id).is_empty();
    let root = root_among(tables, partition).filter(|root| root.relation != partition);
    if root.filter(has_history).is_none()
        || catalog::partition_root(parent) != catalog::partition_root(partition)
        || !session::owns(named)
        || session::runs_dump()
    {
        return;
    }
    Lock::AccessExclusive.take(parent);
    if let Some(relation) = Relation::try_open(partition, Lock::AccessExclusive)
        && let Some(tracked) = TrackedTable::of(partition)
    {
        start::departure(&tracked, &relation, departure);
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
    if !tables.is_empty() && !session::runs_dump() && is_untracked(from) && is_untracked(to) {
        let flow = Flow::new(
            Source::Untracked(Untracked::of(from)),
            Sink::Untracked(Untracked::of(to)),
        );
        definition::id_of(NO_TABLE, &flow);
    }
}
