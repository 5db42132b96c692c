//! How a command was run. With its record's text, times and parameters, that is the whole command.

use super::definition::{self, Definition};
use super::shape::ConstantType;
use super::table::TableId;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum CommandKind {
    /// A statement that writes.
    Statement,
    /// A `SELECT`, whose functions may write.
    Query,
    /// `CALL`, `DO`, `COPY` and the like.
    Utility,
    /// The triggers that run at a transaction's end, or that a subscription fires.
    Triggers,
    /// The library did not see it begin.
    Unseen,
}

/// Why history does not hold a command whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Omission {
    /// It has no text of its own, or that was not seen.
    NoText,
    Secret,
    TooLong,
    /// It spans several transactions.
    Commits,
    /// A parameter is of a type such as `record`.
    UntypedParameter,
    /// Its text stands for more than it did, or for something that only its session knew.
    Indirect,
}

/// The end of a sentence that starts with "it".
impl std::fmt::Display for Omission {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(match self {
            Self::NoText => "was not seen from its beginning",
            Self::Secret => {
                "could pass a value to pgcrypto or an excluded column, which history does not keep"
            }
            Self::TooLong => "is longer than history keeps",
            Self::Commits => "spans several transactions",
            Self::Indirect => {
                "was run by way of a rule, a cursor or another statement, or copied unknown rows"
            }
            Self::UntypedParameter => "has a parameter of no fixed type",
        })
    }
}

/// What came of a command's `SET CONSTRAINTS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Timing {
    Set,
    /// Triggers ran queries in it, and earlier commands may have queued those.
    SetAndFired,
}

/// A way to use a relation. Each brings other triggers, policies and keys into play.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Access {
    Read,
    Insert,
    Update,
    Delete,
    /// Giving columns their defaults.
    Defaults,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Type,
    Relation(Access),
    Function,
}

/// How a catalog object is found again, in a database that gives it another OID.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Identity {
    pub kind: Kind,
    pub schema: String,
    pub name: String,
    /// The types of a function's.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub arguments: Vec<String>,
    /// A tracked table, or with `column` one that has the type. These outlast a rename.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub table: Option<TableId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column: Option<usize>,
}

impl Identity {
    pub fn new(kind: Kind, schema: String, name: String) -> Self {
        Self {
            kind,
            schema,
            name,
            arguments: Vec::new(),
            table: None,
            column: None,
        }
    }
}

/// An object that a command could meet, as it was then.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Used {
    pub identity: Identity,
    /// How many columns it had.
    pub width: usize,
    /// The columns of a relation that is read, or the labels of an enum.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<String>,
    pub digest: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Context {
    pub kind: CommandKind,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timing: Option<Timing>,
    /// Where there is one, the record holds no text and no parameters.
    pub omission: Option<Omission>,
    /// Outside any `SECURITY DEFINER` function.
    pub role: String,
    #[serde(default)]
    pub session_role: String,
    pub settings: Vec<(String, String)>,
    /// The custom settings whose values are in the record.
    #[serde(default)]
    pub recorded_settings: Vec<String>,
    /// That of a prepared statement, if it holds no value. The record then has none.
    #[serde(default)]
    pub text: Option<String>,
    pub parameters: Vec<ConstantType>,
    #[serde(default)]
    pub objects: Vec<Used>,
}

impl Context {
    /// Whether its commands can be run again. Deferred triggers need no text for that.
    pub fn is_whole(&self) -> bool {
        match self.kind {
            CommandKind::Unseen => false,
            CommandKind::Triggers => self.omission == Some(Omission::NoText),
            _ => self.omission.is_none(),
        }
    }
}

impl Definition for Context {
    const KIND: definition::Kind = definition::Kind::Context;
}
