//! What an undo's re-runs gave. Later what-ifs take that, or at least its new rows, in place of
//! running the command again.

use super::buffer::{self, Statement};
use super::bytes::{Input, put_bytes, put_number};
use super::definition::{Definition, Kind};
use super::{Header, Image, Order, Reader, TableId, undo_notes};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::ops::Range;

/// The definition of all such notes.
#[derive(Serialize, Deserialize)]
struct Marker {}

impl Definition for Marker {
    const KIND: Kind = Kind::Rerun;
}

/// How a command left a row in a hypothetical world.
#[derive(Clone)]
pub struct Outcome {
    pub table: TableId,
    pub row: u64,
    pub version: Option<Image>,
    /// Whether it inserted the row only in that world.
    pub is_born: bool,
}

/// The differences that a command could see, for each table as a digest.
#[derive(Clone, PartialEq, Eq)]
pub struct Sight {
    /// Whether only the rows that its statement could match count.
    pub is_narrow: bool,
    pub digests: Vec<(TableId, u64)>,
}

pub struct KeptRerun {
    /// The last number of its command.
    pub command: Order,
    /// `None` once a part of it has been removed with a table's history.
    pub sight: Option<Sight>,
    /// The rows that it could concern, and that differ before it or after.
    pub rows: Vec<Outcome>,
}

impl KeptRerun {
    /// Each table has its rows in a note of its own, so that they go with its history.
    pub fn store(&self, statements: &[Statement]) {
        let has_rows = |own: &&Statement| self.rows.iter().any(|row| row.table == own.table);
        let mut tables: Vec<&Statement> = statements.iter().filter(has_rows).collect();
        if tables.is_empty() {
            tables.extend(statements.first());
        }
        let Some(sight) = &self.sight else {
            return;
        };
        for statement in &tables {
            let mut bytes = Vec::new();
            let head = [
                self.command.position as u64,
                self.command.statement.into(),
                tables.len() as u64,
                (sight.digests.len() as u64) << 1 | u64::from(sight.is_narrow),
            ];
            let digests = (sight.digests.iter()).flat_map(|(table, own)| [*table as u64, *own]);
            (head.into_iter().chain(digests)).for_each(|number| put_number(&mut bytes, number));
            for row in self.rows.iter().filter(|row| row.table == statement.table) {
                let tag = u64::from(row.is_born) << 1 | u64::from(row.version.is_some());
                put_number(&mut bytes, row.row << 2 | tag);
                (row.version.iter()).for_each(|image| put_bytes(&mut bytes, image.bytes()));
            }
            undo_notes::add_note(statement, &Marker {}, &bytes);
        }
        buffer::relieve();
    }

    /// Those of the undo whose notes have these `numbers` in a part. Their images lack the columns that were added since.
    pub fn all_of(reader: &Reader, header: &Header, numbers: Range<u32>) -> Vec<Self> {
        // For each command and sight, the notes that are still missing.
        let mut all = BTreeMap::<_, (u64, Self)>::new();
        undo_notes::each_note::<Marker>(reader, header, |table, number, bytes| {
            if !numbers.contains(&number) {
                return;
            }
            let mut input = Input(bytes);
            let (notes, command, sight) = read_head(&mut input);
            let key = (command, sight.digests.clone());
            let blank = || Self {
                command,
                sight: Some(sight),
                rows: Vec::new(),
            };
            let (missing, kept) = all.entry(key).or_insert_with(|| (notes, blank()));
            *missing = missing.saturating_sub(1);
            while !input.0.is_empty() {
                let tagged = input.number();
                kept.rows.push(Outcome {
                    table,
                    row: tagged >> 2,
                    version: (tagged & 1 != 0).then(|| Image::new(input.bytes())),
                    is_born: tagged & 2 != 0,
                });
            }
        });
        let whole = |(missing, kept): (u64, Self)| Self {
            sight: kept.sight.filter(|_| missing == 0),
            ..kept
        };
        all.into_values().map(whole).collect()
    }
}

fn read_head(input: &mut Input) -> (u64, Order, Sight) {
    let command = Order {
        position: input.number() as i64,
        statement: input.number() as u32,
    };
    let (notes, tagged) = (input.number(), input.number());
    let digests = (0..tagged >> 1).map(|_| (input.number() as TableId, input.number()));
    let sight = Sight {
        is_narrow: tagged & 1 != 0,
        digests: digests.collect(),
    };
    (notes, command, sight)
}
