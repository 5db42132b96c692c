//! The current transaction's history, held in memory and written just before it commits.
//!
//! Waiting lets each record carry its position. A large transaction writes early instead, in
//! bounded batches, and those records get their position from its header.

pub mod by_key;
mod entry;
mod write;

use super::flow::NO_TABLE;
use super::header::Origin;
use super::inline_records::{InlineRecords, RawRecord};
use super::membership::is_still_tracked;
use super::record::{StoredChange, UNCOMMITTED};
use super::shape::Interned;
use super::{Header, Part, TableId, clock};
use crate::pg::backend::transaction::{self, CommandId, Subtransaction};
use crate::pg::catalog::session;
use crate::pg::{Oid, Snapshot};
use entry::{Entry, Heading, Piece};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::mem::take;
use std::ops::RangeInclusive;
use std::rc::Rc;
use upprov_algebra::Var;

const BUFFER_BYTES: usize = 4 << 20;
const SMALL_CHANGE: usize = 128;

/// A statement that has begun.
#[derive(Clone)]
pub struct Statement {
    pub part: Part,
    pub number: u32,
    pub command: CommandId,
    pub table: TableId,
    pub shape: Rc<Interned>,
    shape_id: i64,
    /// A relation of the table that this transaction has locked.
    pub relation: Oid,
}

impl Statement {
    /// Records it under another shape, when its rows show that the first was wrong.
    pub fn reshape(&mut self, shape: Rc<Interned>) {
        self.shape_id = shape.stored.id();
        self.shape = shape;
    }

    fn heading(&self) -> Heading {
        Heading {
            part: self.part,
            number: self.number,
            first: None,
            command: self.command,
            table: self.table,
            relation: self.relation,
            definition: self.shape_id,
        }
    }
}

/// A record about a command: a flow, or its text.
pub struct Note {
    pub part: Part,
    /// The table that it is filed under, and is forgotten with.
    pub table: TableId,
    pub relation: Oid,
    pub statements: RangeInclusive<u32>,
    pub definition: i64,
}

/// What one subtransaction added to one part.
struct Tally {
    subtransaction: Subtransaction,
    part: u32,
    statements: i64,
    rows: i64,
    tables: Vec<(TableId, Oid)>,
    /// Whether it has notes that are filed under no table.
    has_notes: bool,
}

#[derive(Default)]
struct Pending {
    id: Option<i64>,
    origins: Vec<Origin>,
    parts_by_label: FxHashMap<Option<String>, u32>,
    statements: u32,
    /// The insertions and moves in tables without the column.
    turns: u64,
    tallies: Vec<Tally>,
    entries: Vec<Entry>,
    bytes: usize,
    room: Vec<u8>,
}

thread_local! {
    static PENDING: RefCell<Pending> = RefCell::default();
}

impl Pending {
    fn has_history(&self) -> bool {
        let mut tables = self.tallies.iter().flat_map(|tally| &tally.tables);
        tables.any(|(table, relation)| is_still_tracked(*table, *relation))
            || self.tallies.iter().any(|tally| tally.has_notes)
                && is_still_tracked(NO_TABLE, Oid::INVALID)
    }

    fn tally(&mut self, subtransaction: Subtransaction, part: u32) -> &mut Tally {
        if self
            .tallies
            .last()
            .is_none_or(|last| (last.subtransaction, last.part) != (subtransaction, part))
        {
            self.tallies.push(Tally {
                subtransaction,
                part,
                statements: 0,
                rows: 0,
                tables: Vec::new(),
                has_notes: false,
            });
        }
        self.tallies.last_mut().expect("just pushed")
    }

    fn push(&mut self, heading: Heading, key: Option<i64>, constants: Option<Vec<u8>>) {
        let subtransaction = transaction::subtransaction();
        let entry = Entry {
            heading,
            subtransaction,
            key,
            constants,
            changes: Vec::with_capacity(SMALL_CHANGE),
            pieces: Vec::new(),
        };
        self.bytes += entry.size();
        self.entries.push(entry);
    }

    /// Removes the entries of `subtransaction` and of those that began after it.
    fn take_from(&mut self, subtransaction: Subtransaction) -> Vec<Entry> {
        let kept = self
            .entries
            .iter()
            .rposition(|entry| entry.subtransaction < subtransaction)
            .map_or(0, |last| last + 1);
        let taken = self.entries.split_off(kept);
        self.bytes -= taken.iter().map(Entry::size).sum::<usize>();
        taken
    }

