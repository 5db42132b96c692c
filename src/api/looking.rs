//! What a transaction did, and what a hypothesis means for all tables and for later transactions.

use super::valuation;
use crate::history::record::UNCOMMITTED;
use crate::history::{Header, TableId};
use crate::past::changes::Changes;
use crate::past::json::{self, RowJson};
use crate::past::names;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::fmgr::call::{Call, sql_functions};
use crate::pg::fmgr::types::Jsonb;
use crate::pg::storage::rows::Sink;
use crate::pg::{Error, Snapshot, State, Value, scratch};
use crate::table::progress::Progress;
use crate::what_if::hypothesis::{self, Hypothesis};
use crate::what_if::outcome::Scope;
use crate::what_if::run::WhatIf;
use crate::what_if::{caveat, later_writes};
use std::collections::{BTreeMap, BTreeSet};
use upprov_algebra::Var;

sql_functions![prov_changes, prov_diff_all, prov_affected, prov_overwrites];

fn warn_of_hidden_tables() {
    let message = "the result leaves out tables whose history you may not read";
    Error::new(State::ERRCODE_WARNING, message).warn();
}

fn refuse_name(past: &HistorySnapshot, name: &str) -> ! {
    let is_row = matches!(Var::from_name(name), Var::Row(_))
        || (past.labels().rows_labelled(name).iter()).any(|(table, _)| past.may_read(*table));
    let (problem, hint) = match names::parse_statement(name) {
        Some(_) => (
            "is not a known statement",
            "The view prov_statements lists them, under statement_name.",
        ),
        None if is_row => (
            "names a row, not a transaction or statement",
            "prov_history shows what happened to a row.",
        ),
        None => hypothesis::refuse_unknown(past, name),
    };
    let message = format!("\"{name}\" {problem}");
    Error::new(State::ERRCODE_UNDEFINED_OBJECT, message)
        .hint(hint)
        .raise()
}

/// The result would otherwise pass for all that these parts did.
fn warn_of_omissions(past: &HistorySnapshot, name: &str, headers: &[Header]) {
    let mut first: BTreeMap<TableId, i64> = BTreeMap::new();
    for header in headers {
        for table in &header.tables {
            let position = first.entry(*table).or_insert(header.position);
            *position = header.position.min(*position);
        }
    }
    let (gone, kept): (BTreeSet<_>, _) = (first.into_iter())
        .partition(|(table, at)| past.table(*table).is_none() || !past.keeps(*table, *at));
    if kept.iter().any(|(table, _)| !past.may_read(*table)) {
        warn_of_hidden_tables();
    }
    if !gone.is_empty() {
        let message = format!("history no longer holds all that \"{name}\" did");
        Error::new(State::ERRCODE_WARNING, message)
            .detail("It also wrote a table whose history has been forgotten or removed.")
            .warn();
    }
}

fn prov_changes(call: Call, name: String) -> Sink {
    let (rows, past) = (call.rows(), HistorySnapshot::new(Snapshot::active()));
    let ((headers, statement), mut changes) = (names::look_up(&past, &name), Changes::new(&past));
    let mut is_known = false;
    for header in &headers {
        // One that wrote no table can still be named in a caveat.
        is_known |=
            changes.add(header, statement) || header.tables.is_empty() && statement.is_none();
    }
    if !is_known {
        refuse_name(&past, &name);
    } else if statement.is_none() {
        warn_of_omissions(&past, &name, &headers);
    }
    let tables = changes
        .tables()
        .map(|own| (own.table.id, RowJson::new(own)));
    let tables: BTreeMap<TableId, RowJson> = tables.collect();
    changes.each(|own| {
        let json = &tables[&own.table];
        let change = json.change(own.old.as_ref(), own.new.as_ref(), own.width);
        scratch(|memory| {
            let statement = names::statement_name(own.transaction, own.statement);
            let (statement, table) = (Value::text(memory, &statement), json.tracked.relation);
            let [kind, key, old, new] = change.values(memory);
            rows.push(&[statement, Value::oid(table), kind, key, old, new]);
        });
    });
    rows
}

/// A what-if over all tables, with its warnings.
fn ask(past: &HistorySnapshot, valuation: &Jsonb, scope: Scope) -> WhatIf {
    let hypothesis = Hypothesis::strict(past, &valuation::read(valuation));
    let what_if = WhatIf::run(past, &hypothesis, scope, &mut Progress::silent());
    caveat::warn_of_all(&what_if.caveats);
    if !what_if.hidden.is_empty() {
        warn_of_hidden_tables();
    }
    what_if
}

fn prov_diff_all<'c>(call: Call<'c>, valuation: Jsonb) -> Sink<'c> {
    let (rows, past) = (call.rows(), HistorySnapshot::new(Snapshot::active()));
    for outcome in &ask(&past, &valuation, Scope::Everything).outcomes {
        let json = RowJson::new(&outcome.tracked);
        outcome.differences.each(|own| {
            if own.is_real() {
                let change = json.change(own.actual_image(), own.hypothetical.as_ref(), usize::MAX);
                scratch(|memory| {
                    let [kind, key, actual, hypothetical] = change.values(memory);
                    let table = Value::oid(outcome.tracked.relation);
                    rows.push(&[table, kind, key, actual, hypothetical]);
                });
            }
        });
    }
    rows
}

fn prov_affected<'c>(call: Call<'c>, valuation: Jsonb) -> Sink<'c> {
    let (rows, past) = (call.rows(), HistorySnapshot::new(Snapshot::active()));
    later_writes::each(&ask(&past, &valuation, Scope::Survey), |own| {
        past.reader
            .note_position(own.part.transaction, own.position);
        let committed_at = Some(own.position).filter(|position| *position != UNCOMMITTED);
        scratch(|memory| {
            rows.push(&[
                Value::text(memory, &past.reader.name(own.part)),
                Value::optional(committed_at, Value::integer),
                Value::oid(own.tracked.relation),
                Value::integer(own.rows),
            ])
        });
    });
    rows
}

fn prov_overwrites<'c>(call: Call<'c>, valuation: Jsonb) -> Sink<'c> {
    let (rows, past) = (call.rows(), HistorySnapshot::new(Snapshot::active()));
    let mut tables = BTreeMap::new();
    ask(&past, &valuation, Scope::Everything).each_overwrite(|outcome, row, own| {
        let tracked = &outcome.tracked;
        let table = (tables.entry(tracked.table.id)).or_insert_with(|| RowJson::new(tracked));
        let Some(column) = table.name(own.column) else {
            return;
        };
        (past.reader).note_position(own.part.transaction, own.order.position);
        scratch(|memory| {
            let cell = |at| json::jsonb(memory, &table.cell(own.column, own.cells.cell(at)));
            rows.push(&[
                Value::oid(tracked.relation),
                table.key(row).jsonb(memory),
                Value::parse(memory, pgrx::pg_sys::NAMEOID, column),
                Value::text(memory, &past.reader.name(own.part)),
                Value::text(memory, own.kind()),
                cell(0),
                cell(1),
                cell(2),
            ])
        });
    });
    rows
}
