//! Tells from statements' shapes whether a `NOT NULL` or a `CHECK` was added after them.

use crate::history::definition::Definition;
use crate::history::shape::RowChecks;
use crate::history::{Part, Shape};
use crate::past::snapshot::HistorySnapshot;
use crate::past::statements;
use crate::pg::{Lock, Relation};
use crate::table::{TrackedTable, keys};
use crate::what_if::passing_versions::Statement;
use rustc_hash::FxHashMap;

/// One of today's constraints.
#[derive(Clone, Copy)]
pub enum Demand<'a> {
    /// The table's own, on the column of that name.
    NotNull(&'a str),
    /// The table's own, by its name.
    Check(&'a str),
    /// Such as that of a domain or of one partition. Shapes do not tell of it.
    Other,
}

pub struct ChecksThen<'a> {
    past: &'a HistorySnapshot,
    tracked: &'a TrackedTable,
    today: RowChecks,
    /// The shape of each statement on the table, for the parts that were asked about.
    parts: FxHashMap<Part, FxHashMap<u32, i64>>,
    shapes: FxHashMap<i64, Option<RowChecks>>,
}

impl<'a> ChecksThen<'a> {
    pub fn new(past: &'a HistorySnapshot, tracked: &'a TrackedTable) -> Self {
        let relation = Relation::open(tracked.relation, Lock::AlreadyHeld);
        Self {
            past,
            tracked,
            today: keys::row_checks(&tracked.table, &relation),
            parts: FxHashMap::default(),
            shapes: FxHashMap::default(),
        }
    }

    /// Whether it is known that the table did not have the constraint when the statement ran.
    pub fn lacked(&mut self, demand: Demand, (part, statement): Statement) -> bool {
        let (past, table) = (self.past, &self.tracked.table);
        let shapes = self.parts.entry(part).or_insert_with(|| {
            let header = past.reader.header(part).into_iter();
            (header.flat_map(|header| statements::summaries(past, &header)))
                .filter(|(_, summary)| summary.table == table.id)
                .map(|(statement, summary)| (statement, summary.shape))
                .collect()
        });
        let Some(&shape) = shapes.get(&statement) else {
            return false;
        };
        let then = (self.shapes.entry(shape)).or_insert_with(|| Shape::load(shape).row_checks);
        then.as_ref().is_some_and(|then| match demand {
            Demand::NotNull(name) => {
                (then.not_null.iter()).all(|column| table.name_of(*column) != Some(name))
            }
            // One whose name is gone may have been renamed to it.
            Demand::Check(name) => (then.named.iter())
                .all(|own| *own != keys::name_digest(name) && self.today.named.contains(own)),
            Demand::Other => false,
        })
    }
}
