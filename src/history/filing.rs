//! From a row's key to its slot, and the layout of row numbers.
//!
//! ```text
//! number = table: 16 bits, slot: 25 bits, 0, check: 22 bits     an input, or the first with a unique key
//!        | table: 16 bits, slot: 25 bits, 1, count: 22 bits     any other inserted row
//! ```

use crate::history::{Cell, image};
use std::ops::Range;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

pub const SLOT_BITS: u32 = 25;
pub const SLOT_MASK: u64 = (1 << SLOT_BITS) - 1;
const TAIL_BITS: u32 = 23;
pub const COUNTS: u64 = 1 << 22;
/// The check of a row that is inserted where an equal input could be.
pub const NO_CHECK: u64 = COUNTS;
/// A check below this is the rest of the key itself, which no other key has.
const HASHED: u64 = 1 << 21;
const TABLE_SHIFT: u32 = SLOT_BITS + TAIL_BITS;
/// The tables' own bits. Lower numbers are those of the sequence, and provisional ones.
const TABLES: Range<u64> = 0x2000..0x7fff;
/// Keeps slots apart from the sequence's row numbers, with which they share indexes.
const SLOT: u64 = 1 << 48;

/// The columns that rows are filed by. Equal rows share a slot, so any choice is exact.
#[derive(Clone, PartialEq)]
pub struct Key {
    /// In order of their place in an image.
    pub columns: Vec<usize>,
    /// Whether no two rows have ever had the same values in them, even within a statement.
    pub is_unique: bool,
    /// Those that rows were filed by before, oldest first. Each has slots of its own.
    pub earlier: Vec<Key>,
}

/// In a stored key, these end an earlier one that was unique, or was not.
const END_OF_UNIQUE: i32 = -1;
const END_OF_OTHER: i32 = -2;

/// Where the rows with one key are filed.
#[derive(Clone, Copy)]
pub struct Filing {
    pub slot: u64,
    pub check: u64,
    /// Tells the keys in a slot apart.
    pub digest: u64,
}

impl Key {
    pub fn new(columns: Vec<usize>, is_unique: bool) -> Self {
        Self {
            columns,
            is_unique,
            earlier: Vec::new(),
        }
    }

    /// `next`, with this one as the last of its earlier keys.
    pub fn followed_by(&self, next: Self) -> Self {
        let mut earlier = self.earlier.clone();
        earlier.push(Self::new(self.columns.clone(), self.is_unique));
        Self { earlier, ..next }
    }

    pub(super) fn to_numbers(&self) -> Vec<i32> {
        let mut numbers = Vec::new();
        for key in self.earlier.iter().chain([self]) {
            numbers.extend(key.columns.iter().map(|column| *column as i32));
            numbers.push(match key.is_unique {
                true => END_OF_UNIQUE,
                false => END_OF_OTHER,
            });
        }
        numbers.pop();
        numbers
    }

    pub(super) fn from_numbers(numbers: &[i32], is_unique: bool) -> Self {
        let mut key = Self::new(Vec::new(), is_unique);
        for number in numbers {
            match usize::try_from(*number) {
                Ok(column) => key.columns.push(column),
                Err(_) => {
                    let columns = std::mem::take(&mut key.columns);
                    key.earlier
                        .push(Self::new(columns, *number == END_OF_UNIQUE));
                }
            }
        }
        key
    }

    /// `rows` are the table's numbers. Neighbouring integers get neighbouring slots.
    pub fn file(&self, rows: &Range<u64>, cells: &[u8]) -> Filing {
        self.file_as(self.earlier.len(), rows, cells)
    }

    /// For a version that is stored in `slot`: the key that put it there, and the digest by that.
    pub fn filed(&self, rows: &Range<u64>, cells: &[u8], slot: u64) -> (&Self, u64) {
        let today = self.file(rows, cells);
        let earlier = (self.earlier.iter().enumerate().rev())
            .take_while(|_| today.slot != slot)
            .map(|(generation, key)| (key, key.file_as(generation, rows, cells)))
            .find(|(_, filing)| filing.slot == slot);
        earlier.map_or((self, today.digest), |(key, filing)| (key, filing.digest))
    }

