//! The rows of `upprov.transactions`: one for each transaction and label.

use super::bytes::{Input, check_format, put_number};
use super::{Part, TableId};
use crate::pg::Value;
use crate::pg::tuple::Tuple;
use pgrx::pg_sys::INT4OID;
use upprov_algebra::Var;

pub(super) const HEAP: &std::ffi::CStr = c"transactions";
pub(super) const ID: i16 = 1;
pub(super) const POSITION: i16 = 2;
pub(super) const LABEL: i16 = 7;
const FORMAT: u64 = 1;

/// Who ran a transaction.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    pub label: Option<String>,
    pub role: String,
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
    /// The index entries of the records that were written at commit, which spares the journal an
    /// index by transaction.
    pub(super) locators: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Locator {
    Row(i64),
    Key(i64),
}

pub(super) fn put_locators(locators: impl IntoIterator<Item = Locator>) -> Vec<u8> {
    let mut out = Vec::with_capacity(32);
    put_number(&mut out, FORMAT);
    for locator in locators {
        match locator {
            Locator::Key(key) => {
                out.push(0);
                out.extend(key.to_le_bytes());
            }
            // Zigzag; no row key is zero.
            Locator::Row(key) => put_number(&mut out, ((key << 1) ^ (key >> 63)) as u64),
        }
    }
    out
}

pub(super) fn read_locators(bytes: &[u8]) -> Vec<Locator> {
    let mut input = Input(bytes);
    let mut locators = Vec::new();
    if !bytes.is_empty() {
        check_format("a transaction record", input.number(), FORMAT);
    }
    while !input.0.is_empty() {
        locators.push(match input.number() {
            0 => Locator::Key(
                input
                    .take(8)
                    .iter()
                    .rev()
                    .fold(0, |key, byte| key << 8 | i64::from(*byte)),
            ),
            zigzag => Locator::Row((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64)),
        });
    }
    locators
}

impl Header {
    pub fn variable(&self) -> Var {
        self.origin
            .label
            .clone()
            .map_or(Var::Tx(self.part.transaction as u64), Var::Name)
    }

    pub(super) fn read(row: &Tuple) -> Self {
        crate::pg::scratch(|| Self {
            part: Part {
                transaction: row.get(ID).as_integer(),
                number: row.get(5).as_integer() as u32,
            },
            position: row.get(POSITION).as_integer(),
            statements: row.get(3).as_integer(),
            rows: row.get(4).as_integer(),
            tables: row
                .get(6)
                .elements()
                .into_iter()
                .map(|table| table.as_integer() as TableId)
                .collect(),
            origin: Origin {
                label: row.text(LABEL),
                role: row.text(8).unwrap_or_default(),
                actor: row.text(9),
                application: row.text(10),
            },
            locators: row.get(11).as_bytes(),
        })
    }

    pub fn values(&self) -> [Value; 11] {
        let text = |text: &Option<String>| Value::optional(text.as_deref(), Value::text);
        [
            Value::integer(self.part.transaction),
            Value::optional(
                Some(self.position).filter(|position| *position != super::record::UNCOMMITTED),
                Value::integer,
            ),
            Value::integer(self.statements),
            Value::integer(self.rows),
            Value::integer(self.part.number),
            Value::array(INT4OID, self.tables.iter().copied().map(Value::integer)),
            text(&self.origin.label),
            Value::text(&self.origin.role),
            text(&self.origin.actor),
            text(&self.origin.application),
            Value::bytes(&self.locators),
        ]
    }
}
