//! What a hypothesis says beside switching transactions and rows, and how an undo stores that.

use super::buffer::{self, Statement};
use super::context::Context;
use super::definition::{Definition, Kind};
use super::{Header, Part, Reader, TableId, corrupt, undo_notes};
use serde::{Deserialize, Serialize};

/// The definition of all such notes.
#[derive(Serialize, Deserialize)]
struct Marker {}

impl Definition for Marker {
    const KIND: Kind = Kind::Choices;
}

/// Some statements of one transaction: a command, a part, or all of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub transaction: i64,
    /// That of its first statement.
    pub part: u32,
    /// Whether it leaves out the statements of other parts.
    pub is_one_part: bool,
    pub first: u32,
    /// `u32::MAX` unless it is a command.
    pub last: u32,
}

impl Span {
    pub fn first_part(&self) -> Part {
        Part {
            transaction: self.transaction,
            number: self.part,
        }
    }

    pub fn holds(&self, part: Part, statement: u32) -> bool {
        part.transaction == self.transaction
            && (!self.is_one_part || part.number == self.part)
            && (self.first..=self.last).contains(&statement)
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.holds(other.first_part(), other.first) && other.last <= self.last
    }
}

/// SQL that runs in place of some statements.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Script {
    /// Empty if its context has an omission.
    pub sql: Vec<String>,
    pub context: Context,
    /// A cell for each of that context's recorded settings.
    pub values: Vec<u8>,
    /// The transaction, part and first statement of the undo that stored it.
    pub made_by: Option<(i64, u32, u32)>,
}

impl Script {
    /// Whether the caller has just given it.
    pub fn is_new(&self) -> bool {
        self.made_by.is_none()
    }

    pub fn undo(&self) -> Part {
        self.made_by
            .map_or(Part::NOBODY, |(transaction, number, _)| Part {
                transaction,
                number,
            })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Choice {
    Without(Span),
    Instead(Span, Box<Script>),
    Keeping(TableId),
    IgnoringWriteBacks,
}

impl Choice {
    /// The statements that it leaves out.
    pub fn span(&self) -> Option<&Span> {
        match self {
            Self::Without(span) | Self::Instead(span, _) => Some(span),
            Self::Keeping(_) | Self::IgnoringWriteBacks => None,
        }
    }
}

/// Each of the undo's tables gets a copy, since any of them may lose its history.
pub fn store(choices: &[Choice], statements: &[Statement]) {
    let bytes = serde_cbor::to_vec(&(statements[0].number, choices)).expect("plain data");
    (statements.iter()).for_each(|statement| undo_notes::add_note(statement, &Marker {}, &bytes));
    buffer::relieve();
}

/// Those of the undo that begins with this statement of a part.
pub fn load(reader: &Reader, header: &Header, statement: u32) -> Vec<Choice> {
    let mut found = Vec::new();
    undo_notes::each_note::<Marker>(reader, header, |_, _, bytes| {
        let (undo, choices): (u32, _) = serde_cbor::from_slice(bytes).unwrap_or_else(|_| corrupt());
        if undo == statement {
            found = choices;
        }
    });
    found
}
