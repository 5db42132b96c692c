//! The records that a header holds itself, so that most transactions commit with a single row.

use super::TableId;
use super::bytes::{Input, check_format, put_bytes, put_number};

const FORMAT: u64 = 1;

/// Keeps the locators in their page. A flush reads them in rows that may be rolled back meanwhile,
/// and a value out of line could vanish under it.
const MOST_LOCATORS: usize = 400;
/// Reading one record fetches them all.
const MOST_BYTES: usize = 32 << 10;
/// A larger record is worth compressing, which the journal does.
const LARGEST_RECORD: usize = 2000;

/// Something that a record is found by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Locator {
    Row(i64),
    Key(i64),
}

/// All that a record is found by.
#[derive(Clone, Copy)]
pub(super) struct Keys {
    pub key: Option<i64>,
    pub row_key: Option<i64>,
}

impl Keys {
    pub fn locators(self) -> impl Iterator<Item = Locator> {
        let row = self.row_key.map(Locator::Row);
        self.key.map(Locator::Key).into_iter().chain(row)
    }

    fn put(self, out: &mut Vec<u8>) {
        // No row key is zero.
        let row_key = self.row_key.unwrap_or(0);
        let zigzag = ((row_key << 1) ^ (row_key >> 63)) as u64;
        put_number(out, zigzag << 1 | u64::from(self.key.is_some()));
        if let Some(key) = self.key {
            out.extend(key.to_le_bytes());
        }
    }

    fn read(input: &mut Input) -> Self {
        let tagged = input.number();
        let zigzag = tagged >> 1;
        Self {
            key: (tagged & 1 == 1).then(|| i64::from_le_bytes(input.array())),
            row_key: (zigzag != 0).then_some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64)),
        }
    }
}

/// The keys of each inline record.
pub(super) fn keys(locators: &[u8]) -> impl Iterator<Item = Keys> {
    let mut input = Input(locators);
    check_format("a transaction record", input.number(), FORMAT);
    std::iter::from_fn(move || (!input.0.is_empty()).then(|| Keys::read(&mut input)))
}

pub(super) fn records<'a>(
    locators: &[u8],
    records: &'a [u8],
) -> impl Iterator<Item = RawRecord<'a>> {
    let mut input = Input(records);
    keys(locators).map(move |keys| RawRecord {
        keys,
        table: input.number() as TableId,
        body: input.bytes(),
    })
}

#[derive(Clone, Debug)]
pub(super) struct InlineRecords {
    pub locators: Vec<u8>,
    pub records: Vec<u8>,
    added_locators: usize,
}

impl InlineRecords {
    pub fn new() -> Self {
        let mut locators = Vec::with_capacity(64);
        put_number(&mut locators, FORMAT);
        Self::stored(locators, Vec::with_capacity(512))
    }

    pub fn stored(locators: Vec<u8>, records: Vec<u8>) -> Self {
        Self {
            locators,
            records,
            added_locators: 0,
        }
    }

    /// Of the records added since it was made.
    pub fn locator_count(&self) -> usize {
        self.added_locators
    }

    pub fn has_room_for(&self, record: &RawRecord) -> bool {
        self.added_locators < MOST_LOCATORS
            && record.body.len() <= LARGEST_RECORD
            && self.records.len() < MOST_BYTES
    }

    pub fn add(&mut self, record: &RawRecord) {
        record.keys.put(&mut self.locators);
        put_number(&mut self.records, record.table as u64);
        put_bytes(&mut self.records, record.body);
        self.added_locators += record.keys.locators().count().max(1);
    }

    pub fn iter(&self) -> impl Iterator<Item = RawRecord<'_>> {
        records(&self.locators, &self.records)
    }

    /// What is left without the records of the `unwanted` tables, if it has any.
    pub fn without(&self, unwanted: &dyn Fn(TableId) -> bool) -> Option<Self> {
        self.iter().any(|record| unwanted(record.table)).then(|| {
            let mut rest = Self::new();
            for record in self.iter().filter(|record| !unwanted(record.table)) {
                rest.add(&record);
            }
            rest
        })
    }
}

/// A record as bytes, and what it is found by.
pub(super) struct RawRecord<'a> {
    pub table: TableId,
    pub keys: Keys,
    pub body: &'a [u8],
}
