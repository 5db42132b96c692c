//! A partition that is dropped or detached takes along the rows that it would have held.

use super::scope::root_among;
use crate::capture::start;
use crate::journal::definition::Definition;
use crate::journal::shape::Departure;
use crate::journal::{Layout, Shape, Table};
use crate::pg::event::Ddl;
use crate::pg::{Lock, Oid, Relation, catalog, session};

/// Called before the command, while the partition still has its bound.
pub fn record(ddl: &Ddl, tables: &[Table]) {
    match *ddl {
        Ddl::DropTable(partition) => record_of(partition, Departure::Dropped, tables),
        Ddl::Detach { partition, .. } => record_of(partition, Departure::Detached, tables),
        _ => {}
    }
}

fn record_of(partition: Oid, departure: Departure, tables: &[Table]) {
    // Without a statement in history, no row can come back.
    let has_history = |table: &&Table| !Shape::all_of(table.id).is_empty();
    let root = root_among(tables, partition).filter(|root| root.relation != partition);
    if root.filter(has_history).is_none() || !session::owns(partition) || session::runs_dump() {
        return;
    }
    Lock::AccessExclusive.take(catalog::partition_root(partition));
    if let Some(relation) = Relation::try_open(partition, Lock::AccessExclusive)
        && let Some(layout) = Layout::of(partition)
    {
        start::departure(&layout, &relation, departure);
    }
}
