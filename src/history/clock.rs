//! Numbers for rows and transactions, and the order of commits.

use super::directory;
use crate::pg::Oid;
use crate::pg::backend::shared::Shared;
use crate::pg::catalog::counter::{self, sequence};
use std::cell::Cell;
use std::ffi::CStr;
use std::ops::Range;
use std::thread::LocalKey;
use std::time::Duration;

/// No position is this many microseconds past the one in `upprov.last_position`.
const LEASE: i64 = 100_000;
/// Commits within one microsecond push each other ahead of the wall clock, but not by this many.
pub(super) const TOLERANCE: i64 = 100;
const LARGEST_BLOCK: i64 = 4096;

const ROWS: &CStr = c"last_row";
const TRANSACTIONS: &CStr = c"last_transaction";
const POSITIONS: &CStr = c"last_position";

/// Numbers that this backend has reserved. Each block is twice the last, so that a short
/// connection leaves a small gap.
#[derive(Clone, Copy)]
struct Block {
    next: i64,
    end: i64,
    size: i64,
}

const NO_BLOCK: Block = Block {
    next: 0,
    end: 0,
    size: 1,
};

thread_local! {
    static ROW_BLOCK: Cell<Block> = const { Cell::new(NO_BLOCK) };
    static TRANSACTION_BLOCK: Cell<Block> = const { Cell::new(NO_BLOCK) };
    static LEASE_END: Cell<Option<i64>> = const { Cell::new(None) };
    /// The sequence that stands for the installed extension: it changes when that is created again.
    static INSTALLATION: Cell<Oid> = const { Cell::new(Oid::INVALID) };
}

/// Forgets what was reserved from an extension that has since been dropped.
pub fn check_installation() {
    let current = sequence(ROWS);
    if INSTALLATION.replace(current) != current {
        ROW_BLOCK.set(NO_BLOCK);
        TRANSACTION_BLOCK.set(NO_BLOCK);
        LEASE_END.set(None);
    }
}

fn reserve(name: &CStr, count: i64) -> i64 {
    counter::advance_sequence(sequence(name), |last| last + count) + 1
}

fn next(reserved: &'static LocalKey<Cell<Block>>, name: &CStr) -> i64 {
    let mut block = reserved.get();
    if block.next == block.end {
        let next = reserve(name, block.size);
        block = Block {
            next,
            end: next + block.size,
            size: (block.size * 2).min(LARGEST_BLOCK),
        };
    }
    reserved.set(Block {
        next: block.next + 1,
        ..block
    });
    block.next
}

pub fn next_row() -> u64 {
    next(&ROW_BLOCK, ROWS) as u64
}

pub fn reserve_rows(count: u64) -> Range<u64> {
    let first = reserve(ROWS, count as i64) as u64;
    first..first + count
}

/// No row has a higher number.
pub fn last_row() -> u64 {
    counter::last_value(sequence(ROWS)) as u64
}

pub(super) fn next_transaction() -> i64 {
    next(&TRANSACTION_BLOCK, TRANSACTIONS)
}

/// A number for a table, a shape or an index.
pub fn next_serial() -> i64 {
    reserve(c"last_serial", 1)
}

/// The time, made later than every position given before in this database: also when the wall clock
/// steps back, and after a restart, a promotion or a restore. Some snapshot must be held.
pub fn next_position() -> i64 {
    let shared = Shared::get();
    let lease_end = LEASE_END.get().unwrap_or_else(|| resume(shared));
    let mut now = counter::now();
    let position = shared.take_position(now);
    if position > now + TOLERANCE {
        // This backend may only have been held up since it looked.
        now = counter::now();
    }
    if position > now + TOLERANCE {
        directory::store_reading(position, now);
    }
    LEASE_END.set(Some(if position < lease_end {
        lease_end
    } else {
        counter::advance_sequence(sequence(POSITIONS), |stored| stored.max(position));
        position + LEASE
    }));
    position
}

/// Moves the shared clock past all that the database has stored, and returns the stored position.
#[cold]
fn resume(shared: &Shared) -> i64 {
    let stored = counter::last_value(sequence(POSITIONS));
    // The clock is behind the stored position only if another life of a server gave it.
    if shared.latest() < stored {
        // After a quick restart, a short wait keeps positions level with the wall clock.
        if let rest @ 0..=LEASE = (stored + LEASE).saturating_sub(counter::now()) {
            std::thread::sleep(Duration::from_micros(rest as u64));
        }
        shared.skip_through(stored + LEASE);
    }
    shared.skip_through(directory::latest_position());
    stored
}
