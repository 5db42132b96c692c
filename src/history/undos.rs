//! What each undo switched off: `upprov.undos`.

use super::Part;
use crate::pg::backend::transaction;
use crate::pg::storage::heap::Heap;
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Lock, Snapshot, Value, scratch};

pub(super) const HEAP: &std::ffi::CStr = c"undos";

/// Something that a valuation can switch off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Subject {
    Transaction(Part),
    Row(u64),
}

#[derive(Clone, Copy)]
pub struct Undone {
    pub by: Part,
    pub statement: u32,
    /// `None` says that the undo has [choices](super::choices).
    pub subject: Option<Subject>,
}

impl Undone {
    pub fn store_all(all: impl IntoIterator<Item = Self>) {
        let heap = Heap::open(HEAP, Lock::RowExclusive);
        for Self {
            by,
            statement,
            subject,
        } in all
        {
            let (transaction, part, row) = match subject {
                Some(Subject::Transaction(part)) => (
                    Value::integer(part.transaction),
                    Value::integer(part.number),
                    Value::NULL,
                ),
                Some(Subject::Row(row)) => (Value::NULL, Value::NULL, Value::integer(row as i64)),
                None => (Value::NULL, Value::NULL, Value::NULL),
            };
            let values = [
                Value::integer(by.transaction),
                Value::integer(by.number),
                Value::integer(statement),
                transaction,
                part,
                row,
            ];
            scratch(|_| heap.insert(&values, transaction::writing_command()));
        }
    }

    pub(super) fn read(row: &Tuple) -> Self {
        let part = |first| Part {
            transaction: row.get(first).as_integer(),
            number: row.get(first + 1).as_integer() as u32,
        };
        let subject = row.get(6).present().map_or_else(
            || row.get(4).present().map(|_| Subject::Transaction(part(4))),
            |row| Some(Subject::Row(row.as_integer() as u64)),
        );
        Self {
            by: part(1),
            statement: row.get(3).as_integer() as u32,
            subject,
        }
    }

    pub fn load_all(snapshot: &Snapshot) -> Vec<Self> {
        let mut all = Vec::new();
        Heap::open(HEAP, Lock::AccessShare)
            .relation
            .scan(snapshot, |row| {
                all.push(Self::read(row));
                true
            });
        all
    }
}
