//! Makes a run write the rows that a command really wrote, to some tables.

use super::effect::Effect;
use crate::history::{Image, TableId};
use crate::pg::overlay::Forcing;
use crate::pg::{Memory, Oid, Value};
use crate::table::TrackedTable;
use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};

pub struct Forced<'a> {
    recorded: &'a Effect,
    /// For each of those tables, the insertions that are still to come.
    inserted: RefCell<BTreeMap<TableId, VecDeque<&'a Image>>>,
}

impl<'a> Forced<'a> {
    /// For one run.
    pub fn new(recorded: &'a Effect, tables: &[TableId]) -> Self {
        let rows = |table: &TableId| {
            let own = recorded.inserted.iter().filter(|row| row.table == *table);
            (*table, own.map(|row| &row.image).collect())
        };
        let inserted = RefCell::new(tables.iter().map(rows).collect());
        Self { recorded, inserted }
    }
}

impl Forcing for Forced<'_> {
    fn row<'m>(&self, memory: Memory<'m>, leaf: Oid, old: Option<u64>) -> Option<Vec<Value<'m>>> {
        let (leaf, mut inserted) = (TrackedTable::of(leaf)?, self.inserted.borrow_mut());
        let to_come = inserted.get_mut(&leaf.table.id)?;
        let image = match old {
            None => to_come.pop_front(),
            Some(row) => (self.recorded.changed.get(&(leaf.table.id, row))?.new).as_ref(),
        };
        Some(leaf.values(memory, image?, None))
    }
}
