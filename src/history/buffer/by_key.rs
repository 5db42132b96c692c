//! Files the changes of a table without the column under the slots of their keys.

use super::{PENDING, Statement, add_change};
use crate::history::Table;
use crate::history::by_key::mark::{Link, Mark, Site};
use crate::history::filing::{self, Key};
use crate::history::record::{StoredChange, StoredVersion};
use std::cell::{Cell, RefCell};
use upprov_algebra::Anchor;

/// A version of a row, as its writer knows it.
#[derive(Clone, Copy)]
pub struct Seen<'a> {
    pub cells: &'a [u8],
    pub site: Site,
    /// From an undo, for a row that it brings back or that has no history yet.
    pub anchor: Option<Anchor>,
}

/// A version that is ready to be stored.
#[derive(Clone, Copy)]
struct Filed<'a> {
    cells: &'a [u8],
    slot: u64,
    mark: Mark,
}

/// A row that has left a partition, for the one that the same statement's next insertion names.
#[derive(Clone, Copy)]
struct Departure {
    statement: (i64, u32),
    turn: u64,
    slot: u64,
}

thread_local! {
    /// One for each statement that is between the halves of a move. Triggers run others there.
    static DEPARTURES: RefCell<Vec<Departure>> = RefCell::default();
    static MARKS: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

fn next_turn() -> u64 {
    PENDING.with_borrow_mut(|pending| {
        pending.turns += 1;
        pending.turns
    })
}

fn name(statement: &Statement) -> (i64, u32) {
    (statement.part.transaction, statement.number)
}

fn file<'a>(table: &Table, key: &Key, seen: Seen<'a>) -> Filed<'a> {
    let filing = key.file(&table.first_rows, seen.cells);
    Filed {
        cells: seen.cells,
        slot: filing.slot,
        mark: Mark {
            site: seen.site,
            check: filing.check,
            anchor: seen.anchor,
        },
    }
}

/// A change with neither version only holds its link.
fn put(statement: &Statement, slot: u64, link: Link, [old, new]: [Option<Filed>; 2], counts: bool) {
    let mut marks = MARKS.take();
    marks.clear();
    old.inspect(|old| old.mark.put(&mut marks, None));
    let middle = marks.len();
    new.inspect(|new| new.mark.put(&mut marks, old.as_ref().map(|old| &old.mark)));
    let (first, second) = marks.split_at(middle);
    let [old, new] = [(old, first), (new, second)].map(|(version, prov_value)| {
        version.map(|Filed { cells, .. }| StoredVersion { cells, prov_value })
    });
    let change = StoredChange {
        row: slot,
        version: link.to_number(),
        old,
        new,
    };
    add_change(statement, &change, counts);
    MARKS.set(marks);
}

/// `counts` is false for a change that adds nothing to the statement's number of rows.
pub fn add(statement: &Statement, table: &Table, versions: [Option<Seen>; 2], counts: bool) {
    let key = table.key.as_ref().expect("a table without the column");
    let departure = take_departure(statement);
    match versions.map(|seen| seen.map(|seen| file(table, key, seen))) {
        [Some(old), Some(new)] if old.slot != new.slot => {
            let turn = next_turn();
            let link = |slot| Link::Move { turn, slot };
            put(
                statement,
                old.slot,
                link(new.slot),
                [Some(old), None],
                counts,
            );
            put(
                statement,
                new.slot,
                link(old.slot),
                [None, Some(new)],
                false,
            );
        }
        [Some(old), new] => put(statement, old.slot, Link::Turn(0), [Some(old), new], counts),
        [None, Some(mut new)] => match departure {
            Some(Departure { turn, slot, .. }) => {
                let link = |slot| Link::Move { turn, slot };
                put(statement, slot, link(new.slot), [None, None], false);
                put(statement, new.slot, link(slot), [None, Some(new)], false);
            }
            None => {
                if !key.is_unique {
                    new.mark.check = filing::NO_CHECK;
                }
                insert(statement, new, counts)
            }
        },
        [None, None] => {}
    }
}

fn insert(statement: &Statement, new: Filed, counts: bool) {
    let (slot, turn) = (new.slot, Link::Turn(next_turn()));
    put(statement, slot, turn, [None, Some(new)], counts);
    if let Some(Anchor { row, .. }) = new.mark.anchor
        && filing::home(row) != slot
    {
        let tail = filing::tail(row);
        let link = Link::Return { tail, slot };
        put(statement, filing::home(row), link, [None, None], false);
    }
}

/// The deletion by which a row moves to another partition. Where it goes is not known yet.
pub fn add_departure(statement: &Statement, table: &Table, old: Seen) {
    let key = table.key.as_ref().expect("a table without the column");
    let (old, turn) = (file(table, key, old), next_turn());
    let slot = old.slot;
    take_departure(statement);
    put(
        statement,
        slot,
        Link::Move { turn, slot },
        [Some(old), None],
        true,
    );
    DEPARTURES.with_borrow_mut(|all| {
        all.retain(|own| own.statement.0 == statement.part.transaction);
        all.push(Departure {
            statement: name(statement),
            turn,
            slot,
        })
    });
}

fn take_departure(statement: &Statement) -> Option<Departure> {
    DEPARTURES.with_borrow_mut(|all| {
        let at = all
            .iter()
            .rposition(|own| own.statement == name(statement))?;
        Some(all.remove(at))
    })
}
