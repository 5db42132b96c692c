//! The functions behind the views. Anybody may call them, so each checks what it shows.

use crate::history::definition::Definition;
use crate::history::undos::Subject;
use crate::history::{Part, Shape, Table, buffer, header};
use crate::past::snapshot::{self, HistorySnapshot};
use crate::past::{names, statements};
use crate::pg::fmgr::call::{Call, sql_functions};
use crate::pg::fmgr::support::{Simplified, Simplify};
use crate::pg::fmgr::types::{Bytea, Timestamp};
use crate::pg::storage::rows::Sink;
use crate::pg::{Snapshot, Value, scratch};
use crate::what_if::hypothesis::Hypothesis;
use std::collections::BTreeMap;

sql_functions![
    hidden_tables,
    table_ids,
    history_bytes,
    own_transaction,
    undone_transactions,
    statements_of,
    positions_of,
    find_wanted_names
];

fn hidden_tables() -> Vec<i32> {
    Table::list()
        .into_iter()
        .filter(|table| !snapshot::may_read(table.relation))
        .map(|table| table.id)
        .collect()
}

fn table_ids(Bytea(tables): Bytea) -> Vec<i32> {
    header::table_ids(&tables)
}

fn history_bytes(call: Call) -> Sink {
    let (rows, past) = (call.rows(), HistorySnapshot::new(Snapshot::active()));
    for (table, bytes) in past.reader.stored_bytes() {
        if past.may_read(table) {
            rows.push(&[Value::integer(table), Value::integer(bytes as i64)]);
        }
    }
    rows
}

/// What the current transaction has not written to `upprov.transactions` yet.
fn own_transaction(call: Call) -> Sink {
    let (rows, hidden) = (call.rows(), hidden_tables());
    for header in buffer::headers()
        .iter()
        .filter(|header| !header.tables.iter().any(|table| hidden.contains(table)))
    {
        scratch(|memory| rows.push(&header.values(memory)));
    }
    rows
}

/// Each transaction that is undone now, and the undo that first switched it off and still stands.
fn undone_transactions(call: Call) -> Sink {
    let (rows, past, today) = (
        call.rows(),
        HistorySnapshot::new(Snapshot::active()),
        Hypothesis::default(),
    );
    let mut world = today.annotations(&past);
    let is_visible = |part: Part| {
        past.reader
            .header(part)
            .is_some_and(|header| header.tables.iter().any(|table| past.may_read(*table)))
    };
    let mut undone = BTreeMap::new();
    for undo in past
        .undos()
        .iter()
        .filter(|undo| world.transaction(undo.by) && is_visible(undo.by))
    {
        for subject in &undo.subjects {
            if let Subject::Transaction(part) = subject {
                undone.entry(*part).or_insert(undo.by);
            }
        }
    }
    for (part, by) in undone {
        scratch(|memory| {
            rows.push(&[
                Value::integer(part.transaction),
                Value::integer(part.number),
                Value::text(memory, &past.reader.name(by)),
            ])
        });
    }
    rows
}

fn statements_of(call: Call, transaction: i64, part: i32, Timestamp(position): Timestamp) -> Sink {
    let (rows, past) = (call.rows(), HistorySnapshot::new(Snapshot::active()));
    past.reader.note_position(transaction, position);
    let header = past.reader.header(Part {
        transaction,
        number: part as u32,
    });
    let summaries = header
        .into_iter()
        .flat_map(|header| statements::summaries(&past, &header));
    for (number, summary) in summaries.filter(|(_, summary)| past.may_read(summary.table)) {
        scratch(|memory| {
            let (tracked, shape) = (past.tracked(summary.table), Shape::load(summary.shape));
            let sql = statements::statement(&past, &tracked, &shape, &summary);
            let name = |number| Value::text(memory, &names::statement_name(transaction, number));
            let values = [
                Value::oid(tracked.relation),
                Value::text(memory, summary.class(&shape)),
                Value::text(memory, &sql),
                Value::integer(summary.rows as i64),
                name(number),
                name(summary.cause),
                Value::optional(summary.class_reason(&shape), |it| Value::text(memory, &it)),
            ];
            // Release 0.1.0 declares fewer.
            rows.push(&values[..rows.width()]);
        });
    }
    rows
}

/// When the visible transactions committed that have these names, or a statement that has one.
fn positions_of(names: Vec<Option<String>>) -> Vec<Timestamp> {
    let (past, hidden) = (HistorySnapshot::new(Snapshot::active()), hidden_tables());
    let mut positions = Vec::new();
    for name in names.iter().flatten() {
        let within = names::parse_statement(name).map(|(id, _)| past.reader.transaction(id));
        let headers = (names::look_up(&past, name).0.into_iter()).chain(within.unwrap_or_default());
        let visible = headers.filter(|own| !own.tables.iter().any(|table| hidden.contains(table)));
        positions.extend(visible.map(|own| Timestamp(own.position)));
    }
    positions
}

/// Lets a view see the names that a query asks for, and look those up.
fn find_wanted_names(request: Simplify) -> Simplified {
    request.wanted_texts()
}
