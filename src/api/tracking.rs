//! What a table's owner does: track, untrack and forget.

use super::refuse_null;
use crate::ddl;
use crate::history::{Table, schemas};
use crate::past::{forget, snapshot};
use crate::pg::backend::transaction;
use crate::pg::catalog::{self, session};
use crate::pg::fmgr::call::{Call, sql_functions};
use crate::pg::fmgr::types::{Name, Regclass, Regnamespace, Timestamp};
use crate::pg::storage::rows::Sink;
use crate::pg::storage::spi::Query;
use crate::pg::{Error, Lock, Oid, Relation, Snapshot, State, Value, scratch};
use crate::table::triggers;
use crate::tracking::{adoption, objects, schema, track};
use rustc_hash::FxHashSet;
use std::ffi::CStr;

sql_functions![
    prov_track,
    prov_track_table,
    prov_track_with,
    prov_track_schema,
    prov_untrack_schema,
    prov_untrack,
    prov_exclude,
    prov_forget,
    prov_forget_all
];

fn require_owner(relation: Oid) {
    if catalog::relation_name(relation).is_some() && !session::owns(relation) {
        Error::new(
            State::ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("must be owner of table {}", catalog::short_name(relation)),
        )
        .raise();
    }
}

/// Checked before the lock is taken, so that nobody else can hold up the table, and again after.
fn lock_as_owner(relation: Oid, lock: Lock, function: &CStr) {
    transaction::refuse_if_read_only(function);
    require_owner(relation);
    lock.take(relation);
    require_owner(relation);
}

fn prov_track(relation: Regclass, label_column: Option<Name>, exact_only: bool) {
    prov_track_with(relation, label_column, exact_only, true);
}

fn prov_track_table(relation: Regclass, add_column: bool) {
    prov_track_with(relation, None, false, add_column);
}

fn prov_track_with(
    Regclass(relation): Regclass,
    label_column: Option<Name>,
    exact_only: bool,
    add_column: bool,
) {
    lock_as_owner(relation, objects::lock_to_add(add_column), c"prov_track()");
    let label_column = label_column.as_ref().map(|Name(name)| name.as_str());
    let is_alike =
        || triggers::has_column(&Relation::open(relation, Lock::AlreadyHeld)) == add_column;
    let lacks_history = track::lacks_history(relation);
    if lacks_history && label_column.is_none() && is_alike() {
        adoption::adopt(relation, exact_only);
    } else {
        if lacks_history {
            track::untrack(relation);
        }
        match add_column {
            true => track::track(relation, label_column, exact_only),
            false => track::track_without_column(relation, label_column, exact_only),
        }
    }
    ddl::subscriptions::refuse_keyless(relation);
}

/// Its owner decides for the tables that others put in it.
fn require_schema_owner(schema: Oid, function: &CStr) {
    transaction::refuse_if_read_only(function);
    let sql =
        "SELECT nspname::text, pg_has_role(nspowner, 'USAGE') FROM pg_namespace WHERE oid = $1";
    let found = Snapshot::latest().run(|| {
        Query::new(sql)
            .oid(schema)
            .collect(|row| (row.get(1).as_text(), row.get(2).is_true()))
    });
    match found.first() {
        Some((_, true)) => {}
        Some((name, false)) => Error::new(
            State::ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!("must be owner of schema {name}"),
        )
        .raise(),
        None => Error::new(
            State::ERRCODE_INVALID_SCHEMA_NAME,
            format!("schema with OID {} does not exist", schema.to_u32()),
        )
        .raise(),
    }
}

fn prov_track_schema(call: Call, Regnamespace(own): Regnamespace, add_column: bool) -> Sink {
    require_schema_owner(own, c"prov_track_schema()");
    let rows = call.rows();
    schema::track(own, add_column, |table, status| {
        if add_column && status == "tracked" {
            ddl::subscriptions::refuse_keyless(table);
        }
        scratch(|memory| rows.push(&[Value::oid(table), Value::text(memory, status)]))
    });
    rows
}

fn prov_untrack_schema(Regnamespace(own): Regnamespace) {
    require_schema_owner(own, c"prov_untrack_schema()");
    let tracked = || {
        let mut tables = schema::tables(own);
        let listed = Table::list();
        tables.retain(|table| {
            listed.iter().any(|own| own.relation == *table) || ddl::has_objects(*table)
        });
        tables
    };
    let tables = tracked();
    tables.iter().copied().for_each(require_owner);
    if let Some(busy) = schema::lock_most(tables, Lock::AccessExclusive).first() {
        let message = format!(
            "could not obtain lock on table \"{}\"",
            catalog::short_name(*busy)
        );
        Error::new(State::ERRCODE_LOCK_NOT_AVAILABLE, message)
            .hint("Call again once the transactions that use it have ended.")
            .raise();
    }
    schemas::set(&catalog::rows::schema_name(own), None);
    tracked()
        .into_iter()
        .for_each(|table| prov_untrack(Regclass(table)));
}

fn prov_untrack(Regclass(relation): Regclass) {
    lock_as_owner(relation, Lock::AccessExclusive, c"prov_untrack()");
    ddl::untrack(relation);
}

fn prov_exclude(Regclass(relation): Regclass, columns: Vec<Option<Name>>) {
    let name = |column: Option<Name>| column.unwrap_or_else(|| refuse_null("a column")).0;
    let names: Vec<String> = columns.into_iter().map(name).collect();
    lock_as_owner(relation, Lock::AccessExclusive, c"prov_exclude()");
    ddl::exclusions::exclude(
        &snapshot::tracked(relation, Lock::AlreadyHeld).table,
        &names,
    );
}

/// The lock keeps an undo out, but no writer.
fn prov_forget(Regclass(relation): Regclass, Timestamp(before): Timestamp) -> Timestamp {
    lock_as_owner(relation, Lock::ShareUpdateExclusive, c"prov_forget()");
    let tracked = snapshot::tracked(relation, Lock::AlreadyHeld);
    Timestamp(forget::before(std::slice::from_ref(&tracked.table), before))
}

fn prov_forget_all(Timestamp(before): Timestamp) -> Timestamp {
    transaction::refuse_if_read_only(c"prov_forget()");
    let mut locked = FxHashSet::default();
    for table in Table::list() {
        lock_as_owner(table.relation, Lock::ShareUpdateExclusive, c"prov_forget()");
        locked.insert(table.id);
    }
    // Some may have been dropped meanwhile.
    let tables = Table::list()
        .into_iter()
        .filter(|it| locked.contains(&it.id));
    let tables: Vec<Table> = tables.map(Table::with_columns).collect();
    Timestamp(forget::before(&tables, before))
}
