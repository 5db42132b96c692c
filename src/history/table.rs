//! The tracked tables and their columns: `upprov.tables` and `upprov.columns`.

use super::conversion::Conversion;
use super::filing::Key;
use super::{Cell, Image, corrupt, exclusions};
use crate::pg::backend::text;
use crate::pg::backend::transaction::{self, Xid};
use crate::pg::catalog::codec::{Codec, Encoding};
use crate::pg::catalog::{self, Attribute};
use crate::pg::storage::heap::{Bound, Heap};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Lock, Oid, Relation, Snapshot, Value, scratch};
use pgrx::pg_sys::INT4OID;
use std::ops::Range;
use std::rc::Rc;

pub type TableId = i32;

/// The stored encoding of a mark, which has its conversion in place of a fill.
const MARK: &str = "conversion";

/// The end of the first rows of a table that was dropped, until its history is removed.
const DROPPED: u64 = 0;

/// A column that the table has or had. Its index is its place in every image.
#[derive(Clone, PartialEq)]
pub struct Column {
    /// `None` once it is dropped.
    pub name: Option<String>,
    /// The name that it was dropped under. Release 0.1.0 did not keep that.
    pub dropped_name: Option<String>,
    /// For a domain, its base type.
    pub type_name: String,
    /// Unless it is the type's own.
    pub collation: Option<String>,
    pub encoding: Encoding,
    /// Its value in the rows that were recorded before it was added.
    pub fill: Option<Vec<u8>>,
    /// In a mark: how those rows get the column before this one.
    pub conversion: Option<Rc<Conversion>>,
}

impl Column {
    pub fn describe(relation: &Relation, attribute: &Attribute) -> Self {
        let codec = Codec::new(attribute.type_oid);
        let own_collation = attribute.collation == catalog::type_collation(codec.base_type());
        Self {
            name: Some(attribute.name.clone()),
            dropped_name: None,
            type_name: catalog::type_name(codec.base_type()),
            collation: (!own_collation).then(|| catalog::collation_name(attribute.collation)),
            encoding: codec.encoding,
            fill: relation
                .missing_value(attribute.number)
                .present()
                .map(|value| codec.encode(value, <[u8]>::to_vec)),
            conversion: None,
        }
    }

    pub fn mark(conversion: Conversion) -> Self {
        Self {
            name: None,
            dropped_name: None,
            type_name: String::new(),
            collation: None,
            encoding: Encoding::Raw,
            fill: None,
            conversion: Some(Rc::new(conversion)),
        }
    }

    fn read(row: &Tuple) -> (i64, Self) {
        if row.text(6).as_deref() == Some(MARK) {
            let conversion = serde_cbor::from_slice(&row.get(7).as_bytes());
            let mark = Self::mark(conversion.unwrap_or_else(|_| corrupt()));
            return (row.get(2).as_integer(), mark);
        }
        let column = Self {
            name: row.text(3),
            dropped_name: (row.width() > 7).then(|| row.text(8)).flatten(),
            type_name: row.text(4).unwrap_or_default(),
            collation: row.text(5),
            encoding: serde_json::from_value(row.text(6).into()).unwrap_or_else(|_| corrupt()),
            fill: row.get(7).present().map(Value::as_bytes),
            conversion: None,
        };
        (row.get(2).as_integer(), column)
    }
}

#[derive(Clone)]
pub struct Table {
    pub id: TableId,
    /// For a partitioned table, the top of the tree.
    pub relation: Oid,
    pub exact_only: bool,
    /// The rows that it held when tracking began. Without the column, all that it could hold.
    pub first_rows: Range<u64>,
    /// Only if it has no column `prov`.
    pub key: Option<Key>,
    pub columns: Vec<Column>,
    /// The columns whose values are not kept, and those that they have replaced.
    pub excluded: Vec<usize>,
    /// The transaction that began tracking.
    pub tracked_by: Xid,
}

impl Table {
    pub fn create(
        id: TableId,
        relation: Oid,
        exact_only: bool,
        (first_rows, key): (Range<u64>, Option<Key>),
        columns: &[Column],
    ) {
        Self::insert(id, relation, exact_only, first_rows, key);
        Self::store_columns(id, columns);
    }

    fn insert(id: TableId, relation: Oid, exact_only: bool, rows: Range<u64>, key: Option<Key>) {
        let (heap, command) = (
            Heap::open(c"tables", Lock::RowExclusive),
            transaction::writing_command(),
        );
        let row = [
            Value::integer(id),
            Value::oid(relation),
            Value::integer(exact_only),
            Value::integer(rows.start as i64),
            Value::integer(rows.end as i64),
        ];
        // Release 0.1.0 has no more columns.
        if heap.relation.width() == row.len() {
            return heap.insert(&row, command);
        }
        scratch(|memory| {
            let columns = Value::optional(key.as_ref(), |key| {
                let numbers = key.to_numbers().into_iter().map(Value::integer);
                Value::array(memory, INT4OID, numbers)
            });
            let is_unique = Value::optional(key.as_ref(), |key| Value::integer(key.is_unique));
            let [a, b, c, d, e] = row;
            heap.insert(&[a, b, c, d, e, columns, is_unique], command)
        });
    }

