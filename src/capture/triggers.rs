//! The triggers that record statements that have no plan, and each row's change.

use super::running::{self, SeenBy};
use super::{Capture, JUST_LOADED, by_key, prov_column, start, truncation};
use crate::history::buffer::{self, Statement};
use crate::history::record::{StoredChange, StoredVersion};
use crate::history::{StatementKind, clock};
use crate::pg::backend::transaction;
use crate::pg::fmgr::call::sql_functions;
use crate::pg::fmgr::trigger::{self, Answer, Fired, TriggerEvent};
use crate::pg::hooks::activity;
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Error, Snapshot, State};
use crate::table::TrackedTable;
use crate::tracking::adoption::table_of;
use crate::tracking::objects;
use std::cell::RefCell;
use upprov_algebra::Anchor;

sql_functions![begin_statement, record_row, record_truncate];

thread_local! {
    static CELLS: RefCell<[Vec<u8>; 2]> = RefCell::default();
}

fn begin_statement(fired: Fired) -> Answer {
    let is_first_call = JUST_LOADED.replace(false);
    let tracked = table_of(&fired);
    if is_first_call && tracked.identity.is_none() {
        activity::catch_up::<Capture>(tracked.relation);
    }
    if !running::is_planned(tracked.table.id) {
        let command = match fired.operation() {
            TriggerEvent::Insert => StatementKind::Insert,
            TriggerEvent::Update => StatementKind::Update,
            TriggerEvent::Delete | TriggerEvent::Truncate => StatementKind::Delete,
        };
        let is_copy = command == StatementKind::Insert && trigger::client_is_copying();
        // Planning any partition would have loaded the library before this trigger did.
        let reaches_nothing = is_first_call
            && command != StatementKind::Insert
            && !fired.relation().holds_rows()
            && !objects::lacks_index(tracked.relation);
        let statement = if reaches_nothing {
            start::out_of_reach(&tracked, fired.relation(), command)
        } else {
            start::unplanned(&tracked, command, transaction::writing_command(), is_copy)
        };
        // An insertion may yet turn out to be a function's COPY.
        if command != StatementKind::Insert {
            start::refuse_if_exact_only(&tracked, &statement.shape.shape);
        }
        running::begin(statement, SeenBy::Trigger);
    }
    Answer::NONE
}

fn record_row(fired: Fired) -> Answer {
    let (tracked, (old, new), command) = (table_of(&fired), fired.rows(), fired.command());
    if !truncation::admits(&tracked, old, new) {
        return Answer::NONE;
    }
    let record = |statement: &mut Statement| {
        start::refuse_if_exact_only(&tracked, &statement.shape.shape);
        record_change(&tracked, statement, old, new);
    };
    if running::by_command(tracked.table.id, command, record).is_none() {
        // Logical replication fires no statement trigger.
        running::begin(
            start::unplanned(&tracked, StatementKind::Mixed, command, false),
            SeenBy::Trigger,
        );
        running::by_command(tracked.table.id, command, record);
    }
    Answer::NONE
}

/// The version that a change makes, which a new row's `prov` must name.
fn anchor_of_change(tracked: &TrackedTable, old: Option<&Tuple>, new: Option<&Tuple>) -> Anchor {
    let identity = prov_column::column(tracked);
    let next = old
        .and_then(|old| identity.anchor(old))
        .map(|anchor| Anchor {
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
        None => prov_column::was_issued(tracked, *anchor),
    };
    identity.anchor(new).filter(is_genuine).unwrap_or_else(|| {
        let name = tracked.table.name();
        let message = format!("column \"prov\" of table \"{name}\" was not set by upprov");
        Error::new(State::ERRCODE_TRIGGERED_DATA_CHANGE_VIOLATION, message)
            .hint(
                "Trigger \"~upprov_stamp\" must be enabled, \
                 and no later trigger may change that column.",
            )
            .raise()
    })
}

fn record_change(
    tracked: &TrackedTable,
    statement: &Statement,
    old: Option<&Tuple>,
    new: Option<&Tuple>,
) {
    let Some(identity) = tracked.identity else {
        return CELLS.with_borrow_mut(|room| by_key::record(tracked, statement, [old, new], room));
    };
    let anchor = anchor_of_change(tracked, old, new);
    CELLS.with_borrow_mut(|cells| {
        tracked.put_change(cells, [old, new]);
        let mut ends = [0; 2];
        for ((row, bytes), end) in [old, new].into_iter().zip(&mut *cells).zip(&mut ends) {
            if let Some(row) = row {
                *end = bytes.len();
                identity.value(row).into_iter().for_each(|prov_value| {
                    prov_value.with_bytes(|prov_value| bytes.extend_from_slice(prov_value))
                });
            }
        }
        let version = |row: Option<&Tuple>, at: usize| {
            row.map(|_| cells[at].split_at(ends[at]))
                .map(|(cells, prov_value)| StoredVersion { cells, prov_value })
        };
        let change = StoredChange {
            row: anchor.row,
            version: anchor.version,
            old: version(old, 0),
            new: version(new, 1),
        };
        let is_arrival_of_move = old.is_none() && anchor.version > 0;
        buffer::add_change(statement, &change, !is_arrival_of_move);
    });
}

fn record_truncate(fired: Fired) -> Answer {
    let (tracked, relation) = (table_of(&fired), fired.relation());
    let snapshot = Snapshot::latest();
    if let Some(statement) = truncation::begin(&tracked, relation) {
        relation.scan(&snapshot, |row| {
            record_change(&tracked, &statement, Some(row), None);
            true
        });
    }
    Answer::NONE
}
