//! The keys by which a row finds the statements that could match it.

use super::bytes::put_number;
use super::{Cell, TableId};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// Which bytes of a value decide whether it equals another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Equality {
    Bytes,
    /// Trailing spaces do not count.
    Padded,
    /// The displayed scale does not count.
    Numeric,
}

/// A column that a statement compares with a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct KeyColumn {
    pub column: usize,
    pub equality: Equality,
}

/// The key of the statements that ask for these values. With no columns, that of the statements
/// that could match any row.
///
/// The first byte of the last value is kept out of the hash, as the key's own last byte. So
/// consecutive integers are neighbours in every index, as the rows that have them often are.
pub fn of_values<'a>(
    table: TableId,
    values: impl IntoIterator<Item = (KeyColumn, Cell<'a>)>,
) -> i64 {
    let (mut bytes, mut unhashed) = (Vec::with_capacity(64), None);
    put_number(&mut bytes, table as u64);
    for (KeyColumn { column, equality }, cell) in values {
        put_number(&mut bytes, (column as u64) << 2 | equality as u64);
        let cell = match (equality, cell) {
            (Equality::Padded, Cell::Bytes(text)) => Cell::Bytes(
                &text[..text
                    .iter()
                    .rposition(|byte| *byte != b' ')
                    .map_or(0, |last| last + 1)],
            ),
            (Equality::Numeric, Cell::Bytes(number)) => Cell::Bytes(significant_digits(number)),
            _ => cell,
        };
        cell.put(&mut bytes);
        unhashed = match cell {
            Cell::Bytes(value @ [_, ..]) => Some(bytes.len() - value.len()),
            _ => None,
        };
    }
    let last = unhashed.map_or(0, |at| std::mem::take(&mut bytes[at]));
    (xxh3_64(&bytes) & !0xff | u64::from(last)) as i64
}

/// The key of the notes that a command read `table`.
pub fn of_reads(table: TableId) -> i64 {
    -1 - i64::from(table)
}

/// A `numeric` keeps its digits without leading or trailing zeros, after a header of one or two words.
fn significant_digits(number: &[u8]) -> &[u8] {
    let short = number
        .first_chunk()
        .is_none_or(|header| u16::from_ne_bytes(*header) & 0x8000 != 0);
    number.get(if short { 2 } else { 4 }..).unwrap_or_default()
}
