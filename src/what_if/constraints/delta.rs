//! The differing rows that matter to one constraint, as tables that a query can read.

use super::query::NUMBER;
use crate::history::{BEGINNING, Change, Image};
use crate::past::snapshot::HistorySnapshot;
use crate::pg::storage::rows::{RowBuilder, Spool};
use crate::pg::{Lock, Oid, Relation, Value, scratch};
use crate::table::TrackedTable;
use crate::table::tracked::Field;
use crate::what_if::outcome::Outcome;
use upprov_algebra::Var;

/// Rows with the table's columns, and a number.
pub struct Rows<'a> {
    pub spool: Spool,
    tracked: &'a TrackedTable,
    builder: RowBuilder,
}

impl<'a> Rows<'a> {
    pub fn new(tracked: &'a TrackedTable) -> Self {
        Self::with_columns(tracked, &[])
    }

    /// Each of the `extra` columns has a name and a type.
    pub fn with_columns(tracked: &'a TrackedTable, extra: &[(&str, Oid)]) -> Self {
        let columns = tracked.live_fields().map(|(_, field)| {
            (
                field.attribute.name.as_str(),
                field.attribute.type_oid,
                field.attribute.collation,
            )
        });
        let spool = Spool::new(
            &columns
                .chain([(NUMBER, pgrx::pg_sys::INT8OID, Oid::INVALID)])
                .chain(extra.iter().map(|(name, oid)| (*name, *oid, Oid::INVALID)))
                .collect::<Vec<_>>(),
        );
        Self {
            spool,
            tracked,
            builder: RowBuilder::new(&Relation::open(tracked.relation, Lock::AlreadyHeld)),
        }
    }

    pub fn push(&mut self, number: u64, image: &Image) {
        self.push_with(number, image, &[]);
    }

    pub fn push_with(&mut self, number: u64, image: &Image, extra: &[Value]) {
        scratch(|memory| {
            let all = self
                .builder
                .complete(memory, self.tracked.values(memory, image, None));
            let columns = self
                .tracked
                .live_fields()
                .map(|(_, field)| all[field.attribute.number as usize - 1]);
            self.spool.push(
                &columns
                    .chain([Value::integer(number as i64)])
                    .chain(extra.iter().copied())
                    .collect::<Vec<_>>(),
            );
        });
    }
}

/// The rows that come, go, or change in some columns.
pub struct Delta<'a> {
    pub outcome: &'a Outcome,
    columns: Vec<usize>,
    /// Sorted.
    rows: Vec<u64>,
    pub added: Rows<'a>,
    pub removed: Rows<'a>,
}

impl<'a> Delta<'a> {
    pub fn new(outcome: &'a Outcome, columns: Vec<usize>, with_removed: bool) -> Self {
        let (mut rows, mut added, mut removed) = (
            Vec::new(),
            Rows::new(&outcome.tracked),
            Rows::new(&outcome.tracked),
        );
        outcome.differences.each(|difference| {
            if difference.touches(&columns) {
                rows.push(difference.row);
                if let Some(image) = &difference.hypothetical {
                    added.push(difference.row, image);
                }
                if with_removed && let Some(image) = difference.actual_image() {
                    removed.push(difference.row, image);
                }
            }
        });
        rows.sort_unstable();
        Self {
            outcome,
            columns,
            rows,
            added,
            removed,
        }
    }

    /// Whether a live row is one of those that go or change.
    pub fn replaces(&self, row: Option<u64>) -> bool {
        row.is_some_and(|row| self.rows.binary_search(&row).is_ok())
    }

    pub fn culprit(&self, past: &HistorySnapshot, row: u64) -> Option<String> {
        culprit(past, &self.outcome.tracked, row, &self.columns)
    }
}

/// The transaction that inserted `row`, or last gave it its values in `columns`.
pub fn culprit(
    past: &HistorySnapshot,
    tracked: &TrackedTable,
    row: u64,
    columns: &[usize],
) -> Option<String> {
    let history = past.reader.history(&tracked.table, row, BEGINNING);
    let set_them = |change: &&Change| {
        change.new_image().is_some_and(|new| {
            change
                .old_image()
                .is_none_or(|old| old.differs_in(new, columns))
        })
    };
    history
        .iter()
        .rev()
        .find(set_them)
        .map(|change| past.reader.name(change.part))
}

pub fn row_name(row: u64) -> String {
    Var::Row(row).name()
}

/// The columns with these names. A virtual one stands for all, since any may feed it; so does a
/// constraint of one partition, since any may move a row there.
pub fn columns_named(
    tracked: &TrackedTable,
    names: &[String],
    partition: Option<&String>,
) -> Vec<usize> {
    let named = |field: &Field| names.contains(&field.attribute.name);
    let all = partition.is_some()
        || tracked
            .live_fields()
            .any(|(_, field)| named(field) && field.attribute.is_virtual);
    tracked
        .live_fields()
        .filter(|(_, field)| all || named(field))
        .map(|(column, _)| column)
        .collect()
}
