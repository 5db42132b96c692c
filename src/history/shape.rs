//! Statements without their constants, stored once each in `upprov.shapes`.
//!
//! Expressions are SQL text in which `$(2c+1)` is column `c` and `$(2i+2)` is constant `i`, so they
//! hold no OID, attribute number or column name.

use super::definition::{Definition, Kind, Stored};
use super::key::{self, KeyColumn};
use super::reason::ByEffectReason;
use super::{Image, TableId, image};
use crate::pg::catalog::codec::{Codec, Encoding};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StatementKind {
    #[default]
    Insert,
    Update,
    Delete,
    Truncate,
    /// `INSERT … ON CONFLICT`, `MERGE`, and whatever else may both add and change rows.
    #[serde(rename = "merge")]
    Mixed,
    Undo,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Class {
    #[default]
    Hyperplane,
    RowLocal,
    ByEffect(ByEffectReason),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConstantType {
    pub name: String,
    pub encoding: Encoding,
    /// A column of the same type, where that is the user's: it follows a rename, and the name does not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<usize>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Formula {
    pub sql: String,
    /// The same for people, without implicit casts.
    pub shown: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    pub command: StatementKind,
    pub class: Class,
    /// A by-effect statement has its source text in one more cell after these, or a NULL if its
    /// command's note holds that; and then a NULL if the text may concern other tables.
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
    /// Whether changing a row runs code of the user's that could raise an error.
    #[serde(default)]
    pub may_fail: bool,
    /// Whether the code that issued it can tell how many rows it met.
    #[serde(default)]
    pub is_counted: bool,
    /// Each enum that its expressions use, with the labels that it had.
    #[serde(default)]
    pub enums: Vec<(ConstantType, Vec<String>)>,
    /// Whether one of its functions could lead to pgcrypto.
    #[serde(default)]
    pub passes_secret: bool,
    /// Set where the statement stands for a partition that left the table, or joined it.
    #[serde(default)]
    pub departure: Option<Departure>,
    /// The keys that its table had. Format 1 does not say.
    #[serde(default)]
    pub constraints: Option<Vec<KeyDigest>>,
    /// Likewise, what its table demanded of each row.
    #[serde(default)]
    pub row_checks: Option<RowChecks>,
    /// Set where it would be row-local but for `BEFORE` row triggers, and those cannot write.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub but_for_triggers: Option<ButForTriggers>,
    /// Whether that partition held rows, which history does not show.
    #[serde(default, skip_serializing_if = "is_default")]
    pub moves_rows: bool,
    /// The columns from this one on were converted after the statement.
    #[serde(default, skip_serializing_if = "is_default")]
    pub converted_width: usize,
    /// Whether it reads an excluded column, other than to compute such a one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reads_excluded: bool,
    /// Each excluded column that it computes from other columns, with those.
    #[serde(default, skip_serializing_if = "is_default")]
    pub excluded_from: Vec<(usize, Vec<usize>)>,
    /// Format 1 does not say.
    #[serde(default, skip_serializing_if = "is_default")]
    pub given: Given,
    /// Format 1 kept the arguments of pgcrypto's functions, and has no such field.
    #[serde(default = "yes")]
    pub may_hold_secrets: bool,
}

/// What a statement assigns to existing rows that its client has computed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Given {
    /// Those that it sets to constants, which need not be the same for all rows. Sorted.
    pub columns: Vec<usize>,
    /// The columns of the unique key by which it names its rows, if it does.
    pub key: Vec<usize>,
    /// Whether it is an `UPDATE` of several columns with such a key.
    pub can_write_back: bool,
}

impl Given {
    pub fn key_of(&self, row: &Image) -> Image {
        Image::from_cells(self.key.iter().map(|column| row.cell(*column)))
    }
}

/// What a shape would say without its `BEFORE` row triggers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ButForTriggers {
    pub may_fail: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Departure {
    Dropped,
    Detached,
    Attached,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RowChecks {
    pub not_null: Vec<usize>,
    /// A hash of the name of each `CHECK` constraint.
    pub named: Vec<u32>,
}

/// One demand of a unique index, an exclusion constraint or a foreign key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "StoredDigest", into = "StoredDigest")]
pub struct KeyDigest {
    pub demand: u8,
    pub is_deferrable: bool,
    /// A hash of the columns that it depends on.
    pub form: u32,
    /// A hash of its name.
    pub name: u32,
}

/// Without the names of the fields, since writers look shapes up by their bytes.
type StoredDigest = (u8, bool, u32, u32);

impl From<StoredDigest> for KeyDigest {
    fn from((demand, is_deferrable, form, name): StoredDigest) -> Self {
        Self {
            demand,
            is_deferrable,
            form,
            name,
        }
    }
}

impl From<KeyDigest> for StoredDigest {
    fn from(key: KeyDigest) -> Self {
        (key.demand, key.is_deferrable, key.form, key.name)
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

fn yes() -> bool {
    true
}

impl Definition for Shape {
    const KIND: Kind = Kind::Shape;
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
    pub fn reason(&self) -> Option<&ByEffectReason> {
        if let Class::ByEffect(reason) = &self.class {
            Some(reason)
        } else {
            None
        }
    }

    pub fn is_exact(&self) -> bool {
        self.reason().is_none()
    }

    /// Whether it is evaluated row by row, and nothing else depends on what it does.
    pub fn is_plain(&self) -> bool {
        self.is_exact() && !self.may_fail && !self.is_counted && self.cascading.is_empty()
    }

    /// Whether the mere presence of a row can matter to it. An upsert might insert one in its place,
    /// and a `BEFORE` trigger that skips a row can still write elsewhere.
    pub fn depends_on_presence(&self) -> bool {
        self.command == StatementKind::Mixed || self.runs_user_code
    }

    /// Whether what it does depends on something that no query of its own reads.
    pub fn takes_unseen_value(&self) -> bool {
        self.reason() == Some(&ByEffectReason::Cursor)
    }

    /// It keeps its first reason, unless that is one which `exact_only` overlooks.
    pub fn demoted(self, reason: ByEffectReason) -> Self {
        let first = self.reason().filter(|first| !first.is_tolerated());
        Self {
            class: Class::ByEffect(first.cloned().unwrap_or(reason)),
            but_for_triggers: None,
            ..self
        }
    }

    /// What is left of it once its `BEFORE` row triggers are accounted for, if that is row-local.
    pub fn without_triggers(&self) -> Option<Self> {
        self.but_for_triggers.map(|rest| Self {
            class: Class::RowLocal,
            may_fail: rest.may_fail,
            but_for_triggers: None,
            ..self.clone()
        })
    }

    /// By-effect, and with nothing known of its predicate.
    pub fn without_expressions(self, reason: ByEffectReason) -> Self {
        Self {
            keys: Vec::new(),
            ..self.without_constants(reason)
        }
    }

    /// By-effect, and known only by the key of its equality conditions.
    pub fn without_constants(self, reason: ByEffectReason) -> Self {
        Self {
            constants: Vec::new(),
            conditions: Vec::new(),
            assignments: Vec::new(),
            generated: Vec::new(),
            checks: Vec::new(),
            settings: Vec::new(),
            enums: Vec::new(),
            ..self.demoted(reason)
        }
    }

    /// Whether it has a constant that could be a password, and that no row is given or looked up by.
    pub fn has_loose_string(&self) -> bool {
        let is_string = |kind: &ConstantType| {
            kind.encoding != Encoding::Integer
                && !["numeric", "pg_catalog.uuid", "interval"].contains(&kind.name.as_str())
        };
        let is_loose = |at: usize| {
            let alone = format!("${}", Input::Constant(at).parameter());
            self.keys.iter().all(|(_, constant)| *constant != at)
                && self
                    .assignments
                    .iter()
                    .all(|(_, value)| value.shown != alone)
        };
        (self.constants.iter().enumerate()).any(|(at, kind)| is_string(kind) && is_loose(at))
    }

    /// What a statement of this shape is found by, if it can match rows.
    pub fn key(&self, table: TableId, constants: &[u8]) -> Option<i64> {
        let value = |(column, at): &(KeyColumn, usize)| (*column, image::cell(constants, *at));
        let values = self.keys.iter().map(value);
        self.matches_rows().then(|| key::of_values(table, values))
    }

    /// Whether it can act on a row that is already there.
    pub fn matches_rows(&self) -> bool {
        !matches!(self.command, StatementKind::Insert | StatementKind::Undo)
    }
}

/// A shape that this backend writes statements of.
pub struct Interned {
    pub shape: Shape,
    pub(super) stored: Stored,
    codecs: std::cell::OnceCell<Vec<Codec>>,
}

impl Interned {
    pub fn new(table: TableId, shape: Shape) -> Self {
        Self {
            stored: Stored::new(table, &shape),
            shape,
            codecs: Default::default(),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.stored.bytes
    }

    /// The codecs of its constants, made on first use.
    pub fn codecs(&self, make: impl FnOnce() -> Vec<Codec>) -> &[Codec] {
        self.codecs.get_or_init(make)
    }
}
