//! Look-ups in history, under one snapshot. The current transaction counts as the latest.

mod rows;

use crate::journal::header::{self, Header, Locator};
use crate::journal::record::{Body, UNCOMMITTED};
use crate::journal::{Order, Part, Shape, TableId, pending, shape};
use crate::pg::heap::{Bound, Cursor, Heap};
use crate::pg::tuple::{Place, Tuple};
use crate::pg::{Lock, Snapshot, Value};
use rows::Block;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

pub(super) const HEAP: &std::ffi::CStr = c"journal";
const POSITION: i16 = 1;
const KEY: i16 = 2;
const ROW_KEY: i16 = 3;
const EARLY: i16 = 4;
pub(super) const TABLE: i16 = 5;
const BODY: i16 = 6;

const CACHED_POSITIONS: usize = 10_000;

#[derive(Clone)]
pub struct Record {
    pub table: TableId,
    pub position: i64,
    body: Rc<[u8]>,
}

impl Record {
    pub fn body(&self) -> Body<'_> {
        Body::read(&self.body)
    }

    pub fn order(&self) -> Order {
        Order {
            position: self.position,
            statement: self.body().statement,
        }
    }

    pub fn size(&self) -> usize {
        size_of::<Self>() + self.body.len()
    }
}

pub struct Reader {
    pub snapshot: Snapshot,
    journal: Rc<Heap>,
    transactions: Rc<Heap>,
    by_key: RefCell<Cursor>,
    by_row: RefCell<Cursor>,
    by_id: RefCell<Cursor>,
    own_headers: Vec<Header>,
    own_records: Vec<Record>,
    own_index: std::collections::BTreeSet<(Locator, usize)>,
    positions: RefCell<FxHashMap<i64, i64>>,
    block: RefCell<Block>,
}

impl Reader {
    pub fn new(snapshot: Snapshot) -> Self {
        let journal = Heap::open(HEAP, Lock::AccessShare);
        let transactions = Heap::open(header::HEAP, Lock::AccessShare);
        let (mut own_records, mut own_index) = (Vec::new(), std::collections::BTreeSet::new());
        pending::each_record(&snapshot, |table, draft| {
            let locators = draft
                .key
                .map(Locator::Key)
                .into_iter()
                .chain(draft.row_key.map(Locator::Row));
            own_index.extend(locators.map(|locator| (locator, own_records.len())));
            own_records.push(Record {
                table,
                position: UNCOMMITTED,
                body: draft.body.into(),
            });
        });
        Self {
            by_key: journal.cursor(&[KEY, POSITION], &snapshot).into(),
            by_row: journal.cursor(&[ROW_KEY, POSITION], &snapshot).into(),
            by_id: transactions.cursor(&[header::ID], &snapshot).into(),
            own_headers: pending::headers(),
            positions: RefCell::default(),
            block: RefCell::default(),
            own_records,
            own_index,
            journal,
            transactions,
            snapshot,
        }
    }

    pub fn transaction(&self, id: i64) -> Vec<Header> {
        let mut headers: Vec<Header> = self
            .own_headers
            .iter()
            .filter(|own| own.part.transaction == id)
            .cloned()
            .collect();
        self.by_id
            .borrow_mut()
            .each([Bound::Equal(id)], |row| headers.push(Header::read(row)));
        headers
    }

    pub fn header(&self, part: Part) -> Option<Header> {
        self.transaction(part.transaction)
            .into_iter()
            .find(|header| header.part == part)
    }

    pub fn variable(&self, part: Part) -> upprov_algebra::Var {
        self.header(part)
            .map_or(upprov_algebra::Var::Tx(part.transaction as u64), |header| {
                header.variable()
            })
    }

    pub fn name(&self, part: Part) -> String {
        self.variable(part).name()
    }

    pub fn labelled(&self, label: &str) -> Vec<Header> {
        let mut headers: Vec<Header> = self
            .own_headers
            .iter()
            .filter(|own| own.origin.label.as_deref() == Some(label))
            .cloned()
            .collect();
        let bounds = [Bound::EqualText(Value::text(label))];
        self.transactions
            .cursor(&[header::LABEL], &self.snapshot)
            .each(bounds, |row| headers.push(Header::read(row)));
        headers
    }

