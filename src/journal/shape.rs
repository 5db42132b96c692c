//! Statements without their constants, stored once each in `upprov.shapes`.
//!
//! Expressions are SQL text in which `$(2c+1)` is column `c` and `$(2i+2)` is constant `i`, so they
//! hold no OID, attribute number or column name.

use super::bytes::{check_format, corrupt};
use super::key::KeyColumn;
use super::{Layout, TableId, clock};
use crate::pg::codec::{Codec, Encoding};
use crate::pg::heap::{Bound, Heap};
use crate::pg::tuple::Tuple;
use crate::pg::{Lock, Oid, Snapshot, Value, catalog, scratch, transaction};
use serde::{Deserialize, Serialize};
use std::cell::Cell;
use xxhash_rust::xxh3::xxh3_64;

const FORMAT: u8 = 1;

pub(super) const HEAP: &std::ffi::CStr = c"shapes";
pub(super) const ID: i16 = 1;
pub(super) const TABLE: i16 = 2;
pub(super) const DIGEST: i16 = 3;
const DEFINITION: i16 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Command {
    #[default]
    Insert,
    Update,
    Delete,
    Truncate,
    /// `INSERT … ON CONFLICT`, `MERGE`, and whatever else may both add and change rows.
    Merge,
    Undo,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Class {
    #[default]
    Hyperplane,
    RowLocal,
    /// With the reason, as the end of a sentence that starts with "it".
    ByEffect(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConstantType {
    pub name: String,
    pub encoding: Encoding,
    /// A column of the same type, where that is the user's: it follows a rename, and the name does not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<usize>,
}

impl ConstantType {
    pub fn of(layout: &Layout, type_oid: Oid) -> Self {
        let codec = Codec::new(type_oid);
        let same = layout.live_fields().find(|(_, field)| {
            field.codec.base_type() == codec.base_type() && !catalog::is_built_in(codec.base_type())
        });
        Self {
            name: catalog::type_name(codec.base_type()),
            encoding: codec.encoding,
            column: same.map(|(column, _)| column),
        }
    }

    /// `None`, or an error, if the type is gone.
    pub fn codec(&self, layout: &Layout) -> Option<Codec> {
        match self
            .column
            .and_then(|column| layout.fields.get(column)?.as_ref())
        {
            Some(field) => Codec::stored(field.codec.base_type(), self.encoding),
            None => Codec::named(&self.name, self.encoding),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Formula {
    pub sql: String,
    /// The same for people, without implicit casts.
    pub shown: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub command: Command,
    pub class: Class,
    /// A by-effect statement has its source text in one more cell after these, and then a NULL if
    /// that may concern other tables.
    pub constants: Vec<ConstantType>,
    /// All of the predicate; for a by-effect statement, only part.
    pub conditions: Vec<Formula>,
    pub assignments: Vec<(usize, Formula)>,
    /// Generated columns, over the new row.
    pub generated: Vec<(usize, Formula)>,
    /// What row security, a view or a partition demands of the new row.
    pub checks: Vec<Formula>,
    /// The columns that the conditions compare with a constant, and that constant.
    pub keys: Vec<(KeyColumn, usize)>,
    /// The columns that it sets.
    pub writes: Vec<usize>,
    /// For a by-effect statement, the columns of a row that decide what happens to it, if known.
    pub reads: Option<Vec<usize>>,
    /// The writer's settings, where an expression depends on them.
    pub settings: Vec<(String, String)>,
    /// Whether changing a row runs code of the user's that could write any table.
    pub runs_user_code: bool,
    /// The columns whose change or deletion starts a foreign key's action.
    pub cascading: Vec<usize>,
}

#[derive(Clone, Copy)]
pub enum Input {
    Column(usize),
    Constant(usize),
}

impl Input {
    pub fn parameter(self) -> usize {
        match self {
            Self::Column(column) => 2 * column + 1,
            Self::Constant(index) => 2 * index + 2,
        }
    }

    pub fn of_parameter(number: usize) -> Self {
        let index = number.wrapping_sub(1) / 2;
        if number % 2 == 1 {
            Self::Column(index)
        } else {
            Self::Constant(index)
        }
    }
}

impl Shape {
    /// Why it is by-effect, if it is.
    pub fn reason(&self) -> Option<&str> {
        if let Class::ByEffect(reason) = &self.class {
            Some(reason)
        } else {
            None
        }
    }

    pub fn is_exact(&self) -> bool {
        self.reason().is_none()
    }

    pub fn demoted(self, reason: &str) -> Self {
        Self {
            class: Class::ByEffect(self.reason().unwrap_or(reason).into()),
            ..self
        }
    }

    /// By-effect, and with nothing known of its predicate.
    pub fn without_expressions(self, reason: &str) -> Self {
        let Self {
            command,
            class,
            writes,
            reads,
            runs_user_code,
            cascading,
            ..
        } = self.demoted(reason);
        Self {
            command,
            class,
            writes,
            reads,
            runs_user_code,
            cascading,
            ..Self::default()
        }
    }

    /// Whether it can act on a row that is already there.
    pub fn matches_rows(&self) -> bool {
        !matches!(self.command, Command::Insert | Command::Undo)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![FORMAT];
        serde_cbor::to_writer(&mut bytes, self).expect("a shape is plain data");
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        let (format, definition) = bytes.split_first().unwrap_or_else(|| corrupt());
        check_format("a statement shape", (*format).into(), FORMAT.into());
        serde_cbor::from_slice(definition).unwrap_or_else(|_| corrupt())
    }

    pub(super) fn read(row: &Tuple) -> (i64, Self) {
        (
            row.get(ID).as_integer(),
            row.get(DEFINITION).with_bytes(Self::from_bytes),
        )
    }
}

/// A shape that this backend writes statements of.
pub struct Interned {
    pub shape: Shape,
    table: TableId,
    /// Known once the row that holds it has committed.
    id: Cell<Option<i64>>,
    bytes: Vec<u8>,
    codecs: std::cell::OnceCell<Vec<Codec>>,
}

impl Interned {
    pub fn new(table: TableId, shape: Shape) -> Self {
        Self {
            bytes: shape.to_bytes(),
            shape,
            table,
            id: Cell::new(None),
            codecs: Default::default(),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The codecs of its constants, made on first use.
    pub fn codecs(&self, make: impl FnOnce() -> Vec<Codec>) -> &[Codec] {
        self.codecs.get_or_init(make)
    }

    /// Stores the shape if need be. Two writers may each store it: neither waits for the other.
    #[inline]
    pub(super) fn id(&self) -> i64 {
        self.id.get().unwrap_or_else(|| scratch(|| self.store()))
    }

    fn store(&self) -> i64 {
        let heap = Heap::open(HEAP, Lock::RowExclusive);
        let digest = xxh3_64(&self.bytes) as i64;
        let mut found = None;
        let bounds = [Bound::Equal(self.table.into()), Bound::Equal(digest)];
        heap.cursor(&[TABLE, DIGEST], &Snapshot::COMMITTED)
            .each(bounds, |row| {
                if row
                    .get(DEFINITION)
                    .with_bytes(|stored| stored == self.bytes)
                {
                    found = Some(row.get(ID).as_integer());
                    if !transaction::is_current(row.writer()) {
                        self.id.set(found);
                    }
                }
            });
        found.unwrap_or_else(|| {
            let id = clock::next_serial();
            let row = [
                Value::integer(id),
                Value::integer(self.table),
                Value::integer(digest),
                Value::bytes(&self.bytes),
            ];
            heap.insert(&row, transaction::writing_command());
            id
        })
    }
}
