//! The ways by which a command could have carried a difference from one table to another.
//!
//! A flow is a definition. A *note* of it is a record that says when it happened. A flow that has
//! no notes counts as happening at any time.

use super::definition::{Definition, Kind};
use super::{TableId, key};
use crate::pg::storage::spi::Query;
use crate::pg::{Oid, catalog};
use serde::{Deserialize, Serialize};

/// Stands for the table of what wrote no tracked one.
pub const NO_TABLE: TableId = 0;

/// A permanent table that has no history. A rename keeps its OID, and a restore its name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Untracked {
    pub oid: u32,
    pub name: String,
}

impl Untracked {
    pub fn of(relation: Oid) -> Self {
        Self {
            oid: relation.to_u32(),
            name: catalog::relation_name(relation).unwrap_or_default(),
        }
    }

    /// A table shares its rows with all that it inherits from, so the topmost stands for it.
    pub fn of_family(relation: Oid) -> Self {
        let sql = "WITH RECURSIVE above(relation, depth) AS (
                       SELECT $1, 0
                       UNION SELECT inhparent, depth + 1 FROM above, pg_inherits
                             WHERE inhrelid = relation AND inhseqno = 1)
                   SELECT relation FROM above ORDER BY depth DESC LIMIT 1";
        let root = catalog::partition_root(relation);
        if !catalog::has_parent(root) {
            return Self::of(root);
        }
        Self::of(Query::new(sql).oid(root).collect(|row| row.get(1).as_oid())[0])
    }

    pub fn may_be(&self, other: &Self) -> bool {
        self.oid == other.oid || self.name == other.name
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Source {
    /// Which rows it has, and their values in `columns`, or else in all.
    Table {
        id: TableId,
        columns: Option<Vec<usize>>,
    },
    Untracked(Untracked),
    /// The library was loaded while the command ran, so it may have read any.
    AnyUntracked,
    /// What may hold a value from anywhere: a temporary table, a materialized view, a cursor.
    Unknown,
    /// The transaction itself, which differs if it is switched off.
    Transaction,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Sink {
    /// The table that the flow is filed under.
    Own,
    /// The same, and the others of its transaction, which an error would have rolled back.
    Transaction,
    /// The command runs code that could write any table.
    Anywhere,
    Untracked(Untracked),
    AnyUntracked,
    /// A table that commands read, and whose history has been removed since.
    Removed(TableId),
    /// The definition of a tracked table, which may have been dropped since, or of some code.
    Schema(TableId),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    pub source: Source,
    pub sink: Sink,
    /// For one whose notes were removed with their table, the position at which that happened.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<i64>,
    /// Whether the command may have had the source from a setting, so that a re-run would not see it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_inherited: bool,
}

impl Flow {
    pub fn new(source: Source, sink: Sink) -> Self {
        Self {
            source,
            sink,
            until: None,
            is_inherited: false,
        }
    }
}

impl Definition for Flow {
    const KIND: Kind = Kind::Flow;
}

impl Source {
    /// Adds it to a list in which the reads of one table are one.
    pub fn add_to(self, sources: &mut Vec<Self>) {
        for known in sources.iter_mut() {
            match (known, &self) {
                (
                    Self::Table { id, columns },
                    Self::Table {
                        id: other,
                        columns: more,
                    },
                ) if id == other => {
                    *columns = columns.take().zip(more.as_ref()).map(|(mut all, more)| {
                        all.extend(more);
                        all.sort_unstable();
                        all.dedup();
                        all
                    });
                    return;
                }
                (known, source) if known == source => return,
                _ => {}
            }
        }
        sources.push(self);
    }

    /// What the notes of its flows are found by.
    pub fn key(&self) -> Option<i64> {
        match self {
            Self::Table { id, .. } => Some(key::of_reads(*id)),
            Self::Transaction => None,
            Self::Untracked(_) | Self::AnyUntracked | Self::Unknown => {
                Some(key::of_reads(NO_TABLE))
            }
        }
    }
}
