//! The rows that a table's history starts from: `upprov.inputs` and `upprov.row_labels`.

use super::record::StoredChange;
use super::{Cell, Image, Table, TableId};
use crate::pg::backend::transaction;
use crate::pg::storage::heap::{Bound, Cursor, Heap};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Error, Lock, Snapshot, State, Value, scratch};
use pgrx::pg_sys::INT8OID;
use std::collections::BTreeMap;
use std::rc::Rc;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A summary of a set of rows that does not depend on their order. It stands in for the input
/// rows, which are not copied, when history is verified.
#[derive(Clone, Default)]
pub struct Checksum {
    pub rows: i64,
    /// One sum for each column, so that columns can come and go. A column's fill counts as zero.
    /// A converted column is summed over the rows that it was first given to.
    pub columns: Vec<i64>,
}

impl Checksum {
    /// Adds a row, or with `sign` -1 takes it away.
    pub fn add(&mut self, table: &Table, row: u64, image: &Image, sign: i64) {
        self.rows += sign;
        self.columns.resize(table.columns.len(), 0);
        let all = self.columns.iter_mut().zip(&table.columns);
        for (at, ((sum, column), cell)) in all.zip(image.cells()).enumerate() {
            let is_converted =
                (table.columns.get(at + 1)).is_some_and(|it| it.conversion.is_some());
            let hash = match cell {
                _ if table.excluded.contains(&at) => 0,
                _ if is_converted && image.cell(at + 1) != Cell::Absent => 0,
                _ if cell == column.fill.as_deref().map_or(Cell::Null, Cell::Bytes) => 0,
                Cell::Bytes(bytes) => xxh3_64_with_seed(bytes, row),
                Cell::Null | Cell::Absent => xxh3_64_with_seed(&[], !row),
            };
            *sum = sum.wrapping_add((hash as i64).wrapping_mul(sign));
        }
    }

    /// Takes the rows through a change, or with `sign` -1 back. The versions between a row's first
    /// and last cancel out, in whatever order the changes come.
    pub fn add_change(&mut self, table: &Table, change: &StoredChange, sign: i64) {
        let (old, new) = change.images(table);
        old.inspect(|old| self.add(table, change.row, old, -sign));
        new.inspect(|new| self.add(table, change.row, new, sign));
    }

    pub fn column(&self, column: usize) -> i64 {
        self.columns.get(column).copied().unwrap_or(0)
    }
}

pub struct Inputs {
    /// The position at which history starts.
    pub since: i64,
    /// Whether older history was dropped.
    pub forgot: bool,
    pub checksum: Checksum,
}

impl Inputs {
    /// `None` if the snapshot is older than tracking, or a dump left the table out.
    pub fn find(table: TableId, snapshot: &Snapshot) -> Option<Self> {
        let mut found = None;
        scratch(|_| {
            Heap::open(c"inputs", Lock::AccessShare)
                .cursor(&[1], snapshot)
                .each([Bound::Equal(table.into())], |row| {
                    found = Some(Self::read(row))
                });
        });
        found.filter(|_| !Table::is_left_out(table))
    }

    /// Of every table.
    pub fn all(snapshot: &Snapshot) -> BTreeMap<TableId, Self> {
        let mut all = BTreeMap::new();
        let heap = Heap::open(c"inputs", Lock::AccessShare);
        heap.relation.scan(snapshot, |row| {
            all.insert(
                row.get(1).as_integer() as TableId,
                scratch(|_| Self::read(row)),
            );
            true
        });
        all
    }

    fn read(row: &Tuple) -> Self {
        let columns = row.get(5).elements(|sum| sum.as_integer()).into_iter();
        Self {
            since: row.get(2).as_integer(),
            forgot: row.get(3).is_true(),
            checksum: Checksum {
                rows: row.get(4).as_integer(),
                columns: columns.collect(),
            },
        }
    }

    pub fn load(table: &Table, snapshot: &Snapshot) -> Self {
        Self::find(table.id, snapshot).unwrap_or_else(|| tracked_too_late(table))
    }

