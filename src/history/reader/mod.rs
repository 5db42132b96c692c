//! Look-ups in history, under one snapshot. The current transaction counts as the latest.

mod carry;
mod fetched;
mod headers;
mod live;
mod omitted;
mod records;
mod rows;
mod slots;
mod writers;

use super::by_key::cache::Cache;
use super::by_key::departure::Departure;
use super::directory::{Fingerprint, Search};
use super::inline_records::Locator;
use super::record::UNCOMMITTED;
use super::{Change, Header, Image, Order, Table, TableId, buffer, header, overflow};
use crate::pg::storage::heap::{Cursor, Heap};
use crate::pg::{Lock, Snapshot};
use fetched::Block;
pub use fetched::Record;
use rustc_hash::FxHashMap;
use std::cell::{OnceCell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

/// Finds what the tables hold now, where history leaves a value to them.
pub trait LiveRows {
    /// The number of the row's version under the reader's snapshot, and its values. `last` is the
    /// last version that history knows.
    fn find(&self, reader: &Reader, table: &Table, row: u64, last: &Image) -> Option<(u64, Image)>;
}

/// The histories of rows with omitted values, each with the position that it starts at.
#[derive(Default)]
struct Histories {
    by_row: FxHashMap<u64, (i64, Rc<[Change]>)>,
    bytes: usize,
}

pub struct Reader {
    pub snapshot: Snapshot,
    journal: Rc<Heap>,
    transactions: Rc<Heap>,
    by_key: RefCell<Cursor>,
    by_row: RefCell<Cursor>,
    by_position: RefCell<Cursor>,
    search: RefCell<Search>,
    own_headers: Vec<Header>,
    own_records: Vec<Record>,
    own_index: BTreeSet<(Locator, usize)>,
    positions: RefCell<FxHashMap<i64, i64>>,
    block: RefCell<Block>,
    slots: RefCell<Cache>,
    find_departures: fn(&Self, &Table) -> Vec<Departure>,
    departures: RefCell<FxHashMap<TableId, Rc<[Departure]>>>,
    /// The numbers of each table without the column.
    ranges: OnceCell<Vec<(Range<u64>, TableId)>>,
    live_rows: Option<Box<dyn LiveRows>>,
    histories: RefCell<Histories>,
    /// The statements that turned each table's triggers off, in order.
    gaps: RefCell<FxHashMap<TableId, Rc<[Order]>>>,
}

impl Reader {
    /// To this one, a row of a table without the column never leaves with its partition.
    pub fn new(snapshot: Snapshot) -> Self {
        Self::with_departures(snapshot, |_, _| Vec::new())
    }

    /// `find_departures` gives a table's, in order. Their bounds cannot be evaluated here.
    pub fn with_departures(
        snapshot: Snapshot,
        find_departures: fn(&Self, &Table) -> Vec<Departure>,
    ) -> Self {
        let journal = Heap::open(overflow::HEAP, Lock::AccessShare);
        let transactions = Heap::open(header::HEAP, Lock::AccessShare);
        let (mut own_records, mut own_index) = (Vec::new(), BTreeSet::new());
        buffer::each_record(&snapshot, |part, draft| {
            let at = own_records.len();
            own_index.extend(draft.keys.locators().map(|locator| (locator, at)));
            own_records.push(Record::new(part, UNCOMMITTED, draft));
        });
        let by = |column| journal.cursor(&[column, overflow::POSITION], &snapshot);
        Self {
            by_key: by(overflow::KEY).into(),
            by_row: by(overflow::ROW_KEY).into(),
            by_position: transactions.cursor(&[header::POSITION], &snapshot).into(),
            search: Search::new(&transactions, &snapshot).into(),
            own_headers: buffer::headers(),
            positions: RefCell::default(),
            block: RefCell::default(),
            slots: RefCell::default(),
            find_departures,
            departures: RefCell::default(),
            ranges: OnceCell::new(),
            live_rows: None,
            histories: RefCell::default(),
            gaps: RefCell::default(),
            own_records,
            own_index,
            journal,
            transactions,
            snapshot,
        }
    }

    /// Without those, a value that only the table holds counts as lost.
    pub fn with_live_rows(self, live_rows: impl LiveRows + 'static) -> Self {
        Self {
            live_rows: Some(Box::new(live_rows)),
            ..self
        }
    }

    fn search(&self, fingerprint: Fingerprint, from: i64) -> Vec<i64> {
        self.search.borrow_mut().positions(fingerprint, from)
    }
}