    fn file_as(&self, generation: usize, rows: &Range<u64>, cells: &[u8]) -> Filing {
        let (mut wanted, mut last) = (self.columns.iter().peekable(), Cell::Null);
        let mut others = generation as u64;
        for (column, cell) in image::cells(cells).enumerate() {
            if wanted.next_if_eq(&&column).is_some() {
                others = mix(others, std::mem::replace(&mut last, cell));
            }
            if wanted.peek().is_none() {
                break;
            }
        }
        let digest = mix(others, last);
        let hashed = HASHED | (digest >> 43);
        let scatter = |high: u64| xxh3_64_with_seed(&high.to_le_bytes(), others);
        let (slot, check) = match short(last) {
            Some(whole) if self.columns.len() == 1 && whole >> SLOT_BITS < HASHED => {
                let high = whole >> SLOT_BITS;
                ((scatter(high) & !0xff).wrapping_add(whole), high)
            }
            Some(whole) => {
                let block = scatter(whole >> 8);
                (block & !0xff | block.wrapping_add(whole) & 0xff, hashed)
            }
            None => (digest, hashed),
        };
        Filing {
            slot: beside(home(rows.start), slot),
            check,
            digest,
        }
    }
}

fn mix(seed: u64, cell: Cell) -> u64 {
    match cell {
        Cell::Bytes(bytes) => xxh3_64_with_seed(bytes, seed),
        Cell::Null | Cell::Absent => !xxh3_64(&seed.to_le_bytes()),
    }
}

/// The number that a cell holds, if it is written as an integer that is not negative would be.
fn short(cell: Cell) -> Option<u64> {
    let Cell::Bytes(bytes) = cell else {
        return None;
    };
    let is_shortest = match bytes {
        [] => true,
        [.., before, 0] => *before >= 0x80,
        [.., last] => (1..0x80).contains(last),
    };
    let mut whole = [0; 8];
    whole.get_mut(..bytes.len())?.copy_from_slice(bytes);
    is_shortest.then_some(u64::from_le_bytes(whole))
}

impl Filing {
    /// The number of the first row to have this key.
    pub fn first_row(self) -> u64 {
        first_row(self.slot, self.check)
    }

    /// Whether no other key has the same first row.
    pub fn is_certain(self) -> bool {
        self.check < HASHED
    }
}

pub fn first_row(slot: u64, check: u64) -> u64 {
    (slot & !SLOT) << TAIL_BITS | check
}

pub fn later_row(slot: u64, count: u64) -> u64 {
    first_row(slot, COUNTS | (count % COUNTS))
}

/// The count in a row's number, if it has one.
pub fn count_of(row: u64) -> Option<u64> {
    (is_computed(row) && row & COUNTS != 0).then_some(row % COUNTS)
}

/// What tells a row from the others that have its home.
pub fn tail(row: u64) -> u64 {
    row & ((1 << TAIL_BITS) - 1)
}

/// Whether a row's number comes from a key, and not from the sequence.
#[inline]
pub fn is_computed(row: u64) -> bool {
    TABLES.contains(&(row >> TABLE_SHIFT))
}

/// Whether a stored change is filed under a slot.
#[inline]
pub fn is_slot(filed_under: u64) -> bool {
    filed_under >= SLOT
}

/// The slot where a row began. One that an undo made has its own number instead.
pub fn home(row: u64) -> u64 {
    if is_computed(row) {
        SLOT | row >> TAIL_BITS
    } else {
        row
    }
}

/// The slot of the same table as `slot` that ends as `own` does.
pub fn beside(slot: u64, own: u64) -> u64 {
    slot & !SLOT_MASK | own & SLOT_MASK
}

/// The ranges of numbers that a table could have, in the order in which to try them.
pub fn ranges(table: i32) -> impl Iterator<Item = Range<u64>> {
    let count = TABLES.end - TABLES.start;
    (0..count).map(move |step| {
        let own = TABLES.start + (table as u64 + step) % count;
        own << TABLE_SHIFT..(own + 1) << TABLE_SHIFT
    })
}
