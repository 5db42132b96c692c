//! What readers must know of a slot that its records no longer tell: `upprov.carried_rows`.

use super::departure::Whereabouts;
use super::mark::Site;
use crate::history::bytes::{Input, check_format, corrupt, put_bytes, put_number};
use crate::history::{Image, TableId};
use crate::pg::backend::transaction;
use crate::pg::storage::heap::{Bound, Cursor, Heap};
use crate::pg::storage::tuple::{Place, Tuple};
use crate::pg::{Lock, Snapshot, Value, scratch};
use std::ffi::CStr;
use upprov_algebra::Anchor;

pub(in crate::history) const HEAP: &CStr = c"carried_rows";
const BLOCK: i16 = 1;
pub(in crate::history) const TABLE: i16 = 2;
const BODY: i16 = 3;
const FORMAT: u64 = 1;

/// How many entries are sorted at a time, and how many share a row.
const BATCH: usize = 1 << 16;
const PER_ROW: usize = 256;

#[derive(Clone, PartialEq)]
pub enum Carried {
    /// A row that is in the slot before its first record.
    Row {
        anchor: Anchor,
        site: Site,
        key: u64,
        /// In a partitioned table, if it has earlier records in another slot.
        whereabouts: Option<Whereabouts>,
    },
    /// A number with this home that no other row may get, and a slot where its row may be.
    Taken { row: u64, slot: u64 },
    /// The count for the next row that is not the first with its key.
    Count(u64),
    /// Another slot where a row is whose records here still give it its number.
    Return { row: u64, slot: u64 },
}

impl Carried {
    fn put(&self, out: &mut Vec<u8>) {
        let mut put = |numbers: &[u64]| numbers.iter().for_each(|own| put_number(out, *own));
        match *self {
            Self::Row {
                anchor,
                site,
                key,
                ref whereabouts,
            } => {
                let (kind, storage) = (whereabouts.as_ref().map_or(0, |_| 4), site.storage.into());
                put(&[kind, anchor.row, anchor.version, storage, site.place, key]);
                if let Some(Whereabouts { key, after }) = whereabouts {
                    put(&[after.0 as u64, after.1.into()]);
                    put_bytes(out, key.bytes());
                }
            }
            Self::Taken { row, slot } => put(&[1, row, slot]),
            Self::Count(count) => put(&[2, count]),
            Self::Return { row, slot } => put(&[3, row, slot]),
        }
    }

    fn read(input: &mut Input) -> Self {
        match input.number() {
            kind @ (0 | 4) => Self::Row {
                anchor: Anchor {
                    row: input.number(),
                    version: input.number(),
                },
                site: Site {
                    storage: input.number() as u32,
                    place: input.number(),
                },
                key: input.number(),
                whereabouts: (kind == 4).then(|| Whereabouts {
                    after: (input.number() as i64, input.number() as u32),
                    key: Image::new(input.bytes()),
                }),
            },
            1 => Self::Taken {
                row: input.number(),
                slot: input.number(),
            },
            2 => Self::Count(input.number()),
            3 => Self::Return {
                row: input.number(),
                slot: input.number(),
            },
            _ => corrupt(),
        }
    }
}

fn entries(row: &Tuple, all: &mut Vec<(u64, Carried)>) {
    let first = row.get(BLOCK).as_integer() as u64 * 256;
    scratch(|_| {
        row.get(BODY).with_bytes(|body| {
            let mut input = Input(body);
            check_format("a carried row", input.number(), FORMAT);
            while !input.0.is_empty() {
                all.push((first + input.number(), Carried::read(&mut input)));
            }
        })
    });
}

/// Shows `visit` each slot of the table that has an entry, and the row that holds it.
pub fn each(table: TableId, snapshot: &Snapshot, mut visit: impl FnMut(&[(u64, Carried)], Place)) {
    let heap = Heap::open(HEAP, Lock::AccessShare);
    heap.relation.scan(snapshot, |row| {
        if row.get(TABLE).as_integer() == i64::from(table) {
            let mut all = Vec::new();
            entries(row, &mut all);
            visit(&all, row.place());
        }
        true
    });
}

/// Finds entries by their slot, and keeps the last block.
pub struct Finder {
    /// `None` if there are no entries at all.
    cursor: Option<Cursor>,
    block: Option<u64>,
    entries: Vec<(u64, Carried)>,
}

impl Finder {
    pub fn new(snapshot: &Snapshot) -> Self {
        let heap = Heap::open(HEAP, Lock::AccessShare);
        Self {
            cursor: (heap.relation.blocks() > 0).then(|| heap.cursor(&[BLOCK], snapshot)),
            block: None,
            entries: Vec::new(),
        }
    }

    pub fn of(&mut self, slot: u64) -> impl Iterator<Item = Carried> {
        if let Some(cursor) = &mut self.cursor
            && self.block != Some(slot / 256)
        {
            (self.block, self.entries) = (None, Vec::new());
            let block = Bound::Equal((slot / 256) as i64);
            cursor.each([block], |row| entries(row, &mut self.entries));
            // The order of stored rows does not outlive a dump.
            self.entries.sort_by_key(|(slot, entry)| match entry {
                Carried::Row { anchor, .. } => (*slot, anchor.row, anchor.version),
                _ => (*slot, 0, 0),
            });
            self.entries.dedup();
            self.block = Some(slot / 256);
        }
        let own = &self.entries[self.entries.partition_point(|(own, _)| *own < slot)..];
        let own = own.iter().take_while(move |(own, _)| *own == slot);
        own.map(|(_, entry)| entry.clone())
    }
}

/// Stores entries, the last of them when it is finished. Some snapshot must be held.
pub struct Writer {
    table: TableId,
    waiting: Vec<(u64, Carried)>,
}

impl Writer {
    pub fn new(table: TableId) -> Self {
        Self {
            table,
            waiting: Vec::new(),
        }
    }

    pub fn add(&mut self, slot: u64, entry: Carried) {
        self.waiting.push((slot, entry));
        if self.waiting.len() == BATCH {
            self.finish();
        }
    }

    /// Also tells the row's home where it is.
    pub fn add_row(&mut self, slot: u64, anchor: Anchor, site: Site, key: u64) {
        let (row, home) = (anchor.row, crate::history::filing::home(anchor.row));
        self.add(
            slot,
            Carried::Row {
                anchor,
                site,
                key,
                whereabouts: None,
            },
        );
        if home != slot {
            self.add(home, Carried::Taken { row, slot });
        }
    }

    pub fn finish(&mut self) {
        let heap = Heap::open(HEAP, Lock::RowExclusive);
        self.waiting.sort_by_key(|(slot, _)| *slot);
        let blocks = self.waiting.chunk_by(|a, b| a.0 / 256 == b.0 / 256);
        for entries in blocks.flat_map(|block| block.chunks(PER_ROW)) {
            let mut body = Vec::new();
            put_number(&mut body, FORMAT);
            for (slot, entry) in entries {
                put_number(&mut body, slot % 256);
                entry.put(&mut body);
            }
            scratch(|memory| {
                let row = [
                    Value::integer((entries[0].0 / 256) as i64),
                    Value::integer(self.table),
                    Value::bytes(memory, &body),
                ];
                heap.insert(&row, transaction::writing_command())
            });
        }
        self.waiting.clear();
    }
}
