//! From when each table differs in a hypothetical world, or may.

use crate::history::flow::{Source, Untracked};
use crate::history::{Image, Order, TableId};
use crate::replay::watcher::Event;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
struct TableTaint {
    /// From when it may hold other rows.
    rows: Option<Order>,
    /// From when the same rows may hold other values, for each column.
    columns: Vec<Option<Order>>,
}

#[derive(Default)]
pub struct Taint {
    tables: BTreeMap<TableId, TableTaint>,
    /// `None` stands for every table without history.
    untracked: Vec<(Option<Untracked>, Order)>,
    anything: Option<Order>,
    /// The tables whose readers are yet to be looked at.
    pub unread: BTreeSet<TableId>,
    /// Counts the times that something was found to differ earlier than was known.
    pub revision: u64,
}

/// Whether that moved it.
fn lower(known: &mut Option<Order>, from: Order) -> bool {
    let is_earlier = known.is_none_or(|known| from < known);
    if is_earlier {
        *known = Some(from);
    }
    is_earlier
}

impl Taint {
    pub fn add_rows(&mut self, table: TableId, from: Order) {
        if lower(&mut self.tables.entry(table).or_default().rows, from) {
            self.changed(table, from);
        }
    }

    /// For a row that is so in the two worlds.
    pub fn add_difference(
        &mut self,
        table: TableId,
        own: Option<&Image>,
        recorded: Option<&Image>,
        from: Order,
    ) {
        match (own, recorded) {
            (None, None) => {}
            (Some(own), Some(recorded)) => {
                (own.differences(recorded)).for_each(|column| self.add_column(table, column, from))
            }
            _ => self.add_rows(table, from),
        }
    }

    pub fn add_events(&mut self, table: TableId, events: &[Event]) {
        for event in events {
            if let Event::Apart {
                step,
                hypothetical,
                recorded,
            } = event
            {
                self.add_difference(table, hypothetical.as_ref(), recorded.as_ref(), step.order);
            }
        }
    }

    pub fn add_column(&mut self, table: TableId, column: usize, from: Order) {
        let columns = &mut self.tables.entry(table).or_default().columns;
        if columns.len() <= column {
            columns.resize(column + 1, None);
        }
        if lower(&mut columns[column], from) {
            self.changed(table, from);
        }
    }

    pub fn add_untracked(&mut self, table: Option<&Untracked>, from: Order) {
        let covers =
            |(known, since): &(Option<Untracked>, Order)| known.as_ref() == table && *since <= from;
        if !self.untracked.iter().any(covers) {
            self.untracked.push((table.cloned(), from));
            self.add_anything(from);
            self.revision += 1;
        }
    }

    /// Something differs that need not be in any table.
    pub fn add_anything(&mut self, from: Order) {
        self.revision += u64::from(lower(&mut self.anything, from));
    }

    /// Has the readers of the table looked at again.
    pub fn changed(&mut self, table: TableId, from: Order) {
        self.unread.insert(table);
        self.add_anything(from);
        self.revision += 1;
    }

    /// From when `source` may differ.
    pub fn since(&self, source: &Source) -> Option<Order> {
        let untracked = |wanted: Option<&Untracked>| {
            let may_be = |known: &Option<Untracked>| {
                (known.as_ref().zip(wanted)).is_none_or(|(known, wanted)| known.may_be(wanted))
            };
            let matching = self.untracked.iter().filter(|(known, _)| may_be(known));
            matching.map(|(_, from)| *from).min()
        };
        match source {
            Source::Table { id, columns } => {
                let table = self.tables.get(id)?;
                let is_read =
                    |column: &usize| columns.as_ref().is_none_or(|read| read.contains(column));
                let read = (0..table.columns.len()).filter(is_read);
                read.filter_map(|column| table.columns[column])
                    .chain(table.rows)
                    .min()
            }
            Source::Untracked(table) => untracked(Some(table)),
            Source::AnyUntracked => untracked(None),
            Source::Unknown => self.anything,
            Source::Transaction => None,
        }
    }
}
