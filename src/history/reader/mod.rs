//! Look-ups in history, under one snapshot. The current transaction counts as the latest.

mod carry;
mod fetched;
mod headers;
mod live;
mod records;
mod rows;
mod slots;
mod writers;

use super::by_key::cache::Cache;
use super::directory::{Fingerprint, Search};
use super::inline_records::Locator;
use super::record::UNCOMMITTED;
use super::{Header, TableId, buffer, header, overflow};
use crate::pg::storage::heap::{Cursor, Heap};
use crate::pg::{Lock, Snapshot};
use fetched::Block;
pub use fetched::Record;
use rustc_hash::FxHashMap;
use std::cell::{OnceCell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;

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
    /// The numbers of each table without the column.
    ranges: OnceCell<Vec<(Range<u64>, TableId)>>,
}

impl Reader {
    pub fn new(snapshot: Snapshot) -> Self {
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
            ranges: OnceCell::new(),
            own_records,
            own_index,
            journal,
            transactions,
            snapshot,
        }
    }

    fn search(&self, fingerprint: Fingerprint, from: i64) -> Vec<i64> {
        self.search.borrow_mut().positions(fingerprint, from)
    }
}