    fn headers(&self, origins: Vec<Origin>, position: i64) -> Vec<Header> {
        let transaction = self.id.unwrap_or_default();
        let blank = |(origin, number)| Header {
            part: Part {
                transaction,
                number,
            },
            position,
            statements: 0,
            rows: 0,
            tables: Vec::new(),
            origin,
            inline_records: InlineRecords::new(),
        };
        let mut headers: Vec<Header> = origins.into_iter().zip(0..).map(blank).collect();
        let mut is_needed = vec![false; headers.len()];
        for tally in &self.tallies {
            is_needed[tally.part as usize] |= tally.statements + tally.rows > 0 || tally.has_notes;
            let header = &mut headers[tally.part as usize];
            header.statements += tally.statements;
            header.rows += tally.rows;
            for (table, _) in &tally.tables {
                if !header.tables.contains(table) {
                    header.tables.push(*table);
                }
            }
        }
        // All its statements may have been rolled back.
        headers.retain(|header| is_needed[header.part.number as usize]);
        headers
    }

    /// Keeps the room that a small transaction needs.
    fn clear(&mut self) {
        if self.statements > 64 || self.origins.len() > 64 || self.bytes > 64 << 10 {
            *self = Self::default();
        }
        (self.id, self.statements, self.turns, self.bytes) = (None, 0, 0, 0);
        self.origins.clear();
        self.parts_by_label.clear();
        self.tallies.clear();
        self.entries.clear();
        self.room.shrink_to(1 << 10);
    }
}

/// The part of the current transaction that has `label`.
pub fn part(label: Option<String>, actor: Option<String>) -> Part {
    let id = PENDING
        .with_borrow(|pending| pending.id)
        .unwrap_or_else(clock::next_transaction);
    PENDING.with_borrow_mut(|pending| {
        pending.id = Some(id);
        let number = *pending
            .parts_by_label
            .entry(label)
            .or_insert_with_key(|label| {
                let (role, application) = (session::role_name(), session::application_name());
                pending.origins.push(Origin {
                    label: label.clone(),
                    role,
                    actor: None,
                    application,
                });
                pending.origins.len() as u32 - 1
            });
        if actor.is_some() {
            pending.origins[number as usize].actor = actor;
        }
        Part {
            transaction: id,
            number,
        }
    })
}

pub fn variable(part: Part) -> Var {
    let label = PENDING.with_borrow(|pending| pending.origins[part.number as usize].label.clone());
    label.map_or(Var::Tx(part.transaction as u64), Var::Name)
}

/// `key` is what it is found by, if it can match rows.
pub fn begin(
    (table, relation): (TableId, Oid),
    part: Part,
    command: CommandId,
    shape: Rc<Interned>,
    constants: Vec<u8>,
    key: Option<i64>,
) -> Statement {
    let shape_id = shape.stored.id();
    let statement = PENDING.with_borrow_mut(|pending| {
        pending.statements += 1;
        let statement = Statement {
            part,
            number: pending.statements,
            command,
            table,
            shape,
            shape_id,
            relation,
        };
        let tally = pending.tally(transaction::subtransaction(), part.number);
        tally.statements += 1;
        if !tally.tables.iter().any(|(known, _)| *known == table) {
            tally.tables.push((table, relation));
        }
        pending.push(statement.heading(), key, Some(constants));
        statement
    });
    write_early_beyond(BUFFER_BYTES);
    statement
}

/// `counts` is false for a change that adds nothing to the statement's number of rows.
pub fn add_change(statement: &Statement, change: &StoredChange, counts: bool) {
    let subtransaction = transaction::subtransaction();
    PENDING.with_borrow_mut(|pending| {
        let is_open = |entry: &Entry| entry.heading.number == statement.number;
        // A trigger's statements come between those of the rows that fire it.
        let open = pending
            .entries
            .iter()
            .rev()
            .take(8)
            .take_while(|entry| entry.subtransaction >= subtransaction)
            .position(is_open);
        if open.is_none() {
            pending.push(statement.heading(), None, None);
        }
        let at = pending.entries.len() - 1 - open.unwrap_or(0);
        let entry = &mut pending.entries[at];
        entry.heading.definition = statement.shape_id;
        let start = entry.changes.len();
        let omits = change.put(&mut entry.changes, &mut pending.room);
        entry.pieces.push(Piece {
            row: change.row,
            bytes: start..entry.changes.len(),
            counts,
            omits,
        });
        pending.bytes += entry.changes.len() - start + size_of::<Piece>();
        pending.tally(subtransaction, statement.part.number).rows += i64::from(counts);
    });
    // Outer subtransactions may hold a full buffer; the margin keeps batches large all the same.
    write_early_beyond(2 * BUFFER_BYTES);
}

