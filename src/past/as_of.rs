//! The table as it really was.

use super::partitions::Moves;
use super::references::References;
use super::row_set::RowSet;
use super::snapshot::HistorySnapshot;
use super::today::{self, Today};
use super::{lost, verify};
use crate::history::conversion::Lack;
use crate::history::definition::Definition;
use crate::history::inputs::Inputs;
use crate::history::record::Body;
use crate::history::{Cell, Change, Order, Shape, StatementKind, Version, gaps, image, moment};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Error, State};
use crate::table::TrackedTable;
use std::rc::Rc;

/// The rows that are not today as they were at some moment.
pub struct Changed {
    /// Sorted.
    rows: Vec<u64>,
    moves: Moves,
}

impl Changed {
    /// Whether some came with a partition. History does not name those, so only a scan finds them.
    pub fn has_unnamed(&self) -> bool {
        self.moves.has_arrivals()
    }

    pub fn contains(&self, past: &HistorySnapshot, leaf: &TrackedTable, row: &Tuple) -> bool {
        let anchor = leaf.known_anchor(&past.reader, row);
        anchor.is_some_and(|anchor| self.rows.binary_search(&anchor.row).is_ok())
            || self.moves.has_arrivals() && self.moves.brought(&leaf.image(row), Order::END)
    }
}

/// The rows that changed after `moment`. `emit` is shown what each was then, if it existed.
pub fn changed_since(
    past: &HistorySnapshot,
    tracked: &Rc<TrackedTable>,
    moment: i64,
    mut emit: impl FnMut(u64, Option<&Version>),
) -> Changed {
    let table = &tracked.table;
    let inputs = Inputs::load(table, past.snapshot());
    let located = moment::locate(past.snapshot(), moment, inputs.since);
    if located.position < inputs.since {
        let since = moment::printed(inputs.since);
        let what = if inputs.forgot {
            "has been forgotten"
        } else {
            "is from before it was tracked"
        };
        Error::new(
            State::ERRCODE_INVALID_PARAMETER_VALUE,
            format!(
                "that moment in the history of table \"{}\" {what}",
                table.name()
            ),
        )
        .detail(format!("Its history starts at {since}."))
        .raise();
    }
    let (from, mut rows) = (located.position.saturating_add(1), RowSet::default());
    let mut has_gap = gaps::latest(table.id).is_some_and(|edge| edge.position >= from);
    past.reader.each_header(from, |header| {
        if header.tables.contains(&table.id) {
            past.reader.each_record_of(header, |record| {
                if record.table == table.id {
                    let body = record.body();
                    has_gap |= disables_triggers(&body);
                    rows.extend(past.reader.changes(table, record).map(|change| change.row));
                }
            });
        }
    });
    let rows = rows.into_sorted();
    if !located.is_certain && !rows.is_empty() {
        moment::warn_of_doubt(&table.name(), moment);
    }
    warn_of_gap(tracked, has_gap);
    let (mut references, mut doubts) = (References::new(past, tracked), Vec::new());
    let moves = Moves::new(&past.reader, tracked, from);
    if moves.has_departures() {
        doubts.push("a partition has left since, and the rows that it took are not shown".into());
    } else if moves.are_vague() {
        doubts.push("a partition has come since, and its rows cannot be told apart".into());
    }
    let mut today = Today::of(past, tracked);
    (today.iter_mut()).for_each(|today| today.expect(rows.iter().copied()));
    for row in &rows {
        let mut changes = past.reader.history(table, *row, from);
        if !moves.add_deletions(&mut changes)
            && let Some(first) = changes.first()
            && let Some(then) = &first.old
            && !moves.brought(&then.image, first.order)
        {
            if let Some(column) = lost::first_in(table, [&then.image]).filter(|_| doubts.is_empty())
            {
                doubts.push(lost::describe(table, *row, column));
            }
            // A drawn column did not exist yet, so its NULL hides nothing.
            let lacks = table.lacks(&then.image).filter(|it| it.1 != Lack::Undrawn);
            if let Some(name) = lacks.filter_map(|it| table.name_of(it.0)).next()
                && doubts.is_empty()
            {
                doubts.push(format!(
                    "column \"{name}\" of row#{row} is shown as NULL, since the value that it had \
                     cannot be taken through a later schema change"
                ));
            }
            references.check(*row, &then.image, |doubt| doubts.push(doubt));
            let Some(today) = &mut today else {
                emit(*row, Some(then));
                continue;
            };
            let actual = changes.last().and_then(Change::new_image);
            let cells = actual.and_then(|actual| today.find(*row, actual));
            if cells.is_none()
                && doubts.is_empty()
                && let Some(columns) = today::lost_columns(tracked)
            {
                doubts.push(format!(
                    "row#{row} is gone, and is shown with the default in {columns}"
                ));
            }
            let image =
                today.complete(&then.image, &cells.unwrap_or_else(|| today.defaults(false)));
            emit(
                *row,
                Some(&Version {
                    image,
                    ..then.clone()
                }),
            );
        } else {
            emit(*row, None);
        }
    }
    if let Some(doubt) = doubts.first() {
        let message = format!("the past of table \"{}\" may be inexact", table.name());
        Error::new(State::ERRCODE_WARNING, message)
            .detail(format!("Caveat incomplete: {doubt}."))
            .warn();
    }
    Changed { rows, moves }
}

/// Release 0.1.0 left no other trace of a gap, and only this one tells when it was committed.
fn disables_triggers(body: &Body) -> bool {
    let text = body.constants.and_then(|cells| image::cells(cells).next());
    text == Some(Cell::Bytes(b"ALTER TABLE ... DISABLE TRIGGER"))
        && Shape::load(body.shape).command == StatementKind::Mixed
}

fn warn_of_gap(tracked: &TrackedTable, has_gap: bool) {
    let past = has_gap.then(|| "its triggers were off at some time since that moment".to_owned());
    if let Some(cause) = verify::trigger_problems(tracked)
        .into_iter()
        .next()
        .or(past)
    {
        let table = tracked.table.name();
        Error::new(
            State::ERRCODE_WARNING,
            format!("table \"{table}\" may have held other rows at that moment"),
        )
        .detail(format!("History may be incomplete: {cause}."))
        .hint("prov_verify shows where the table and its history disagree.")
        .warn();
    }
}