    /// Shows `visit` every header from position `from` on, in no order.
    pub fn each_header(&self, from: i64, mut visit: impl FnMut(&Header)) {
        self.own_headers.iter().for_each(&mut visit);
        self.transactions.relation.scan(&self.snapshot, |row| {
            if row.get(header::POSITION).as_integer() >= from {
                visit(&Header::read(row));
            }
            true
        });
    }

    fn record(&self, row: &Tuple) -> Record {
        let position = row
            .get(EARLY)
            .present()
            .map_or(row.get(POSITION).as_integer(), |id| {
                self.position_of(id.as_integer())
            });
        Record {
            table: row.get(TABLE).as_integer() as TableId,
            position,
            body: row.get(BODY).with_bytes(|body| body.into()),
        }
    }

    fn position_of(&self, transaction: i64) -> i64 {
        let mut positions = self.positions.borrow_mut();
        if positions.len() > CACHED_POSITIONS {
            positions.clear();
        }
        *positions.entry(transaction).or_insert_with(|| {
            self.transaction(transaction)
                .first()
                .map_or(UNCOMMITTED, |header| header.position)
        })
    }

    /// The records under one index entry, from position `from` on.
    fn located(&self, locator: Locator, from: i64) -> Vec<Record> {
        let (cursor, key) = match locator {
            Locator::Key(key) => (&self.by_key, key),
            Locator::Row(key) => (&self.by_row, key),
        };
        let mut records = Vec::new();
        cursor
            .borrow_mut()
            .each([Bound::Equal(key), Bound::AtLeast(from)], |row| {
                records.push(self.record(row))
            });
        records.retain(|record| record.position >= from);
        records.extend(
            self.own_index
                .range((locator, 0)..(locator, usize::MAX))
                .map(|(_, at)| self.own_records[*at].clone()),
        );
        records
    }

    /// The statements, or notes of reads, that have `key`, in order.
    pub fn with_key(&self, key: i64, from: i64) -> Vec<Record> {
        let mut records = self.located(Locator::Key(key), from);
        records.sort_by_cached_key(Record::order);
        records
    }

    /// Shows `visit` every record of one part, in no order. It must not look up others.
    pub fn each_record_of(&self, header: &Header, mut visit: impl FnMut(&Record)) {
        let mut offer = |record: &Record| {
            if record.body().part == header.part {
                visit(record);
            }
        };
        for locator in header::read_locators(&header.locators) {
            let (cursor, key, by_row) = match locator {
                Locator::Key(key) => (&self.by_key, key, false),
                Locator::Row(key) => (&self.by_row, key, true),
            };
            cursor
                .borrow_mut()
                .each([Bound::Equal(key), Bound::Equal(header.position)], |row| {
                    if by_row == row.get(ROW_KEY).present().is_some() {
                        offer(&self.record(row));
                    }
                });
        }
        let mut early = self.journal.cursor(&[EARLY], &self.snapshot);
        early.each([Bound::Equal(header.part.transaction)], |row| {
            offer(&self.record(row))
        });
        self.own_records.iter().for_each(offer);
    }

    /// Shows `visit` every record of `table`, and where it is stored if it is, in no order.
    pub fn each_record(&self, table: TableId, mut visit: impl FnMut(&Record, Option<Place>)) {
        self.own_records
            .iter()
            .filter(|record| record.table == table)
            .for_each(|record| visit(record, None));
        self.journal.relation.scan(&self.snapshot, |row| {
            if row.get(TABLE).as_integer() == i64::from(table) {
                visit(&self.record(row), Some(row.place()));
            }
            true
        });
    }

    /// Every shape of `table`. They never change, so no snapshot is needed.
    pub fn shapes(table: TableId) -> Vec<(i64, Shape)> {
        let mut shapes = Vec::new();
        let mut cursor = Heap::open(shape::HEAP, Lock::AccessShare)
            .cursor(&[shape::TABLE, shape::DIGEST], &Snapshot::COMMITTED);
        cursor.each(
            [Bound::Equal(table.into()), Bound::AtLeast(i64::MIN)],
            |row| shapes.push(Shape::read(row)),
        );
        shapes
    }

    pub fn shape(id: i64) -> Shape {
        let mut found = None;
        let mut cursor =
            Heap::open(shape::HEAP, Lock::AccessShare).cursor(&[shape::ID], &Snapshot::COMMITTED);
        cursor.each([Bound::Equal(id)], |row| found = Some(Shape::read(row).1));
        found.unwrap_or_else(|| crate::journal::corrupt())
    }
}
