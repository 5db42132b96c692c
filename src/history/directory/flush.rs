//! Moving the pending list into the directory, and removing what history no longer holds.
//!
//! A flush first announces how far it will go, and then reads every header up to there, committed
//! or not. A writer first inserts its header, and then reads the announcement. So either the flush
//! sees the header, or the writer sees that it may have been passed and stores its own entries.

use super::Entry;
use super::bucket::{self, Bucket, Buckets, CHILDREN, Chunk};
use crate::history::{Header, header};
use crate::pg::backend::shared::Shared;
use crate::pg::backend::transaction;
use crate::pg::catalog::{self, counter};
use crate::pg::storage::heap::{Bound, Heap};
use crate::pg::{Lock, Oid, Snapshot, scratch};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

/// How many entries make a flush worth while, and a bucket full.
const BATCH: usize = 4096;
/// Bounds what one commit does for others.
const LARGEST_BATCH: usize = 4 * BATCH;

/// Only one transaction at a time changes the tree. It locks a sequence, since autovacuum would be
/// in the way on a table.
const TURN: Lock = Lock::ShareUpdateExclusive;

fn turn() -> Oid {
    counter::sequence(c"last_position")
}

/// Raises an error if [`prune`] would have to wait.
pub fn take_turn_at_once() {
    TURN.take_at_once(turn());
}

/// Called when a transaction has inserted its `headers`. Flushes the pending list if that is due.
pub fn register(transactions: &Rc<Heap>, headers: &[Header], is_preparing: bool) {
    let shared = Shared::get();
    let overtaken = shared.announced();
    let mut count = 0;
    for header in headers {
        count += 1 + header.inline_records.locator_count() as u32;
        if header.position <= overtaken {
            store_late(header);
        }
    }
    let unfiled = shared.waiting();
    // A prepared transaction may keep its turn for long, so it leaves the work to others if it can.
    let due = if is_preparing { 8 * BATCH } else { BATCH } as u32;
    if unfiled.fetch_add(count, Relaxed) + count >= due {
        unfiled.store(0, Relaxed);
        if scratch(|_| flush(transactions, headers[0].position)) == Backlog::Remains {
            unfiled.fetch_add(due, Relaxed);
        }
    }
}

#[cold]
fn store_late(header: &Header) {
    let (mut entries, position) = (Vec::new(), header.position);
    let locators = &header.inline_records.locators;
    Entry::extend(&mut entries, header.part.transaction, position, locators);
    let directory = Heap::open(bucket::HEAP, Lock::RowExclusive);
    Chunk::new(Bucket::LATE, position, 0, &mut entries).store(&directory);
}

#[derive(PartialEq)]
enum Backlog {
    Remains,
    /// Or is left for the next flush that is due.
    Cleared,
}

/// Flushes up to the position `through`, which has been given. Waits for no lock.
#[cold]
fn flush(transactions: &Rc<Heap>, mut through: i64) -> Backlog {
    let may_flush = TURN.try_take(turn())
        && catalog::internal_relation(bucket::HEAP)
            .is_some_and(|directory| Lock::RowExclusive.try_take(directory));
    if !may_flush {
        return Backlog::Cleared;
    }
    transaction::next_command();
    let mut tree = Tree::open();
    if tree.buckets.root().is_some_and(|root| !root.is_mark()) {
        // A later release has taken over, and an older library must not fail its commits on that.
        return Backlog::Cleared;
    }
    let flushed = tree.buckets.flushed_through();
    if through <= flushed {
        return Backlog::Cleared;
    }
    Shared::get().announce(through);

    let (mut entries, mut backlog) = (Vec::<Entry>::with_capacity(2 * BATCH), Backlog::Cleared);
    let start = Bound::AtLeast(flushed + 1);
    let mut headers = transactions.cursor(&[header::POSITION], &Snapshot::UNABORTED);
    headers.forwards_while([start], |row| {
        let position = row.get(header::POSITION).as_integer();
        match entries.last() {
            _ if position > through => return false,
            Some(last) if entries.len() >= LARGEST_BATCH && last.position < position => {
                (through, backlog) = (last.position, Backlog::Remains);
                return false;
            }
            _ => Entry::extend_from_header(&mut entries, row),
        }
        true
    });
    tree.take(Bucket::LATE, through, &mut entries);
    tree.flush(entries, through);
    backlog
}

