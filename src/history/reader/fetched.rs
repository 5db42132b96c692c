//! Records that a reader has copied out of history.

use crate::history::inline_records::RawRecord;
use crate::history::record::{Body, StoredChange};
use crate::history::{Change, Order, Part, Table, TableId, Version};
use std::ops::Range;
use std::rc::Rc;

#[derive(Clone)]
pub struct Record {
    pub table: TableId,
    pub part: Part,
    pub position: i64,
    pub(super) body: Rc<[u8]>,
}

impl Record {
    pub(super) fn new(part: Part, position: i64, draft: &RawRecord) -> Self {
        Self {
            table: draft.table,
            part,
            position,
            body: draft.body.into(),
        }
    }

    /// One that history does not hold.
    pub fn made_up(table: TableId, position: i64, body: &Body) -> Self {
        let mut bytes = Vec::new();
        body.put(&mut bytes, false);
        Self {
            table,
            part: body.part,
            position,
            body: bytes.into(),
        }
    }

    pub fn body(&self) -> Body<'_> {
        Body::read(self.part, &self.body)
    }

    pub fn order(&self) -> Order {
        Order {
            position: self.position,
            statement: self.body().statement,
        }
    }

    pub fn size(&self) -> usize {
        size_of::<Self>() + self.body.len()
    }
}

/// The records of a block of rows, and where each row's changes are among them.
#[derive(Default)]
pub struct Block {
    pub key: Option<(i64, i64)>,
    /// Sorted by row.
    pub changes: Vec<Loose>,
    /// Rows that have no record to themselves in the journal, which saves a look-up for each.
    pub never_alone: Range<u64>,
}

/// A change, by its place in its record.
pub struct Loose {
    pub row: u64,
    pub record: Record,
    pub offset: usize,
}

impl Loose {
    pub fn to_change(&self, table: &Table) -> Change {
        let body = self.record.body();
        let stored: StoredChange = body.change_at(self.offset);
        let (old, new) = stored.images(table);
        let (old_stamp, new_stamp) = stored.prov_values();
        let version = |(image, prov_value)| Version { image, prov_value };
        Change {
            order: Order {
                position: self.record.position,
                statement: body.statement,
            },
            part: body.part,
            shape: body.shape,
            version: stored.version,
            old: old.zip(old_stamp).map(version),
            new: new.zip(new_stamp).map(version),
            excluded: Some(Vec::new()),
        }
    }
}

pub fn loosen(records: Vec<Record>, changes: &mut Vec<Loose>) {
    for record in records {
        changes.extend(
            record
                .body()
                .changes_with_offsets()
                .map(|(offset, change)| Loose {
                    row: change.row,
                    record: record.clone(),
                    offset,
                }),
        );
    }
}
