//! The rows of `upprov.directory`: the chunks of entries that make up each bucket.

use super::{Entry, Fingerprint};
use crate::history::BEGINNING;
use crate::history::bytes::{Input, check_format, put_number};
use crate::pg::backend::transaction;
use crate::pg::storage::heap::{Bound, Cursor, Heap};
use crate::pg::storage::tuple::{Place, Tuple};
use crate::pg::{Snapshot, Value, scratch};
use std::borrow::Cow;
use std::rc::Rc;

const FORMAT: u64 = 1;

pub const HEAP: &std::ffi::CStr = c"directory";
const BUCKET: i16 = 1;
const THROUGH: i16 = 2;
const HELD: i16 = 3;
const ENTRIES: i16 = 4;

const DIGIT_BITS: u32 = 4;
pub const CHILDREN: usize = 1 << DIGIT_BITS;

/// A one, and then the leading digits of the fingerprints that it holds.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Bucket(i64);

impl Bucket {
    /// Outside the tree: readings of the wall clock.
    pub const READINGS: Self = Self(-1);
    /// Outside the tree: the entries of transactions that a flush may have overtaken.
    pub const LATE: Self = Self(0);
    /// Passes on its entries at once, so it holds only the mark of the last flush.
    pub const ROOT: Self = Self(1);

    fn bits(self) -> u32 {
        self.0.ilog2()
    }

    pub fn is_leaf(self) -> bool {
        self.bits() == u32::BITS
    }

    /// Which of its children a fingerprint belongs in.
    pub fn digit(self, fingerprint: Fingerprint) -> usize {
        (fingerprint.0 << self.bits() >> (u32::BITS - DIGIT_BITS)) as usize
    }

    pub fn child(self, digit: usize) -> Self {
        Self(self.0 << DIGIT_BITS | digit as i64)
    }
}

/// What one flush added to a bucket. Without entries, it marks that the bucket was emptied.
pub struct Chunk<'a> {
    pub bucket: Bucket,
    /// That flush covered the transactions up to this position.
    pub through: i64,
    /// How many entries the bucket held with it.
    pub held: usize,
    bytes: Option<Cow<'a, [u8]>>,
}

impl Chunk<'_> {
    pub fn new(bucket: Bucket, through: i64, held: usize, entries: &mut [Entry]) -> Self {
        entries.sort_by_key(|entry| entry.position);
        let mut bytes = Vec::with_capacity(8 * entries.len() + 8);
        put_number(&mut bytes, FORMAT);
        put_number(&mut bytes, entries.len() as u64);
        for entry in entries.iter().rev() {
            bytes.extend(entry.fingerprint.0.to_le_bytes());
        }
        let mut later = through;
        for entry in entries.iter().rev() {
            put_number(&mut bytes, (later - entry.position) as u64);
            later = entry.position;
        }
        Self {
            held,
            bytes: Some(bytes.into()),
            ..Self::mark(bucket, through)
        }
    }

    pub fn mark(bucket: Bucket, through: i64) -> Self {
        Self {
            bucket,
            through,
            held: 0,
            bytes: None,
        }
    }

    pub fn lend<R>(row: &Tuple, read: impl FnOnce(&Chunk) -> R) -> R {
        let chunk = |bytes: Option<&[u8]>| {
            read(&Chunk {
                bucket: Bucket(row.get(BUCKET).as_integer()),
                through: row.get(THROUGH).as_integer(),
                held: row.get(HELD).as_integer() as usize,
                bytes: bytes.map(Cow::Borrowed),
            })
        };
        match row.get(ENTRIES).present() {
            Some(entries) => entries.with_bytes(|bytes| chunk(Some(bytes))),
            None => chunk(None),
        }
    }

    pub fn read(row: &Tuple) -> Chunk<'static> {
        Self::lend(row, |chunk| chunk.copied())
    }

    pub fn copied(&self) -> Chunk<'static> {
        Chunk {
            bytes: self.bytes.as_deref().map(|bytes| bytes.to_vec().into()),
            ..*self
        }
    }

    pub fn store(&self, directory: &Heap) {
        scratch(|memory| {
            let row = [
                Value::integer(self.bucket.0),
                Value::integer(self.through),
                Value::integer(self.held as i64),
                Value::optional(self.bytes.as_deref(), |bytes| Value::bytes(memory, bytes)),
            ];
            directory.insert(&row, transaction::writing_command());
        });
    }

    pub fn is_mark(&self) -> bool {
        self.bytes.is_none()
    }

    pub fn size(&self) -> usize {
        size_of::<Self>() + self.bytes.as_ref().map_or(0, |bytes| bytes.len())
    }

    /// The fingerprints, latest first, and the steps between their positions.
    fn parts(&self) -> (&[[u8; 4]], Input<'_>) {
        let Some(bytes) = &self.bytes else {
            return (&[], Input(&[]));
        };
        let mut input = Input(bytes);
        check_format("a directory record", input.number(), FORMAT);
        let length = (input.number() as usize).saturating_mul(4);
        (input.take(length).as_chunks().0, input)
    }

    /// Latest first.
    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let ((fingerprints, mut steps), mut position) = (self.parts(), self.through);
        fingerprints.iter().map(move |fingerprint| {
            position = position.wrapping_sub(steps.number() as i64);
            Entry {
                fingerprint: Fingerprint(u32::from_le_bytes(*fingerprint)),
                position,
            }
        })
    }

    /// Much quicker than reading the entries: without an early exit, the loop is vectorized.
    pub fn has(&self, Fingerprint(wanted): Fingerprint) -> bool {
        let fingerprints = self.parts().0.iter();
        fingerprints.fold(false, |has, own| has | (u32::from_le_bytes(*own) == wanted))
    }
}

/// Reads buckets under one snapshot.
pub struct Buckets(Cursor);

impl Buckets {
    pub fn open(directory: &Rc<Heap>, snapshot: &Snapshot) -> Self {
        Self(directory.cursor(&[BUCKET, THROUGH], snapshot))
    }

    /// Shows `visit` the chunks of `bucket` as of the flush `through`, latest first, while it asks
    /// for more. They end with its mark, if it has one: only deleted rows lie beyond.
    pub fn each_chunk(
        &mut self,
        bucket: Bucket,
        through: i64,
        mut visit: impl FnMut(&Chunk, Place) -> bool,
    ) {
        let bounds = [Bound::Equal(bucket.0), Bound::AtMost(through)];
        self.0.backwards_while(bounds, |row| {
            Chunk::lend(row, |chunk| visit(chunk, row.place()) && !chunk.is_mark())
        });
    }

    pub fn first_from(&mut self, bucket: Bucket, through: i64) -> Option<Chunk<'static>> {
        self.0.first(
            [Bound::Equal(bucket.0), Bound::AtLeast(through)],
            Chunk::read,
        )
    }

    pub fn held(&mut self, bucket: Bucket) -> usize {
        let held = self.latest(bucket, |row| row.get(HELD).as_integer());
        held.unwrap_or(0) as usize
    }

    /// In this release it is a mark. A later one that changes a format puts its version there.
    pub fn root(&mut self) -> Option<Chunk<'static>> {
        self.latest(Bucket::ROOT, Chunk::read)
    }

    /// The position after which the pending list begins.
    pub fn flushed_through(&mut self) -> i64 {
        self.root().map_or(BEGINNING, |root| {
            let _checks_format = root.parts();
            root.through
        })
    }

    fn latest<T>(&mut self, bucket: Bucket, read: fn(&Tuple) -> T) -> Option<T> {
        self.0
            .last([Bound::Equal(bucket.0), Bound::AtMost(i64::MAX)], read)
    }
}
