//! The rows of `upprov.journal`: the records that their header has no room for.

use super::inline_records::RawRecord;
use super::{Part, TableId};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Memory, Value};

pub const HEAP: &std::ffi::CStr = c"journal";
pub const POSITION: i16 = 1;
pub const KEY: i16 = 2;
pub const ROW_KEY: i16 = 3;
pub const TRANSACTION: i16 = 4;
const PART: i16 = 5;
pub const TABLE: i16 = 6;
pub const BODY: i16 = 7;

pub fn values<'m>(
    memory: Memory<'m>,
    part: Part,
    position: i64,
    record: &RawRecord,
) -> [Value<'m>; 7] {
    [
        Value::integer(position),
        Value::optional(record.keys.key, Value::integer),
        Value::optional(record.keys.row_key, Value::integer),
        Value::integer(part.transaction),
        Value::integer(part.number),
        Value::integer(record.table),
        Value::bytes(memory, record.body),
    ]
}

pub fn part_of(row: &Tuple) -> Part {
    Part {
        transaction: row.get(TRANSACTION).as_integer(),
        number: row.get(PART).as_integer() as u32,
    }
}

pub fn table_of(row: &Tuple) -> TableId {
    row.get(TABLE).as_integer() as TableId
}