    fn read_key(row: &Tuple) -> Option<Key> {
        let columns = (row.width() > 5).then(|| row.get(6).present())??;
        let numbers = columns.elements(|column| column.as_integer() as i32);
        Some(Key::from_numbers(&numbers, row.get(7).is_true()))
    }

    /// Numbers for a table without the column that no other has, nor is about to get.
    pub fn free_rows(id: TableId) -> Option<Range<u64>> {
        let mut used = std::collections::BTreeSet::new();
        let heap = Heap::open(c"tables", Lock::AccessShare);
        heap.relation.scan(&Snapshot::UNABORTED, |row| {
            used.insert(row.get(4).as_integer() as u64);
            true
        });
        super::filing::ranges(id).find(|rows| !used.contains(&rows.start))
    }

    /// The caller keeps writers out, unless the key keeps its columns.
    pub fn store_key(self, key: Key) {
        self.delete();
        Self::insert(
            self.id,
            self.relation,
            self.exact_only,
            self.first_rows,
            Some(key),
        );
    }

    /// Leaves its history to no table, as if a dump had left that out.
    pub fn abandon(mut self, dropped: bool) {
        self.delete();
        if dropped {
            self.first_rows.end = DROPPED;
        }
        Self::insert(
            self.id,
            Oid::INVALID,
            self.exact_only,
            self.first_rows,
            self.key,
        );
    }

    fn delete(&self) {
        let heap = Heap::open(c"tables", Lock::RowExclusive);
        heap.relation.scan(&Snapshot::COMMITTED, |row| {
            if row.get(1).as_integer() == i64::from(self.id) {
                heap.delete(row.place());
            }
            true
        });
    }

    /// The caller holds a lock that keeps everybody else from the table.
    pub fn store_columns(id: TableId, columns: &[Column]) {
        let heap = Heap::open(c"columns", Lock::RowExclusive);
        let _held_for_writing = Snapshot::latest_committed();
        heap.cursor(&[1], &Snapshot::COMMITTED)
            .each([Bound::Equal(id.into())], |row| heap.delete(row.place()));
        for (position, column) in (0_i32..).zip(columns) {
            let (encoding, fill) = match &column.conversion {
                Some(conversion) => (MARK.into(), serde_cbor::to_vec(&**conversion).ok()),
                None => (
                    serde_json::to_value(column.encoding).unwrap_or_default(),
                    column.fill.clone(),
                ),
            };
            scratch(|memory| {
                let row = [
                    Value::integer(id),
                    Value::integer(position),
                    Value::optional(column.name.as_deref(), |text| Value::text(memory, text)),
                    Value::text(memory, &column.type_name),
                    Value::optional(column.collation.as_deref(), |text| {
                        Value::text(memory, text)
                    }),
                    Value::optional(encoding.as_str(), |text| Value::text(memory, text)),
                    Value::optional(fill.as_deref(), |bytes| Value::bytes(memory, bytes)),
                ];
                // Release 0.1.0 has no more columns.
                if heap.relation.width() == row.len() {
                    return heap.insert(&row, transaction::writing_command());
                }
                let [a, b, c, d, e, f, g] = row;
                let dropped = column.dropped_name.as_deref();
                let dropped = Value::optional(dropped, |text| Value::text(memory, text));
                heap.insert(
                    &[a, b, c, d, e, f, g, dropped],
                    transaction::writing_command(),
                );
            });
        }
    }

    /// The tracked tables that pass `wanted`, oldest first. Only those that the caller has locked
    /// are sure to have the right columns.
    fn select(wanted: impl Fn(Oid) -> bool) -> Vec<Self> {
        let (mut tables, _held) = (Vec::new(), Snapshot::unless_any_is_held());
        scratch(|_| {
            Heap::open(c"tables", Lock::AccessShare)
                .relation
                .scan(&Snapshot::COMMITTED, |row| {
                    let relation = row.get(2).as_oid();
                    if wanted(relation) {
                        tables.push(Self {
                            id: row.get(1).as_integer() as TableId,
                            relation,
                            exact_only: row.get(3).is_true(),
                            first_rows: row.get(4).as_integer() as u64
                                ..row.get(5).as_integer() as u64,
                            key: Self::read_key(row),
                            columns: Vec::new(),
                            excluded: Vec::new(),
                            tracked_by: row.writer(),
                        });
                    }
                    true
                });
        });
        tables.sort_by_key(|table| table.id);
        tables
    }

