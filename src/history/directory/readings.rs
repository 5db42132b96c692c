//! What the wall clock read when it was behind the position that was given.
//!
//! Each reading is a mark in a bucket of its own, with the position as `through` and the time as `held`.

use super::bucket::{self, Bucket, Buckets, Chunk};
use crate::pg::storage::heap::Heap;
use crate::pg::{Lock, Snapshot};

#[cold]
pub fn store(position: i64, time: i64) {
    let mut reading = Chunk::mark(Bucket::READINGS, position);
    reading.held = time as usize;
    reading.store(&Heap::open(bucket::HEAP, Lock::RowExclusive));
}

pub struct Readings(Buckets);

impl Readings {
    pub fn open(snapshot: &Snapshot) -> Self {
        let directory = Heap::open(bucket::HEAP, Lock::AccessShare);
        Self(Buckets::open(&directory, snapshot))
    }

    pub fn at(&mut self, position: i64) -> Option<i64> {
        let reading = self.0.first_from(Bucket::READINGS, position)?;
        (reading.through == position).then_some(reading.held as i64)
    }

    pub fn first_from(&mut self, position: i64) -> Option<i64> {
        Some(self.0.first_from(Bucket::READINGS, position)?.held as i64)
    }
}
