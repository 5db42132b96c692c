//! The triggers that keep `prov` current and record each row's change.

use super::classify::INTERCEPTED;
use super::running::{self, Origin};
use super::{label, start};
use crate::journal::pending::{self, Statement};
use crate::journal::record::{StoredChange, StoredVersion};
use crate::journal::{Command, Layout, clock};
use crate::pg::call::sql_functions;
use crate::pg::relation::{Place, Tuple};
use crate::pg::trigger::{self, Answer, Fired, Operation};
use crate::pg::{Error, Oid, Snapshot, State, Value, executor, scratch, transaction};
use std::cell::RefCell;
use std::rc::Rc;
use upprov_algebra::{Anchor, Var, stamp};

sql_functions![begin_statement, stamp_row, record_row, record_truncate];

/// The last update of a partition's row at one trigger depth, in case it turns into a move.
struct Stamped {
    relation: Oid,
    place: Place,
    stamp: Vec<u8>,
}

thread_local! {
    static STAMPED: RefCell<Vec<Option<Stamped>>> = RefCell::default();
    static CELLS: RefCell<[Vec<u8>; 2]> = RefCell::default();
}

fn layout_of(fired: &Fired) -> Rc<Layout> {
    Layout::of(fired.relation().oid()).unwrap_or_else(|| {
        Error::new(
            State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!(
                "table \"{}\" has upprov's triggers but no history",
                fired.relation().name()
            ),
        )
        .detail("It was probably restored without the tables of schema upprov.")
        .hint("Call prov_untrack, then track it again.")
        .raise()
    })
}

fn begin_statement(fired: Fired) -> Answer {
    let layout = layout_of(&fired);
    if !running::is_planned(layout.table.id) {
        let command = match fired.operation() {
            Operation::Insert => Command::Insert,
            Operation::Update => Command::Update,
            Operation::Delete | Operation::Truncate => Command::Delete,
        };
        let is_copy = command == Command::Insert && trigger::client_is_copying();
        let statement = start::unplanned(&layout, command, transaction::writing_command(), is_copy);
        // An insertion may yet turn out to be a function's COPY.
        if command != Command::Insert {
            start::refuse_if_exact_only(&layout, &statement.shape.shape);
        }
        running::begin(statement, Origin::Trigger, None);
    }
    Answer::NONE
}

fn stamp_row(fired: Fired) -> Answer {
    let (layout, (old, new)) = (layout_of(&fired), fired.rows());
    let written = new.and_then(|new| new.get(layout.prov).present());
    if written.is_some_and(|written| written.with_bytes(stamp::anchor_of).is_none()) {
        Error::new(State::ERRCODE_GENERATED_ALWAYS, format!("cannot write a value to column \"prov\" of table \"{}\"", layout.table.name()))
            .detail("upprov maintains that column, and ignores only NULL and anchored values.")
            .hint("If the value was meant for a column that was added after prov, give the statement a column list.")
            .raise();
    }
    let is_copy = trigger::is_copying_row();
    let stamp_by = |variable: &Var| stamp(&layout, old.as_ref(), written, variable);
    let stamped = running::current(layout.table.id, |running| {
        if is_copy
            && running.origin == Origin::Trigger
            && running.statement.shape.shape.reason() == Some(start::UNSEEN)
            && running.statement.shape.shape.command == Command::Insert
        {
            running
                .statement
                .reshape(start::unplanned_shape(&layout, Command::Insert, true));
        }
        stamp_by(&running.variable)
    });
    let stamp = stamped.unwrap_or_else(|| stamp_by(&pending::variable(label::current_part())));
    fired.with_column(layout.prov, Value::bytes(&stamp))
}

fn stamp(layout: &Layout, old: Option<&Tuple>, written: Option<Value>, by: &Var) -> Vec<u8> {
    let mut out = Vec::with_capacity(32);
    let is_partition = layout.relation != layout.table.relation;
    let remembered = |new: Option<Stamped>| {
        let depth = executor::trigger_depth();
        STAMPED.with_borrow_mut(|all| {
            all.resize_with(all.len().max(depth + 1), || None);
            std::mem::replace(&mut all[depth], new)
        })
    };
    let Some(old) = old else {
        let is_moving = |last: &Stamped| {
            written.is_some_and(|written| written.with_bytes(|written| written == last.stamp))
                && trigger::was_moved(last.relation, last.place)
        };
        match is_partition
            .then(|| remembered(None))
            .flatten()
            .filter(is_moving)
        {
            Some(moving) => out = moving.stamp,
            None => stamp::first(&mut out, by, clock::next_row()),
        }
        return out;
    };
    match old
        .get(layout.prov)
        .present()
        .filter(|_| layout.anchor(old).is_some())
    {
        Some(last) => last.with_bytes(|last| stamp::next(&mut out, last, by)),
        // The row was written with triggers off, and enters history now.
        None => stamp::bare(
            &mut out,
            Anchor {
                row: clock::next_row(),
                version: 1,
            },
        ),
    }
    if is_partition {
        remembered(Some(Stamped {
            relation: layout.relation,
            place: old.place(),
            stamp: out.clone(),
        }));
    }
    out
}

fn record_row(fired: Fired) -> Answer {
    let (layout, (old, new), command) = (layout_of(&fired), fired.rows(), fired.command());
    let intercepted = layout.intercepted[fired.operation() as usize];
    let record = |statement: &mut Statement| {
        // A partition can have triggers that its parent lacks.
        if intercepted && statement.shape.shape.reads.is_some()
            || intercepted && statement.shape.shape.is_exact()
        {
            let mut shape = statement.shape.shape.clone().demoted(INTERCEPTED);
            (shape.reads, shape.runs_user_code) = (None, true);
            statement.reshape(layout.intern(shape));
        }
        start::refuse_if_exact_only(&layout, &statement.shape.shape);
        record_change(&layout, statement, old.as_ref(), new.as_ref());
    };
    if running::by_command(layout.table.id, command, record).is_none() {
        // Logical replication fires no statement trigger.
        running::begin(
            start::unplanned(&layout, Command::Merge, command, false),
            Origin::Trigger,
            None,
        );
        running::by_command(layout.table.id, command, record);
    }
    Answer::NONE
}

fn record_change(layout: &Layout, statement: &Statement, old: Option<&Tuple>, new: Option<&Tuple>) {
    let next = old.and_then(|old| layout.anchor(old)).map(|anchor| Anchor {
        version: anchor.version + 1,
        ..anchor
    });
    let anchor = match new {
        None => next.unwrap_or_else(|| Anchor { row: clock::next_row(), version: 1 }),
        Some(new) => layout.anchor(new).filter(|anchor| next.is_none_or(|next| next == *anchor)).unwrap_or_else(|| {
            Error::new(State::ERRCODE_TRIGGERED_DATA_CHANGE_VIOLATION, format!("column \"prov\" of table \"{}\" was not set by upprov", layout.table.name()))
                .hint("Trigger \"~upprov_stamp\" must be enabled, and no later trigger may change that column.")
                .raise()
        }),
    };
    CELLS.with_borrow_mut(|cells| {
        let mut ends = [0; 2];
        for ((row, bytes), end) in [old, new].into_iter().zip(&mut *cells).zip(&mut ends) {
            bytes.clear();
            bytes.shrink_to(1 << 20);
            if let Some(row) = row {
                scratch(|| layout.put_cells(bytes, row));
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
    let statement = start::truncation(&layout, &relation);
    relation.scan(&snapshot, |row| {
        record_change(&layout, &statement, Some(row), None);
        true
    });
    Answer::NONE
}
