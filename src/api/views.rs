//! The functions behind the views. Anybody may call them, so each checks what it shows.

use crate::history::definition::Definition;
use crate::history::undos::Subject;
use crate::history::{Part, Shape, Table, buffer, header};
use crate::past::snapshot::{self, HistorySnapshot};
use crate::past::statements;
use crate::pg::fmgr::call::{Call, sql_functions};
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
    statements_of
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
        .flat_map(|header| statements::summaries(&past, &header).into_values());
    for summary in summaries.filter(|summary| past.may_read(summary.table)) {
        scratch(|memory| {
            let (tracked, shape) = (past.tracked(summary.table), Shape::load(summary.shape));
            let sql = statements::statement(&past, &tracked, &shape, &summary);
            rows.push(&[
                Value::oid(tracked.relation),
                Value::text(memory, summary.class(&shape)),
                Value::text(memory, &sql),
                Value::integer(summary.rows as i64),
            ]);
        });
    }
    rows
}
