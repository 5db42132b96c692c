//! The tables that a command is checked against.

use crate::history::Table;
use crate::pg::storage::spi::Query;
use crate::pg::{Oid, Snapshot, catalog};
use crate::tracking::objects;

/// The tracked tables, less those that upprov itself is altering. Some may just have been dropped.
pub fn tracked_tables() -> Vec<Table> {
    let mut tables = catalog::internal_relation(c"tables").map_or_else(Vec::new, |_| Table::list());
    tables.retain(|table| !objects::is_altering(table.relation));
    tables
}

pub fn root_among(tables: &[Table], relation: Oid) -> Option<&Table> {
    let root = catalog::partition_root(relation);
    tables.iter().find(|table| table.relation == root)
}

/// Whether the table has upprov's triggers, with or without a history. It takes no lock.
pub fn has_objects(root: Oid) -> bool {
    let sql = "SELECT FROM pg_trigger WHERE tgrelid = $1 AND tgname = '!upprov_begin'";
    !objects::is_altering(root)
        && !Snapshot::latest()
            .run(|| Query::new(sql).oid(root).collect(|_| ()))
            .is_empty()
}
