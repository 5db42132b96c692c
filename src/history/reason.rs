//! Why a statement cannot be evaluated row by row.

use serde::{Deserialize, Serialize};
use std::fmt;

/// A name in a reason is that of a function.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ByEffectReason {
    WritingWith,
    Merge,
    OnConflict,
    Join,
    Subquery,
    ReadsTable,
    ReadsWholeRow,
    Cursor,
    BeforeTrigger,
    UserFunction(String),
    ReadsDatabase(String),
    Volatile(String),
    DependsOnDatabase(String),
    UntypedValue,
    TodaysZone,
    CatalogCast,
    DomainCast,
    UnknownConstruct,
    Unwritable,
    ConstantFailed,
    GeneratedInPartition,
    Secret,
    Excluded,
    ByTrigger,
    ByFunction,
    Unplanned,
    TriggersDisabled,
    /// This and the next are found only when a statement is replayed.
    Outdated,
    ReadsPresent,
    /// Format 1 has only the words.
    #[serde(untagged)]
    Described(String),
}

impl ByEffectReason {
    /// Whether a table that is `exact_only` takes the statement all the same, as it always has.
    pub fn is_tolerated(&self) -> bool {
        matches!(
            self,
            Self::Secret | Self::Excluded | Self::GeneratedInPartition
        )
    }
}

/// The end of a sentence that starts with "it".
impl fmt::Display for ByEffectReason {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::UserFunction(name) => {
                return write!(out, "calls the user-written function {name}");
            }
            Self::ReadsDatabase(name) => {
                return write!(out, "calls {name}, which reads from the database");
            }
            Self::Volatile(name) => return write!(out, "calls the volatile function {name}"),
            Self::DependsOnDatabase(name) => {
                return write!(
                    out,
                    "calls {name}, whose result depends on the state of the database"
                );
            }
            Self::WritingWith => "is part of a WITH query that changes data",
            Self::Merge => "is a MERGE",
            Self::OnConflict => "has an ON CONFLICT clause",
            Self::Join => "has a join or a subquery",
            Self::Subquery => "has a subquery",
            Self::ReadsTable => "reads a table",
            Self::ReadsWholeRow => "reads prov, a system column or the whole row",
            Self::Cursor => "takes its row from a cursor",
            Self::BeforeTrigger => "fires a BEFORE row trigger, which may change or skip rows",
            Self::UntypedValue => "uses a value of no fixed type",
            Self::TodaysZone => "reads a time that takes today's zone offset",
            Self::CatalogCast => {
                "casts through text to or from a type that depends on the catalogs"
            }
            Self::DomainCast => "casts to a domain inside an expression",
            Self::UnknownConstruct => {
                "uses a construct that cannot be replayed, such as a sequence"
            }
            Self::Unwritable => "has an expression that cannot be written as SQL and read back",
            Self::ConstantFailed => {
                "has a constant that could not be evaluated before the statement ran"
            }
            Self::GeneratedInPartition => "reaches a partition with a generated column of its own",
            Self::Secret => {
                "could pass a value to pgcrypto or an excluded column, which history does not keep"
            }
            Self::Excluded => "uses an excluded column, whose values history does not keep",
            Self::ByTrigger => "was issued by a trigger or a cascade",
            Self::ByFunction => "was issued by a function that another statement called",
            Self::Unplanned => "was not seen by the planner's hook",
            Self::TriggersDisabled => "let writes go unrecorded",
            Self::Outdated => {
                "names a type, value, function or collation that has since been renamed or dropped"
            }
            Self::ReadsPresent => "reads a time such as 'now' from text",
            Self::Described(words) => words,
        })
    }
}
