//! The rows of `upprov.transactions`: one for each transaction and label.

use super::bytes::{Input, put_number};
use super::inline_records::{self, InlineRecords, RawRecord};
use super::record::UNCOMMITTED;
use super::{Part, TableId};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Error, Memory, State, Value, scratch};
use std::rc::Rc;
use upprov_algebra::Var;

pub(super) const HEAP: &std::ffi::CStr = c"transactions";
pub(super) const ID: i16 = 1;
pub(super) const POSITION: i16 = 2;
const ROWS: i16 = 3;
const STATEMENTS: i16 = 4;
const PART: i16 = 5;
pub(super) const LOCATORS: i16 = 6;
const TABLES: i16 = 7;
pub(super) const LABEL: i16 = 8;
const ROLE: i16 = 9;
const ACTOR: i16 = 10;
const APPLICATION: i16 = 11;
const RECORDS: i16 = 12;

/// Who ran a transaction.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub label: Option<String>,
    pub role: Rc<str>,
    pub actor: Option<String>,
    pub application: Option<String>,
}

#[derive(Clone, Debug)]
pub struct Header {
    pub part: Part,
    pub position: i64,
    pub statements: i64,
    pub rows: i64,
    pub tables: Vec<TableId>,
    pub origin: Origin,
    pub(super) inline_records: InlineRecords,
}

/// Reads the column `tables`.
pub fn table_ids(bytes: &[u8]) -> Vec<TableId> {
    let mut input = Input(bytes);
    std::iter::from_fn(|| (!input.0.is_empty()).then(|| input.number() as TableId)).collect()
}

pub(super) fn part_of(row: &Tuple) -> Part {
    Part {
        transaction: row.get(ID).as_integer(),
        number: row.get(PART).as_integer() as u32,
    }
}

/// Lends the records that a header holds inline, without reading the rest of it.
pub(super) fn lend_inline(row: &Tuple, read: impl FnOnce(&mut dyn Iterator<Item = RawRecord>)) {
    row.get(LOCATORS).with_bytes(|locators| {
        row.get(RECORDS)
            .with_bytes(|records| read(&mut inline_records::records(locators, records)));
    });
}

pub(super) fn tables_of(row: &Tuple) -> Vec<TableId> {
    row.get(TABLES).with_bytes(table_ids)
}

impl Header {
    pub fn variable(&self) -> Var {
        self.origin
            .label
            .clone()
            .map_or(Var::Tx(self.part.transaction as u64), Var::Name)
    }

    pub(super) fn read(row: &Tuple) -> Self {
        scratch(|_| Self {
            part: part_of(row),
            position: row.get(POSITION).as_integer(),
            statements: (row.get(STATEMENTS).as_integer() as u32).into(),
            rows: row.get(ROWS).as_integer(),
            tables: tables_of(row),
            origin: Origin {
                label: row.text(LABEL),
                role: row.text(ROLE).unwrap_or_default().into(),
                actor: row.text(ACTOR),
                application: row.text(APPLICATION),
            },
            inline_records: InlineRecords::stored(
                row.get(LOCATORS).as_bytes(),
                row.get(RECORDS).as_bytes(),
            ),
        })
    }

    pub fn values<'m>(&self, memory: Memory<'m>) -> [Value<'m>; 12] {
        let text = |text: &Option<String>| {
            Value::optional(text.as_deref(), |text| Value::text(memory, text))
        };
        let position = Some(self.position).filter(|position| *position != UNCOMMITTED);
        let mut tables = Vec::new();
        for table in &self.tables {
            put_number(&mut tables, *table as u64);
        }
        [
            Value::integer(self.part.transaction),
            Value::optional(position, Value::integer),
            Value::integer(self.rows),
            Value::integer(self.statements),
            Value::integer(self.part.number),
            Value::bytes(memory, &self.inline_records.locators),
            Value::bytes(memory, &tables),
            text(&self.origin.label),
            Value::text(memory, &self.origin.role),
            text(&self.origin.actor),
            text(&self.origin.application),
            Value::bytes(memory, &self.inline_records.records),
        ]
    }
}

/// Labels are indexed, and an index entry must fit a page.
const LONGEST_LABEL: usize = 1000;

pub fn check_label(label: &str) {
    if label.len() > LONGEST_LABEL {
        Error::new(
            State::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
            format!("a label of {} bytes is too long", label.len()),
        )
        .detail(format!("The limit is {LONGEST_LABEL} bytes."))
        .raise();
    }
    if Var::looks_generated(label) {
        Error::new(
            State::ERRCODE_INVALID_PARAMETER_VALUE,
            format!("label \"{label}\" looks like a generated name"),
        )
        .hint("Names of the forms tx#N and row#N are reserved.")
        .raise();
    }
}
