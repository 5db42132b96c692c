//! The contents of tables in one world.

use crate::Session;
use std::collections::BTreeMap;

/// Each table's rows as a bag, each as `id|k|v`.
pub type World = BTreeMap<String, Vec<String>>;

pub fn read(session: &Session, tables: &[String]) -> World {
    let select = |table| format!("SELECT '{table}', id, k, v FROM {table}");
    let selects: Vec<String> = tables.iter().map(select).collect();
    let mut world: World = tables.iter().map(|t| (t.clone(), Vec::new())).collect();
    for line in session.bag(&selects.join(";")) {
        let (table, row) = line.split_once('|').expect("four fields");
        world.entry(table.into()).or_default().push(row.into());
    }
    world
}

/// The names of the relations that hold rows and have no history.
pub fn untracked(session: &Session) -> Vec<String> {
    session.bag(
        "SELECT oid::regclass FROM pg_class
         WHERE relkind IN ('r', 'm') AND relnamespace IN ('aside'::regnamespace, pg_my_temp_schema())",
    )
}