pub fn add_note(note: Note, key: Option<i64>, cells: Option<Vec<u8>>) {
    let heading = Heading {
        part: note.part,
        number: *note.statements.end(),
        first: Some(*note.statements.start()),
        command: transaction::writing_command(),
        table: note.table,
        relation: note.relation,
        definition: note.definition,
    };
    PENDING.with_borrow_mut(|pending| {
        let tally = pending.tally(transaction::subtransaction(), note.part.number);
        tally.has_notes |= note.table == NO_TABLE;
        pending.push(heading, key, cells);
    });
}

/// The number of the last statement.
#[inline]
pub fn statement_count() -> u32 {
    PENDING.with_borrow(|pending| pending.statements)
}

/// A number that no statement will have.
pub fn next_number() -> u32 {
    PENDING.with_borrow_mut(|pending| {
        pending.statements += 1;
        pending.statements
    })
}

pub fn is_empty() -> bool {
    PENDING.with_borrow(|pending| pending.tallies.is_empty())
}

/// For each part that has a statement, one of its tables and a relation of that.
pub fn first_tables() -> Vec<(Part, TableId, Oid)> {
    let mut all: Vec<_> = PENDING.with_borrow(|pending| {
        let tables = pending.tallies.iter().flat_map(|tally| {
            let part = Part {
                transaction: pending.id.unwrap_or_default(),
                number: tally.part,
            };
            (tally.tables.iter()).map(move |(table, relation)| (part, *table, *relation))
        });
        tables.collect()
    });
    all.retain(|(_, table, relation)| is_still_tracked(*table, *relation));
    all.sort_by_key(|(part, ..)| *part);
    all.dedup_by_key(|(part, ..)| *part);
    all
}

/// Only the current subtransaction's entries can be written: a rollback would take others' too.
fn write_early_beyond(limit: usize) {
    let full = PENDING.with_borrow_mut(|pending| {
        (pending.bytes > limit).then(|| pending.take_from(transaction::subtransaction()))
    });
    if let Some(entries) = full {
        write::early(entries);
    }
}

/// Called when a statement ends.
pub fn relieve() {
    write_early_beyond(BUFFER_BYTES);
}

pub fn commit(is_preparing: bool) {
    if PENDING.with_borrow(|pending| !pending.tallies.is_empty()) {
        let mut pending = PENDING.take();
        if pending.has_history() {
            let (mut entries, origins) = (take(&mut pending.entries), take(&mut pending.origins));
            write::at_commit(
                &mut entries,
                |position| pending.headers(origins, position),
                is_preparing,
            );
            pending.entries = entries;
        }
        pending.clear();
        PENDING.set(pending);
    }
}

// A backend that is told to exit aborts its transaction without unwinding, so the buffer may be
// borrowed when the next two are called.

pub fn discard() {
    PENDING.with(|pending| {
        if let Ok(mut pending) = pending.try_borrow_mut()
            && (pending.id.is_some() || pending.statements > 0)
        {
            pending.clear();
        }
    });
}

pub fn roll_back(subtransaction: Subtransaction) {
    PENDING.with(|pending| {
        if let Ok(mut pending) = pending.try_borrow_mut() {
            pending.take_from(subtransaction);
            while pending
                .tallies
                .pop_if(|tally| tally.subtransaction >= subtransaction)
                .is_some()
            {}
        }
    });
}

/// Folds a committed subtransaction's tallies into its parent's, so that they do not pile up.
pub fn release(subtransaction: Subtransaction, parent: Subtransaction) {
    PENDING.with_borrow_mut(|pending| {
        let kept = pending
            .tallies
            .iter()
            .rposition(|tally| tally.subtransaction < subtransaction)
            .map_or(0, |last| last + 1);
        for child in pending.tallies.split_off(kept) {
            let tally = pending.tally(parent, child.part);
            tally.statements += child.statements;
            tally.rows += child.rows;
            tally.has_notes |= child.has_notes;
            tally.tables.extend(child.tables);
            tally.tables.sort_by_key(|(table, _)| *table);
            tally.tables.dedup_by_key(|(table, _)| *table);
        }
    });
}

pub fn headers() -> Vec<Header> {
    PENDING.with_borrow(|pending| pending.headers(pending.origins.clone(), UNCOMMITTED))
}

/// Shows `visit` the records that are not written yet, of the commands that `snapshot` sees.
pub(super) fn each_record(snapshot: &Snapshot, mut visit: impl FnMut(Part, &RawRecord)) {
    PENDING.with_borrow_mut(|pending| {
        for entry in pending
            .entries
            .iter_mut()
            .filter(|entry| snapshot.sees(entry.heading.command))
        {
            let part = entry.heading.part;
            entry.each_record(|draft| visit(part, draft));
        }
    });
}
