//! Look-ups in the directory and its pending list, under one snapshot.

use super::bucket::{self, Bucket, Buckets, Chunk};
use super::{Entry, Fingerprint};
use crate::history::header;
use crate::pg::backend::snapshot::Moment;
use crate::pg::storage::heap::{Bound, Heap};
use crate::pg::{Lock, Snapshot};
use rustc_hash::FxHashMap;
use std::cell::Cell;
use std::rc::Rc;

const CACHE_BYTES: usize = 16 << 20;
/// A small what-if reads most buckets just once, and copying one costs as much as several reads.
const VISITS_BEFORE_COPYING: u8 = 3;

/// The entries of the pending list and of late transactions, sorted.
type Unfiled = Rc<[Entry]>;

thread_local! {
    /// A function that is called for each row of a query opens history each time.
    static LAST_UNFILED: Cell<Option<(Moment, Unfiled)>> = const { Cell::new(None) };
}

/// Called when a transaction ends.
pub fn forget_pending_list() {
    LAST_UNFILED.take();
}

pub struct Search {
    buckets: Buckets,
    /// Later chunks are those that this transaction pruned, with a newer snapshot.
    flushed_through: i64,
    transactions: Rc<Heap>,
    snapshot: Snapshot,
    unfiled: Option<Unfiled>,
    visits: FxHashMap<Bucket, u8>,
    cache: FxHashMap<Bucket, Vec<Chunk<'static>>>,
    cached_bytes: usize,
}

impl Search {
    pub fn new(transactions: &Rc<Heap>, snapshot: &Snapshot) -> Self {
        let mut buckets = Buckets::open(&Heap::open(bucket::HEAP, Lock::AccessShare), snapshot);
        Self {
            flushed_through: buckets.flushed_through(),
            buckets,
            transactions: Rc::clone(transactions),
            snapshot: snapshot.clone(),
            unfiled: None,
            visits: FxHashMap::default(),
            cache: FxHashMap::default(),
            cached_bytes: 0,
        }
    }

    fn unfiled(&mut self) -> &[Entry] {
        if self.unfiled.is_none() {
            let moment = self.snapshot.moment();
            let known = LAST_UNFILED
                .take()
                .filter(|(then, _)| Some(*then) == moment);
            let unfiled = known.map_or_else(|| self.read_unfiled(), |(_, unfiled)| unfiled);
            LAST_UNFILED.set(moment.map(|moment| (moment, Rc::clone(&unfiled))));
            self.unfiled = Some(unfiled);
        }
        self.unfiled.as_deref().unwrap_or_default()
    }

    fn read_unfiled(&mut self) -> Unfiled {
        let (mut unfiled, through) = (Vec::new(), self.flushed_through);
        self.transactions
            .cursor(&[header::POSITION], &self.snapshot)
            .each([Bound::AtLeast(through + 1)], |row| {
                Entry::extend_from_header(&mut unfiled, row)
            });
        self.buckets.each_chunk(Bucket::LATE, through, |chunk, _| {
            unfiled.extend(chunk.entries());
            true
        });
        unfiled.sort_unstable();
        unfiled.into()
    }

    /// The positions from `from` on that may have `fingerprint`, in order.
    pub fn positions(&mut self, fingerprint: Fingerprint, from: i64) -> Vec<i64> {
        let first = Entry {
            fingerprint,
            position: from,
        };
        let unfiled = self.unfiled();
        let mut positions: Vec<i64> = unfiled[unfiled.partition_point(|entry| *entry < first)..]
            .iter()
            .take_while(|entry| entry.fingerprint == fingerprint)
            .map(|entry| entry.position)
            .collect();

        // What lies below a bucket is older than its mark.
        let (mut bucket, mut is_more_below) = (Bucket::ROOT, self.flushed_through >= from);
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
        let through = self.flushed_through;
        if self.cached_bytes > CACHE_BYTES {
            (self.visits, self.cache, self.cached_bytes) = Default::default();
        }
        let visits = self.visits.entry(bucket).or_insert_with(|| {
            self.cached_bytes += size_of::<(Bucket, u8)>();
            0
        });
        *visits = visits.saturating_add(1);
        // A leaf is never emptied, so it can be of any size.
        if bucket.is_leaf() || *visits <= VISITS_BEFORE_COPYING {
            return self
                .buckets
                .each_chunk(bucket, through, |chunk, _| offer(chunk));
        }
        let chunks = self.cache.entry(bucket).or_insert_with(|| {
            let mut chunks = Vec::new();
            self.buckets.each_chunk(bucket, through, |chunk, _| {
                self.cached_bytes += chunk.size();
                chunks.push(chunk.copied());
                true
            });
            chunks
        });
        chunks.iter().all(offer);
    }
}
