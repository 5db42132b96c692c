//! The triggers that record statements that have no plan, and each row's change.

use super::running::{self, Origin};
use super::tracked::layout_of;
use super::{equipment, stamps, start, truncation};
use crate::journal::pending::{self, Statement};
use crate::journal::record::{StoredChange, StoredVersion};
use crate::journal::{Command, Layout, clock};
use crate::pg::call::sql_functions;
use crate::pg::trigger::{self, Answer, Fired, Operation};
use crate::pg::tuple::Tuple;
use crate::pg::{Error, Snapshot, State, scratch, transaction};
use std::cell::RefCell;
use upprov_algebra::Anchor;

sql_functions![begin_statement, record_row, record_truncate];

thread_local! {
    static CELLS: RefCell<[Vec<u8>; 2]> = RefCell::default();
}

fn begin_statement(fired: Fired) -> Answer {
    let is_first_call = super::JUST_LOADED.replace(false);
    let layout = layout_of(&fired);
    if !running::is_planned(layout.table.id) {
        let command = match fired.operation() {
            Operation::Insert => Command::Insert,
            Operation::Update => Command::Update,
            Operation::Delete | Operation::Truncate => Command::Delete,
        };
        let is_copy = command == Command::Insert && trigger::client_is_copying();
        // Planning any partition would have loaded the library before this trigger did.
        let reaches_nothing = is_first_call
            && command != Command::Insert
            && !fired.relation().holds_rows()
            && !equipment::lacks_index(layout.relation);
        let statement = if reaches_nothing {
            start::out_of_reach(&layout, fired.relation(), command)
        } else {
            start::unplanned(&layout, command, transaction::writing_command(), is_copy)
        };
        // An insertion may yet turn out to be a function's COPY.
        if command != Command::Insert {
            start::refuse_if_exact_only(&layout, &statement.shape.shape);
        }
        running::begin(statement, Origin::Trigger);
    }
    Answer::NONE
}

fn record_row(fired: Fired) -> Answer {
    let (layout, (old, new), command) = (layout_of(&fired), fired.rows(), fired.command());
    if !truncation::admits(&layout, old, new) {
        return Answer::NONE;
    }
    let record = |statement: &mut Statement| {
        start::refuse_if_exact_only(&layout, &statement.shape.shape);
        record_change(&layout, statement, old, new);
    };
    if running::by_command(layout.table.id, command, record).is_none() {
        // Logical replication fires no statement trigger.
        running::begin(
            start::unplanned(&layout, Command::Merge, command, false),
            Origin::Trigger,
        );
        running::by_command(layout.table.id, command, record);
    }
    Answer::NONE
}

/// The version that a change makes, which a new row's `prov` must name.
fn anchor_of_change(layout: &Layout, old: Option<&Tuple>, new: Option<&Tuple>) -> Anchor {
    let next = old.and_then(|old| layout.anchor(old)).map(|anchor| Anchor {
        version: anchor.version + 1,
        ..anchor
    });
    let Some(new) = new else {
        return next.unwrap_or_else(|| Anchor {
            row: clock::next_row(),
            version: 1,
        });
    };
    let is_genuine = |anchor: &Anchor| match next {
        Some(next) => next == *anchor,
        None => stamps::was_issued(layout, *anchor),
    };
    layout.anchor(new).filter(is_genuine).unwrap_or_else(|| {
        let name = layout.table.name();
        let message = format!("column \"prov\" of table \"{name}\" was not set by upprov");
        Error::new(State::ERRCODE_TRIGGERED_DATA_CHANGE_VIOLATION, message)
            .hint(
                "Trigger \"~upprov_stamp\" must be enabled, \
                 and no later trigger may change that column.",
            )
            .raise()
    })
}

fn record_change(layout: &Layout, statement: &Statement, old: Option<&Tuple>, new: Option<&Tuple>) {
    let anchor = anchor_of_change(layout, old, new);
    CELLS.with_borrow_mut(|cells| {
        let mut ends = [0; 2];
        for ((row, bytes), end) in [old, new].into_iter().zip(&mut *cells).zip(&mut ends) {
            bytes.clear();
            bytes.shrink_to(1 << 20);
            if let Some(row) = row {
                scratch(|_| layout.put_cells(bytes, row));
                *end = bytes.len();
                row.get(layout.prov)
                    .present()
                    .into_iter()
                    .for_each(|stamp| stamp.with_bytes(|stamp| bytes.extend_from_slice(stamp)));
            }
        }
        let version = |row: Option<&Tuple>, at: usize| {
            row.map(|_| cells[at].split_at(ends[at]))
                .map(|(cells, stamp)| StoredVersion { cells, stamp })
        };
        let change = StoredChange {
            row: anchor.row,
            version: anchor.version,
            old: version(old, 0),
            new: version(new, 1),
        };
        let is_arrival_of_move = old.is_none() && anchor.version > 0;
        pending::add_change(statement, &change, !is_arrival_of_move);
    });
}

fn record_truncate(fired: Fired) -> Answer {
    let (layout, relation) = (layout_of(&fired), fired.relation());
    let snapshot = Snapshot::latest();
    if let Some(statement) = truncation::begin(&layout, relation) {
        relation.scan(&snapshot, |row| {
            record_change(&layout, &statement, Some(row), None);
            true
        });
    }
    Answer::NONE
}
