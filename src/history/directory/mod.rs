//! Finds transactions by their numbers, and by the keys of the records that they hold inline.
//!
//! B-trees would cost every commit an insertion for each key, each on a random page. Instead a
//! commit adds nothing here, and about one in a thousand flushes the keys of all those before it.
//! Readers scan the *pending list* of transactions that are not flushed yet.
//!
//! Flushed entries form a tree of buckets, by the leading digits of their fingerprints. They arrive
//! in chunks, and a full bucket passes all that it holds to its children.

mod bucket;
mod flush;
mod readings;
mod search;

pub(super) use flush::{latest_position, prune, register, take_turn_at_once};
pub(super) use readings::{Readings, store as store_reading};
pub(super) use search::Search;
pub use search::forget_pending_list;

use super::header;
use super::inline_records::{self, Locator};
use crate::pg::storage::tuple::Tuple;

/// Stands for a transaction's number or a record's key. Unequal ones may share it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fingerprint(u32);

impl Fingerprint {
    pub fn of_transaction(id: i64) -> Self {
        Self::of_number(id ^ i64::MIN)
    }

    pub fn of((Locator::Row(number) | Locator::Key(number)): Locator) -> Self {
        Self::of_number(number)
    }

    /// Fibonacci hashing of all but the last byte: neighbours are looked up together, so they
    /// should share their buckets.
    fn of_number(number: i64) -> Self {
        let scattered = (number as u64 >> 8).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        Self(scattered as u32 & !0xff | u32::from(number as u8))
    }
}

/// Says that the transaction at `position` has something with this fingerprint.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    fingerprint: Fingerprint,
    position: i64,
}

impl Entry {
    fn extend(entries: &mut Vec<Self>, id: i64, position: i64, locators: &[u8]) {
        let mut add = |fingerprint| {
            entries.push(Self {
                fingerprint,
                position,
            });
        };
        add(Fingerprint::of_transaction(id));
        for keys in inline_records::keys(locators) {
            keys.locators().map(Fingerprint::of).for_each(&mut add);
        }
    }

    fn extend_from_header(entries: &mut Vec<Self>, row: &Tuple) {
        let [id, position] = [header::ID, header::POSITION].map(|at| row.get(at).as_integer());
        row.get(header::LOCATORS)
            .with_bytes(|locators| Self::extend(entries, id, position, locators));
    }
}