    pub fn store(&self, table: TableId) {
        let heap = Heap::open(c"inputs", Lock::RowExclusive);
        let _held_for_writing = Snapshot::latest_committed();
        heap.cursor(&[1], &Snapshot::COMMITTED)
            .each([Bound::Equal(table.into())], |row| heap.delete(row.place()));
        scratch(|memory| {
            let sums = Value::array(
                memory,
                INT8OID,
                self.checksum.columns.iter().copied().map(Value::integer),
            );
            let row = [
                Value::integer(table),
                Value::integer(self.since),
                Value::integer(self.forgot),
                Value::integer(self.checksum.rows),
                sums,
            ];
            heap.insert(&row, transaction::writing_command());
        });
    }
}

/// Tracking rewrites the table, which then looks empty to an older snapshot.
pub fn tracked_too_late(table: &Table) -> ! {
    Error::new(
        State::ERRCODE_T_R_SERIALIZATION_FAILURE,
        format!(
            "could not serialize access because tracking of table \"{}\" began concurrently",
            table.name()
        ),
    )
    .hint("The transaction might succeed if retried.")
    .raise()
}

const LABEL_ROW: i16 = 1;
pub(super) const LABEL_TABLE: i16 = 2;
const LABEL: i16 = 3;

/// The names that input rows got from a label column.
pub struct RowLabels {
    by_row: Cursor,
    by_label: Cursor,
    heap: Rc<Heap>,
    snapshot: Snapshot,
}

impl RowLabels {
    pub fn open(snapshot: &Snapshot, lock: Lock) -> Self {
        let heap = Heap::open(c"row_labels", lock);
        Self {
            by_row: heap.cursor(&[LABEL_ROW], snapshot),
            by_label: heap.cursor(&[LABEL], snapshot),
            heap,
            snapshot: snapshot.clone(),
        }
    }

    pub fn add(&self, table: TableId, row: u64, label: &str) {
        scratch(|memory| {
            self.heap.insert(
                &[
                    Value::integer(row as i64),
                    Value::integer(table),
                    Value::text(memory, label),
                ],
                transaction::writing_command(),
            )
        });
    }

    pub(super) fn remove(&mut self, row: u64) {
        self.by_row.each([Bound::Equal(row as i64)], |found| {
            self.heap.delete(found.place())
        });
    }

    /// Whether the table has any.
    pub fn exist(table: TableId) -> bool {
        let mut found = false;
        Self::open(&Snapshot::COMMITTED, Lock::AccessShare).each(|own, _| {
            found = own == table;
            !found
        });
        found
    }

    /// Returns whether the table had any.
    pub fn remove_all(table: TableId) -> bool {
        let (heap, mut found) = (Heap::open(c"row_labels", Lock::RowExclusive), false);
        heap.relation.scan(&Snapshot::COMMITTED, |row| {
            if row.get(LABEL_TABLE).as_integer() == i64::from(table) {
                heap.delete(row.place());
                found = true;
            }
            true
        });
        found
    }

    pub fn label_of(&mut self, row: u64) -> Option<String> {
        let mut label = None;
        self.by_row.each([Bound::Equal(row as i64)], |found| {
            label = Some(found.get(LABEL).as_text())
        });
        label
    }

    pub fn rows_labelled(&mut self, label: &str) -> Vec<(TableId, u64)> {
        let mut rows = Vec::new();
        self.by_label.each([Bound::EqualText(label)], |found| {
            rows.push((
                found.get(LABEL_TABLE).as_integer() as TableId,
                found.get(LABEL_ROW).as_integer() as u64,
            ));
        });
        rows
    }

    /// Shows `visit` every label and its table, until it returns false.
    pub fn each(&self, mut visit: impl FnMut(TableId, String) -> bool) {
        self.heap.relation.scan(&self.snapshot, |row| {
            visit(
                row.get(LABEL_TABLE).as_integer() as TableId,
                row.get(LABEL).as_text(),
            )
        });
    }
}
