//! Look-ups in the directory and its tail, under one snapshot.

use super::bucket::{self, Bucket, Buckets, Chunk};
use super::{Entry, Fingerprint};
use crate::journal::header;
use crate::pg::heap::{Bound, Cursor, Heap};
use crate::pg::{Lock, Snapshot};
use rustc_hash::FxHashMap;
use std::rc::Rc;

const CACHE_BYTES: usize = 16 << 20;

pub struct Search {
    buckets: Buckets,
    /// Later chunks are those that this transaction pruned, with a newer snapshot.
    filed_through: i64,
    /// The transactions of the tail, until the first look-up reads them.
    tail: Option<Cursor>,
    /// The entries of the tail and of late transactions, sorted.
    unfiled: Vec<Entry>,
    cache: FxHashMap<Bucket, Vec<Chunk>>,
    cached_bytes: usize,
}

impl Search {
    pub fn new(transactions: &Rc<Heap>, snapshot: &Snapshot) -> Self {
        let mut buckets = Buckets::open(&Heap::open(bucket::HEAP, Lock::AccessShare), snapshot);
        Self {
            filed_through: buckets.filed_through(),
            buckets,
            tail: Some(transactions.cursor(&[header::POSITION], snapshot)),
            unfiled: Vec::new(),
            cache: FxHashMap::default(),
            cached_bytes: 0,
        }
    }

    fn read_unfiled(&mut self, mut tail: Cursor) {
        let (unfiled, through) = (&mut self.unfiled, self.filed_through);
        tail.each([Bound::AtLeast(through + 1)], |row| {
            Entry::extend_from_header(unfiled, row)
        });
        self.buckets.each_chunk(Bucket::LATE, through, |chunk, _| {
            unfiled.extend(chunk.entries());
            true
        });
        unfiled.sort_unstable();
    }

    /// The positions from `from` on that may have `fingerprint`, in order.
    pub fn positions(&mut self, fingerprint: Fingerprint, from: i64) -> Vec<i64> {
        if let Some(tail) = self.tail.take() {
            self.read_unfiled(tail);
        }
        let first = Entry {
            fingerprint,
            position: from,
        };
        let unfiled = &self.unfiled[self.unfiled.partition_point(|entry| *entry < first)..];
        let mut positions: Vec<i64> = unfiled
            .iter()
            .take_while(|entry| entry.fingerprint == fingerprint)
            .map(|entry| entry.position)
            .collect();

        // What lies below a bucket is older than its mark.
        let (mut bucket, mut is_more_below) = (Bucket::ROOT, self.filed_through >= from);
        while std::mem::take(&mut is_more_below) {
            bucket = bucket.child(bucket.digit(fingerprint));
            self.each_chunk(bucket, from, |chunk| {
                is_more_below = chunk.is_mark();
                if chunk.has(fingerprint) {
                    let own = |entry: &Entry| entry.fingerprint == fingerprint;
                    positions.extend(chunk.entries().filter(own).map(|entry| entry.position));
                }
            });
        }
        positions.retain(|position| *position >= from);
        positions.sort_unstable();
        positions.dedup();
        positions
    }

    /// Shows `visit` the chunks of `bucket` that reach `from`, latest first.
    fn each_chunk(&mut self, bucket: Bucket, from: i64, mut visit: impl FnMut(&Chunk)) {
        let mut offer = |chunk: &Chunk| (chunk.through >= from).then(|| visit(chunk)).is_some();
        let through = self.filed_through;
        // A leaf is never emptied, so it can be of any size.
        if bucket.is_leaf() {
            return self
                .buckets
                .each_chunk(bucket, through, |chunk, _| offer(&chunk));
        }
        if self.cached_bytes > CACHE_BYTES {
            self.cache.clear();
            self.cached_bytes = 0;
        }
        let chunks = self.cache.entry(bucket).or_insert_with(|| {
            let mut chunks = Vec::new();
            self.buckets.each_chunk(bucket, through, |chunk, _| {
                self.cached_bytes += chunk.size();
                chunks.push(chunk);
                true
            });
            chunks
        });
        chunks.iter().all(offer);
    }
}
