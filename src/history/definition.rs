//! The rows of `upprov.shapes`: what many records have in common, stored once.

use super::bytes::check_format;
use super::{TableId, clock, corrupt};
use crate::pg::backend::transaction;
use crate::pg::storage::heap::{Bound, Heap};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Lock, Memory, Snapshot, Value, scratch};
use rustc_hash::FxHashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use xxhash_rust::xxh3::xxh3_64;

const FORMAT: u8 = 2;

pub(super) const HEAP: &std::ffi::CStr = c"shapes";
const ID: i16 = 1;
pub(super) const TABLE: i16 = 2;
const DIGEST: i16 = 3;
const BYTES: i16 = 4;

const REMEMBERED: usize = 4000;

type Key = (TableId, Vec<u8>);

thread_local! {
    static KNOWN: RefCell<FxHashMap<Key, Rc<Stored>>> = RefCell::default();
}

#[derive(Clone, Copy)]
pub enum Kind {
    /// Format 1 has no other.
    Shape = 0,
    Flow = 1,
    Context = 2,
    Rerun = 3,
    Choices = 4,
}

pub trait Definition: Serialize + DeserializeOwned {
    const KIND: Kind;

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![FORMAT, Self::KIND as u8];
        serde_cbor::to_writer(&mut bytes, self).expect("a definition is plain data");
        bytes
    }

    /// `None` for a definition of another kind.
    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (kind, map) = match *bytes {
            [1, ..] => (Kind::Shape as u8, &bytes[1..]),
            [format, kind, ..] => {
                check_format("a statement shape", format.into(), FORMAT.into());
                (kind, &bytes[2..])
            }
            _ => corrupt(),
        };
        (kind == Self::KIND as u8)
            .then(|| serde_cbor::from_slice(map).unwrap_or_else(|_| corrupt()))
    }

    /// Those that are filed under `table`. They never change, so no snapshot is needed.
    fn all_of(table: TableId) -> Vec<(i64, Self)> {
        let mut all = Vec::new();
        let bounds = [Bound::Equal(table.into()), Bound::AtLeast(i64::MIN)];
        Heap::open(HEAP, Lock::AccessShare)
            .cursor(&[TABLE, DIGEST], &Snapshot::COMMITTED)
            .each(bounds, |row| {
                all.extend(read(row).map(|own| (row.get(ID).as_integer(), own)))
            });
        all
    }

    fn load(id: i64) -> Self {
        Self::find(id).unwrap_or_else(|| corrupt())
    }

    /// `None` if it is of another kind, or gone.
    fn find(id: i64) -> Option<Self> {
        Heap::open(HEAP, Lock::AccessShare)
            .cursor(&[ID], &Snapshot::COMMITTED)
            .first([Bound::Equal(id)], read)
            .flatten()
    }
}

fn read<D: Definition>(row: &Tuple) -> Option<D> {
    row.get(BYTES).with_bytes(D::from_bytes)
}

/// Every record has a definition that is filed under its table.
pub(super) fn exists_for(table: TableId) -> bool {
    let bounds = [Bound::Equal(table.into()), Bound::AtLeast(i64::MIN)];
    Heap::open(HEAP, Lock::AccessShare)
        .cursor(&[TABLE, DIGEST], &Snapshot::COMMITTED)
        .first(bounds, |_| ())
        .is_some()
}

/// Called when a relation may have changed, which is also how others learn that definitions are gone.
pub fn forget_numbers() {
    KNOWN.take();
}

/// The number of a definition, which is stored if need be.
pub fn id_of(table: TableId, definition: &impl Definition) -> i64 {
    let key = (table, definition.to_bytes());
    let stored = KNOWN.with_borrow_mut(|known| {
        if known.len() > REMEMBERED {
            known.clear();
        }
        Rc::clone(
            known
                .entry(key)
                .or_insert_with(|| Rc::new(Stored::new(table, definition))),
        )
    });
    stored.id()
}

/// A definition that this backend writes records of.
pub struct Stored {
    table: TableId,
    /// Known once the row that holds it has committed.
    id: Cell<Option<i64>>,
    pub bytes: Vec<u8>,
}

impl Stored {
    pub fn new(table: TableId, definition: &impl Definition) -> Self {
        Self {
            table,
            id: Cell::new(None),
            bytes: definition.to_bytes(),
        }
    }

    /// Stores it if need be. Two writers may each store it: neither waits for the other.
    #[inline]
    pub fn id(&self) -> i64 {
        self.id
            .get()
            .unwrap_or_else(|| scratch(|memory| self.store(memory)))
    }

    fn store(&self, memory: Memory) -> i64 {
        let _held_for_writing = Snapshot::active();
        let heap = Heap::open(HEAP, Lock::RowExclusive);
        let digest = xxh3_64(&self.bytes) as i64;
        let mut found = None;
        let bounds = [Bound::Equal(self.table.into()), Bound::Equal(digest)];
        heap.cursor(&[TABLE, DIGEST], &Snapshot::COMMITTED)
            .each(bounds, |row| {
                if row.get(BYTES).with_bytes(|stored| stored == self.bytes) {
                    found = Some(row.get(ID).as_integer());
                    if !transaction::is_current(row.writer()) {
                        self.id.set(found);
                    }
                }
            });
        found.unwrap_or_else(|| {
            let id = clock::next_serial();
            let row = [
                Value::integer(id),
                Value::integer(self.table),
                Value::integer(digest),
                Value::bytes(memory, &self.bytes),
            ];
            heap.insert(&row, transaction::writing_command());
            id
        })
    }
}
