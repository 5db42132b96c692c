//! What transactions really did to rows.

use super::snapshot::HistorySnapshot;
use crate::history::definition::Definition;
use crate::history::reader::Record;
use crate::history::{Cell, Header, Image, Shape, StatementKind, TableId, image};
use crate::pg::storage::rows::Spool;
use crate::pg::storage::spi::Query;
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Lock, Oid, Relation, Value, scratch};
use crate::table::TrackedTable;
use crate::table::tracked::Field;
use pgrx::pg_sys::{BYTEAOID, INT8OID};
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// What one statement did to one row.
pub struct Changed {
    pub transaction: i64,
    pub statement: u32,
    pub table: TableId,
    row: i64,
    version: i64,
    /// How many columns the table had.
    pub width: usize,
    pub old: Option<Image>,
    pub new: Option<Image>,
}

const NUMBERS: [&str; 7] = ["at", "tx", "statement", "rel", "id", "version", "width"];
const IN_ORDER: &str = "SELECT tx, statement, rel, id, version, width, images FROM changes
                        ORDER BY at, statement, rel, id, version, is_insertion";

impl Changed {
    fn read(row: &Tuple) -> Self {
        let number = |at| row.get(at).as_integer();
        let [old, new] = row.get(7).with_bytes(|bytes| {
            [0, 1].map(|at| match image::cell(bytes, at) {
                Cell::Bytes(bytes) => Some(Image::new(bytes)),
                Cell::Null | Cell::Absent => None,
            })
        });
        Self {
            transaction: number(1),
            statement: number(2) as u32,
            table: number(3) as TableId,
            row: number(4),
            version: number(5),
            width: number(6) as usize,
            old,
            new,
        }
    }

    /// A row that moves to another partition or slot is deleted and inserted, under one version.
    fn goes_on_as(&self, next: &Self) -> bool {
        let name = |it: &Self| (it.transaction, it.statement, it.row, it.version);
        name(self) == name(next) && self.new.is_none() && next.old.is_none()
    }
}

/// Whether an update's entry needs a value that did not change: for its key, or for a virtual column.
fn is_shown(tracked: &TrackedTable, column: usize) -> bool {
    let key = Relation::open(tracked.relation, Lock::AlreadyHeld).primary_key();
    let key = key.filter(|key| tracked.records_all(key));
    let is_in_key = |own: &Field| key.is_none_or(|key| key.contains(&own.attribute.number));
    tracked.fields[column].as_ref().is_some_and(is_in_key)
        || tracked
            .live_fields()
            .any(|(_, own)| own.attribute.is_virtual)
}

/// The changes in the tables that the caller may read. They can outgrow memory.
pub struct Changes<'a> {
    past: &'a HistorySnapshot,
    spool: Spool,
    tables: FxHashMap<TableId, Option<Rc<TrackedTable>>>,
    is_undo: FxHashMap<i64, bool>,
}

impl<'a> Changes<'a> {
    pub fn new(past: &'a HistorySnapshot) -> Self {
        let numbers = NUMBERS.into_iter().chain(["is_insertion"]);
        let columns = numbers.map(|name| (name, INT8OID, Oid::INVALID));
        let columns: Vec<_> = columns
            .chain([("images", BYTEAOID, Oid::INVALID)])
            .collect();
        Self {
            past,
            spool: Spool::new(&columns),
            tables: FxHashMap::default(),
            is_undo: FxHashMap::default(),
        }
    }

    /// Adds those of a part, or of only one statement. Returns whether it has any such statement.
    pub fn add(&mut self, header: &Header, only: Option<u32>) -> bool {
        let (past, mut is_found) = (self.past, false);
        past.reader.each_record_of(header, |record| {
            let (body, id) = (record.body(), record.table);
            if body.is_note() || only.is_some_and(|only| only != body.statement) {
                return;
            }
            let open = || past.may_read(id).then(|| past.tracked(id));
            if let Some(tracked) = self.tables.entry(id).or_insert_with(open).clone() {
                is_found = true;
                self.add_record(&tracked, record);
            }
        });
        is_found
    }

    fn add_record(&mut self, tracked: &TrackedTable, record: &Record) {
        let (body, table) = (record.body(), &tracked.table);
        let load = || Shape::load(body.shape).command == StatementKind::Undo;
        let is_undo = *self.is_undo.entry(body.shape).or_insert_with(load);
        for change in self.past.reader.changes(table, record) {
            let (old, new) = match change
                .omitted()
                .any(|(column, _)| is_shown(tracked, column))
            {
                true => self.past.reader.images(table, &change, record.position),
                false => change.images(table),
            };
            // An undo also writes the rows of which only `prov` is out of date.
            if is_undo && old == new {
                continue;
            }
            let cells = [&old, &new].map(|it| it.as_ref().map(Image::bytes));
            let images = Image::from_cells(cells.map(|it| it.map_or(Cell::Null, Cell::Bytes)));
            let numbers = [
                record.position,
                record.part.transaction,
                body.statement.into(),
                table.id.into(),
                change.row as i64,
                change.version as i64,
                change.width() as i64,
                old.is_none().into(),
            ];
            scratch(|memory| {
                let mut values = numbers.map(Value::integer).to_vec();
                values.push(Value::bytes(memory, images.bytes()));
                self.spool.push(&values);
            });
        }
    }

    pub fn tables(&self) -> impl Iterator<Item = &Rc<TrackedTable>> {
        self.tables.values().flatten()
    }

    /// In the order of their statements.
    pub fn each(&self, mut visit: impl FnMut(Changed)) {
        let mut held: Option<Changed> = None;
        Query::new(IN_ORDER)
            .table("changes", &self.spool)
            .each(|row| {
                let next = Changed::read(row);
                match held.as_mut().filter(|own| own.goes_on_as(&next)) {
                    Some(own) => own.new = next.new,
                    None => held.replace(next).into_iter().for_each(&mut visit),
                }
                true
            });
        held.into_iter().for_each(visit);
    }
}
