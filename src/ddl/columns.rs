//! Keeps the stored list of a table's columns in step with the table.

use super::conversions::{self, store_columns};
use crate::history::Table;
use crate::history::conversion::{Conversion, Rule};
use crate::history::table::Column;
use crate::pg::backend::transaction;
use crate::pg::catalog::codec::Codec;
use crate::pg::catalog::{self, Attribute, Volatility, session};
use crate::pg::expr::node::Kind;
use crate::pg::fmgr::event::Event;
use crate::pg::{Lock, Node, Oid, Relation, Snapshot, Value, scratch};
use crate::statement::conversion;
use crate::table::TrackedTable;
use crate::table::identity::recorded_columns;
use std::rc::Rc;

/// A column that a command gives a new type or expression.
pub struct Retyped {
    pub relation: Oid,
    column: String,
    /// `None` for a new expression, which the catalog has afterwards.
    conversion: Option<Conversion>,
}

impl Retyped {
    /// For a table that was not yet tracked when the command began.
    pub fn unplanned(relation: Oid, column: &str) -> Self {
        Self {
            relation,
            column: column.into(),
            conversion: None,
        }
    }
}

pub fn rename_column(relation: Oid, from: &str, to: Option<String>) {
    if let Some((column, mut table)) =
        Table::load(relation).and_then(|table| Some((table.column_named(from)?, table)))
    {
        table.columns[column].dropped_name = to.is_none().then(|| from.into());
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

/// Called before the command, while the old types are there. Its errors are left to the command.
pub fn plan(event: &Event, root: Oid, column: String) -> Retyped {
    let plan = || {
        let relation = Relation::open(root, Lock::AlreadyHeld);
        let tracked = TrackedTable::new(Rc::new(Table::load(root)?), &relation);
        scratch(|memory| {
            let value = event.retyped_value(memory, &relation, &column)?;
            Some(conversion::computed(memory, &tracked, value))
        })
    };
    let conversion =
        session::owns(root).then(|| Snapshot::active().run(|| transaction::attempt(plan))?);
    Retyped {
        relation: root,
        conversion: conversion.flatten(),
        column,
    }
}

/// Whether older statements would do the same under the new type.
fn means_the_same(old: &Column, new: &Column) -> bool {
    old.collation == new.collation
        && (old.type_name == new.type_name
            || [&old.type_name, &new.type_name] == ["character varying", "pg_catalog.text"])
}

/// After a command that added columns, or gave some a new type.
pub fn follow_columns(root: Oid, is_rewritten: bool, retyped: &[&Retyped]) {
    let Some(before) = Table::load(root) else {
        return;
    };
    // Only a relation that holds rows knows what an added column is in them.
    let mut members = (catalog::family(root, Lock::AccessShare).into_iter())
        .map(|member| Relation::open(member, Lock::AlreadyHeld));
    let relation = Relation::open(root, Lock::AlreadyHeld);
    let described = recorded_columns(
        members
            .find(Relation::holds_rows)
            .as_ref()
            .unwrap_or(&relation),
        before.key.is_none(),
    );
    let (mut table, mut generated) = (before.clone(), Vec::new());
    for attribute in relation.attributes() {
        let is_it = |it: &&Column| it.name.as_ref() == Some(&attribute.name);
        let Some(column) = described.iter().find(is_it).cloned() else {
            continue;
        };
        let replaces = table.column_named(&attribute.name);
        let change = retyped.iter().rfind(|it| it.column == attribute.name);
        let conversion = match (replaces, change.map(|it| &it.conversion)) {
            (Some(_), None) => continue,
            (Some(old), _) if attribute.is_virtual => {
                table.columns[old] = column;
                continue;
            }
            (Some(old), Some(Some(it)))
                if it.rule == Rule::Same
                    && it.inputs == [old]
                    && means_the_same(&table.columns[old], &column) =>
            {
                continue;
            }
            (Some(_), Some(Some(conversion))) => conversion.clone(),
            _ if attribute.is_stored_generated => {
                generated.push((attribute, column, replaces));
                continue;
            }
            (Some(_), Some(None)) => Conversion {
                replaces,
                inputs: (0..before.columns.len())
                    .filter(|it| before.columns[*it].name.is_some())
                    .collect(),
                rule: Rule::Unknown,
                is_kept: true,
            },
            (None, _) => match fill(&relation, &attribute, &column, is_rewritten) {
                Some(fill) => {
                    table.columns.push(Column { fill, ..column });
                    continue;
                }
                None => {
                    scratch(|memory| conversion::drawn(relation.default_of(memory, &attribute)))
                }
            },
        };
        conversions::add(
            &mut table,
            column,
            Conversion {
                replaces,
                ..conversion
            },
        );
    }
    add_generated(&mut table, &relation, generated);
    if table.columns != before.columns {
        conversions::store(&before, table);
    }
}

/// They come last, since they are computed from the others.
fn add_generated(table: &mut Table, root: &Relation, all: Vec<(Attribute, Column, Option<usize>)>) {
    if all.is_empty() {
        return;
    }
    let (mut whole, width) = (table.clone(), table.columns.len());
    for (_, column, replaces) in &all {
        replaces.inspect(|old| whole.columns[*old].name = None);
        whole.columns.push(column.clone());
    }
    let tracked = TrackedTable::new(Rc::new(whole), root);
    for (attribute, column, replaces) in all {
        let mut conversion = scratch(|memory| {
            let value = root.default_of(memory, &attribute);
            conversion::computed(memory, &tracked, value.expect("a generated column"))
        });
        // Reading `tableoid` counts as reading every column, but older rows lack the new ones.
        conversion.inputs.retain(|input| *input < width);
        if (conversion.inputs.iter()).any(|input| table.excluded.contains(input)) {
            conversions::add_excluded(table, column, replaces, Vec::new());
            continue;
        }
        conversions::add(
            table,
            column,
            Conversion {
                replaces,
                ..conversion
            },
        );
    }
}

/// The value that an added column has in every row, unless each drew its own.
fn fill(
    root: &Relation,
    attribute: &Attribute,
    column: &Column,
    is_rewritten: bool,
) -> Option<Option<Vec<u8>>> {
    if !is_rewritten || attribute.is_virtual {
        return Some(column.fill.clone());
    }
    // A rewrite leaves no note of it in the catalog.
    let codec = Codec::new(attribute.type_oid);
    let bytes = |value: Value| (value.present()).map(|it| codec.encode(it, <[u8]>::to_vec));
    scratch(|memory| {
        let default = root.default_of(memory, attribute);
        if default.is_some_and(is_volatile) {
            return None;
        }
        let (mut first, mut is_uniform) = (None, true);
        let _held_for_reading = Snapshot::latest_committed();
        for member in catalog::family(root.oid(), Lock::AlreadyHeld) {
            let member = Relation::open(member, Lock::AlreadyHeld);
            let number = catalog::column_number(member.oid(), &attribute.name);
            if let Some(number) = number.filter(|_| member.holds_rows()) {
                member.scan(&Snapshot::COMMITTED, |row| {
                    let own = scratch(|_| bytes(row.get(number)));
                    is_uniform &= *first.get_or_insert_with(|| own.clone()) == own;
                    is_uniform
                });
            }
        }
        let evaluate = || transaction::attempt(|| bytes(default?.evaluate_alone())).flatten();
        is_uniform.then(|| first.unwrap_or_else(|| Snapshot::active().run(evaluate)))
    })
}

/// An identity column's default is of no kind that is known here.
fn is_volatile(default: Node) -> bool {
    let mut found = false;
    default.walk(&mut |node| {
        found |= node.kind() == Kind::Other && node.children().is_empty()
            || (node.functions().iter()).any(|it| it.volatility() == Volatility::Volatile);
    });
    found
}