    /// Whether this database has the extension, and tracks any table.
    pub fn exists() -> bool {
        let has_rows = |_| Heap::open(c"tables", Lock::AccessShare).relation.has_rows();
        catalog::internal_relation(c"tables").is_some_and(has_rows)
    }

    /// Every tracked table, without its columns.
    pub fn list() -> Vec<Self> {
        Self::select(|relation| relation != Oid::INVALID)
    }

    pub(super) fn is_left_out(id: TableId) -> bool {
        // The tables of release 0.1.0 have neither this index nor such a row.
        catalog::internal_relation(c"tables_by_id").is_some()
            && scratch(|_| {
                Heap::open(c"tables", Lock::AccessShare)
                    .cursor(&[1], &Snapshot::COMMITTED)
                    .first([Bound::Equal(id.into())], |row| row.get(2).as_oid())
            }) == Some(Oid::INVALID)
    }

    /// Those whose history a dump brought without them, or a migration has left behind.
    pub fn left_out() -> Vec<Self> {
        Self::select(|relation| relation == Oid::INVALID)
    }

    /// For one that is left out.
    pub fn was_dropped(&self) -> bool {
        self.first_rows.end == DROPPED
    }

    /// The caller holds a lock on the table or on one of its partitions.
    pub fn load(relation: Oid) -> Option<Self> {
        catalog::internal_relation(c"tables")?;
        let found = Self::select(|candidate| candidate == relation && relation != Oid::INVALID);
        found.into_iter().next_back().map(Self::with_columns)
    }

    /// For one that was listed, and has been locked since.
    pub fn with_columns(self) -> Self {
        let mut table = self;
        let (mut columns, _held) = (Vec::new(), Snapshot::unless_any_is_held());
        scratch(|_| {
            let mut cursor =
                Heap::open(c"columns", Lock::AccessShare).cursor(&[1], &Snapshot::COMMITTED);
            cursor.each([Bound::Equal(table.id.into())], |row| {
                columns.push(Column::read(row))
            });
        });
        columns.sort_by_key(|(position, _)| *position);
        // A parallel restore under release 0.1.0 could store each twice.
        columns.dedup();
        table.columns = columns.into_iter().map(|(_, column)| column).collect();
        table.excluded = exclusions::of(table.id);
        // A restore may have yet to bring the columns.
        table
            .excluded
            .retain(|column| *column < table.columns.len());
        table.mend_names();
        table
    }

    /// In a `SQL_ASCII` database, release 0.1.0 stored U+FFFD for the bytes of a name that are not UTF-8.
    fn mend_names(&mut self) {
        let names = self
            .columns
            .iter_mut()
            .filter_map(|column| column.name.as_mut());
        for name in names.filter(|name| name.contains(char::REPLACEMENT_CHARACTER)) {
            let mut attributes = Relation::open(self.relation, Lock::AlreadyHeld).attributes();
            attributes.retain(|attribute| text::lossy(&attribute.name) == *name);
            if let [only] = &attributes[..] {
                name.clone_from(&only.name);
            }
        }
    }

    pub fn name(&self) -> String {
        catalog::short_name(self.relation)
    }

    pub fn column_named(&self, name: &str) -> Option<usize> {
        self.columns
            .iter()
            .position(|column| column.name.as_deref() == Some(name))
    }

    pub fn exclude(&mut self, column: usize) {
        let replaced = |column: &usize| self.columns.get(column + 1)?.conversion.as_ref()?.replaces;
        self.excluded
            .extend(std::iter::successors(Some(column), replaced));
        self.excluded.sort_unstable();
        self.excluded.dedup();
    }

    pub fn excluded_names(&self) -> impl Iterator<Item = &str> {
        (self.excluded.iter()).filter_map(|column| self.columns[*column].name.as_deref())
    }

    /// Whether new records hold the column: it is neither dropped nor excluded.
    pub fn follows(&self, column: usize) -> bool {
        self.columns[column].name.is_some() && !self.excluded.contains(&column)
    }

    /// Whether older rows may have values that newer ones lack.
    pub fn has_dropped_columns(&self) -> bool {
        !self.excluded.is_empty() || self.columns.iter().any(|column| column.name.is_none())
    }

    /// A row without the values of dropped and excluded columns, as it would be recorded today.
    pub fn visible(&self, image: &Image) -> Image {
        if !self.has_dropped_columns() && !image.has_lost() {
            return image.clone();
        }
        let cells = image.cells().take(self.columns.len()).enumerate();
        let cells = cells.map(|(at, cell)| match cell {
            _ if !self.follows(at) => Cell::Absent,
            Cell::Absent if image.is_lost(at) => Cell::Null,
            _ => cell,
        });
        Image::derived(&[image], cells)
    }
}
