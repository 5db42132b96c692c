//! A statement's facts in memory, and how they are cut into records.

use crate::history::inline_records::{Keys, RawRecord};
use crate::history::record::{Body, block_key};
use crate::history::{Part, TableId};
use crate::pg::Oid;
use crate::pg::backend::transaction::{CommandId, Subtransaction};
use std::ops::Range;

/// A record of this size or less is stored in its page as it is, and pages fill well.
const RECORD_BYTES: usize = 1900;

pub struct Piece {
    pub row: u64,
    pub bytes: Range<usize>,
    pub counts: bool,
    pub omits: bool,
}

/// What all the records of an entry say.
#[derive(Clone, Copy)]
pub struct Heading {
    pub part: Part,
    pub number: u32,
    /// Only for a note.
    pub first: Option<u32>,
    pub command: CommandId,
    pub table: TableId,
    pub relation: Oid,
    pub definition: i64,
}

pub struct Entry {
    pub heading: Heading,
    pub subtransaction: Subtransaction,
    pub key: Option<i64>,
    /// Only in the statement's first entry.
    pub constants: Option<Vec<u8>>,
    pub changes: Vec<u8>,
    pub pieces: Vec<Piece>,
}

impl Entry {
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + self.constants.as_ref().map_or(0, Vec::len)
            + self.changes.len()
            + self.pieces.len() * size_of::<Piece>()
    }

    /// Rows that are near in number share a record and its index entry, and the first record also
    /// holds the statement. So a one-row statement is one record.
    pub(in crate::history) fn each_record(&mut self, mut emit: impl FnMut(&RawRecord)) {
        self.pieces.sort_by_key(|piece| piece.row);
        let (mut key, mut constants) = (self.key, self.constants.as_deref());
        let (mut rest, mut body) = (&self.pieces[..], Vec::with_capacity(256));
        loop {
            let mut size = constants.map_or(0, <[u8]>::len);
            let fits = |piece: &&Piece| {
                let first = size == 0;
                size += piece.bytes.len();
                (first || size <= RECORD_BYTES) && block_key(piece.row) == block_key(rest[0].row)
            };
            let (pieces, later) = rest.split_at(rest.iter().take_while(fits).count());
            let rows = pieces.iter().filter(|piece| piece.counts).count() as u64;
            body.clear();
            Body {
                part: self.heading.part,
                statement: self.heading.number,
                first: self.heading.first,
                shape: self.heading.definition,
                rows,
                constants: constants.take(),
                changes: &[],
            }
            .put(&mut body, pieces.iter().any(|piece| piece.omits));
            for piece in pieces {
                body.extend_from_slice(&self.changes[piece.bytes.clone()]);
            }
            let row_key = pieces.first().zip(pieces.last()).map(|(first, last)| {
                if first.row == last.row {
                    first.row as i64
                } else {
                    block_key(first.row)
                }
            });
            emit(&RawRecord {
                table: self.heading.table,
                keys: Keys {
                    key: key.take(),
                    row_key,
                },
                body: &body,
            });
            rest = later;
            if rest.is_empty() {
                return;
            }
        }
    }
}
