//! Keeps the stored list of a table's columns in step with the table.

use super::scope::root_among;
use crate::history::inputs::Inputs;
use crate::history::table::Column;
use crate::history::{BEGINNING, Reader, Table};
use crate::pg::storage::spi::Query;
use crate::pg::{Error, Lock, Oid, Relation, Snapshot, State, catalog};
use crate::table::TrackedTable;
use crate::table::identity::recorded_columns;
use crate::table::progress::Progress;
use crate::tracking::track;
use std::rc::Rc;

pub fn rename_column(relation: Oid, from: &str, to: Option<String>) {
    if let Some((column, mut table)) =
        Table::load(relation).and_then(|table| Some((table.column_named(from)?, table)))
    {
        table.columns[column].name = to;
        store_columns(&table);
    }
}

/// Follows a rename if it has happened, and has not been followed yet.
pub fn follow_rename((relation, from, to): (Oid, String, String)) {
    let has = |name| catalog::column_number(relation, name).is_some();
    if has(&to) && !has(&from) {
        rename_column(relation, &from, Some(to));
    }
}

fn store_columns(table: &Table) {
    Table::store_columns(table.id, &table.columns);
    catalog::family(table.relation, Lock::AccessExclusive)
        .into_iter()
        .for_each(|member| Relation::open(member, Lock::AlreadyHeld).invalidate());
}

/// Old values cannot be carried over to a new type, nor be given a computed column.
pub fn follow_columns(root: Oid, is_rewritten: bool, retyped: &[&String]) {
    let Some(mut table) = Table::load(root) else {
        return;
    };
    let relation = Relation::open(root, Lock::AccessShare);
    let now = recorded_columns(&relation);
    let means_the_same = |old: &Column, new: &Column| {
        old.collation == new.collation
            && (old.type_name == new.type_name
                || [&old.type_name, &new.type_name] == ["character varying", "pg_catalog.text"])
    };
    let changes_meaning = |new: &Column| {
        table.columns.iter().any(|old| {
            old.name == new.name
                && old
                    .name
                    .as_ref()
                    .is_some_and(|name| retyped.contains(&name))
                && !means_the_same(old, new)
        })
    };
    if is_rewritten || now.iter().any(changes_meaning) {
        Lock::AccessExclusive.take(root);
        refuse_if_history(&table);
        table.columns = now;
        store_columns(&table);
        let inputs = Inputs::load(&table, &Snapshot::COMMITTED);
        let tracked = Rc::new(TrackedTable::new(Rc::new(table), &relation));
        return Inputs {
            checksum: track::checksum(&tracked, &mut Progress::silent()),
            ..inputs
        }
        .store(tracked.table.id);
    }
    if now
        .iter()
        .any(|column| table.columns.iter().all(|known| known.name != column.name))
    {
        // Only a relation that holds rows knows what an added column is in them.
        let leaf = catalog::family(root, Lock::AccessShare)
            .into_iter()
            .map(|member| Relation::open(member, Lock::AlreadyHeld))
            .find(Relation::holds_rows);
        let described = leaf.map_or(now, |leaf| recorded_columns(&leaf));
        let added: Vec<Column> = described
            .into_iter()
            .filter(|column| table.columns.iter().all(|known| known.name != column.name))
            .collect();
        table.columns.extend(added);
        store_columns(&table);
    }
}

fn refuse_if_history(table: &Table) {
    let (_held_for_reading, snapshot) = (Snapshot::latest(), Snapshot::COMMITTED);
    let (since, mut has_history) = (
        Inputs::find(table.id, &snapshot).map_or(BEGINNING, |inputs| inputs.since),
        false,
    );
    Reader::new(snapshot).each_header(since, |header| {
        has_history |= header.tables.contains(&table.id)
    });
    if has_history {
        Error::new(
            State::ERRCODE_FEATURE_NOT_SUPPORTED,
            format!(
                "cannot change the stored values of table \"{}\" while it has history",
                table.name()
            ),
        )
        .detail("Its recorded rows and statements would no longer fit the table.")
        .hint("Drop the history first with prov_forget(table, now()), or use prov_untrack.")
        .raise();
    }
}

/// History holds a composite value as text, which no longer reads once the type has other columns.
pub fn follow_row_type(relation: Oid, tables: &[Table]) {
    for member in catalog::family(relation, Lock::AlreadyHeld) {
        follow_text_form(catalog::row_type(member), tables);
    }
}

pub fn follow_text_form(type_oid: Oid, tables: &[Table]) {
    let users = users_of_type(type_oid).into_iter();
    let mut roots: Vec<Oid> = users
        .filter_map(|user| Some(root_among(tables, user)?.relation))
        .collect();
    roots.sort_unstable_by_key(|root| root.to_u32());
    roots.dedup();
    for root in roots {
        follow_columns(root, true, &[]);
    }
}

/// The relations with a column that holds values of this type, at any depth.
fn users_of_type(type_oid: Oid) -> Vec<Oid> {
    let sql = "WITH RECURSIVE used(type) AS (
                   SELECT $1
                   UNION
                   SELECT coalesce(c.reltype, d.objid) FROM used
                   JOIN pg_depend d ON (refclassid, refobjid) = ('pg_type'::regclass, type)
                   LEFT JOIN pg_class c ON classid = 'pg_class'::regclass AND c.oid = d.objid
                   WHERE classid = 'pg_type'::regclass
                      OR classid = 'pg_class'::regclass AND objsubid > 0)
               SELECT typrelid FROM used JOIN pg_type t ON t.oid = type
               WHERE type <> $1 AND typrelid <> 0";
    Snapshot::latest().run(|| {
        Query::new(sql)
            .oid(type_oid)
            .collect(|row| row.get(1).as_oid())
    })
}
