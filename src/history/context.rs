//! How a command was run. With its record's text, times and parameters, that is the whole command.

use super::definition::{Definition, Kind};
use super::shape::ConstantType;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Context {
    pub kind: CommandKind,
    /// Where there is one, the record has no text and no parameters.
    pub omission: Option<Omission>,
    pub role: String,
    pub settings: Vec<(String, String)>,
    pub parameters: Vec<ConstantType>,
}

impl Definition for Context {
    const KIND: Kind = Kind::Context;
}