/// No transaction has a later position, and no flush has passed it.
pub fn latest_position() -> i64 {
    let directory = Heap::open(bucket::HEAP, Lock::AccessShare);
    let root = Buckets::open(&directory, &Snapshot::UNABORTED).root();
    let flushed = root.map_or(0, |root| root.through);
    Heap::open(header::HEAP, Lock::AccessShare)
        .cursor(&[header::POSITION], &Snapshot::UNABORTED)
        .last([Bound::AtLeast(flushed)], |row| {
            row.get(header::POSITION).as_integer()
        })
        .unwrap_or(flushed)
}

struct Tree {
    buckets: Buckets,
    directory: Rc<Heap>,
}

impl Tree {
    fn open() -> Self {
        let directory = Heap::open(bucket::HEAP, Lock::RowExclusive);
        Self {
            buckets: Buckets::open(&directory, &Snapshot::COMMITTED),
            directory,
        }
    }

    /// Deletes the chunks of `bucket` up to `through`, and puts their entries before `entries`.
    fn take(&mut self, bucket: Bucket, through: i64, entries: &mut Vec<Entry>) {
        let mut taken = Vec::new();
        self.buckets.each_chunk(bucket, through, |chunk, place| {
            taken.extend(chunk.entries());
            self.directory.delete(place);
            true
        });
        entries.splice(..0, taken.into_iter().rev());
    }

    /// Empties at most one bucket on each level, the fullest. Buckets fill at the same rate, so
    /// emptying all that are full would now and then rewrite the whole tree in one commit.
    fn flush(&mut self, batch: Vec<Entry>, through: i64) {
        let mut overflowing = Some((Bucket::ROOT, batch));
        while let Some((bucket, mut entries)) = overflowing.take() {
            self.take(bucket, through, &mut entries);
            Chunk::mark(bucket, through).store(&self.directory);

            let mut shares: [Vec<Entry>; CHILDREN] = Default::default();
            for entry in entries {
                shares[bucket.digit(entry.fingerprint)].push(entry);
            }
            let children: Vec<(Bucket, usize, Vec<Entry>)> = (0..)
                .zip(shares)
                .filter(|(_, share)| !share.is_empty())
                .map(|(digit, share)| {
                    let child = bucket.child(digit);
                    (child, self.buckets.held(child) + share.len(), share)
                })
                .collect();
            let fullest = children
                .iter()
                .filter(|(child, held, _)| *held >= BATCH && !child.is_leaf())
                .max_by_key(|(_, held, _)| *held)
                .map(|(child, ..)| *child);
            for (child, held, mut share) in children {
                if Some(child) == fullest {
                    overflowing = Some((child, share));
                } else {
                    Chunk::new(child, through, held, &mut share).store(&self.directory);
                }
            }
        }
    }
}

/// Removes the entries and readings of the positions in `gone`, which is sorted, or else the whole directory.
///
/// Nobody flushes again until this transaction ends. So a flush cannot miss a header that it has
/// replaced, by reading the index before the change and the table after the commit.
pub fn prune(gone: Option<&[i64]>) {
    TURN.take(turn());
    if gone.is_some_and(<[i64]>::is_empty) {
        return;
    }
    let directory = Heap::open(bucket::HEAP, Lock::RowExclusive);
    let _held_for_writing = Snapshot::latest();
    directory.relation.scan(&Snapshot::COMMITTED, |row| {
        let Some(gone) = gone else {
            directory.delete(row.place());
            return true;
        };
        let chunk = Chunk::read(row);
        let is_kept = |entry: &Entry| gone.binary_search(&entry.position).is_err();
        if chunk.bucket == Bucket::READINGS && gone.binary_search(&chunk.through).is_ok() {
            directory.delete(row.place());
        } else if !chunk.entries().all(|entry| is_kept(&entry)) {
            directory.delete(row.place());
            let mut kept: Vec<Entry> = chunk.entries().filter(is_kept).collect();
            if !kept.is_empty() {
                Chunk::new(chunk.bucket, chunk.through, chunk.held, &mut kept).store(&directory);
            }
        }
        true
    });
}
