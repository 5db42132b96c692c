//! Takes columns out of history.

use super::{conversions, keys, notices};
use crate::history::conversion::Rule;
use crate::history::definition::Definition;
use crate::history::inputs::Inputs;
use crate::history::{Reader, Shape, Table};
use crate::pg::backend::quoting::quote_literal;
use crate::pg::backend::transaction;
use crate::pg::expr::node::Kind;
use crate::pg::storage::keys::{self as catalog_keys, Demand};
use crate::pg::storage::spi::Query;
use crate::pg::{Error, Lock, Oid, Relation, Snapshot, State, catalog, scratch};
use crate::table::identity::IDENTITY;
use std::rc::Rc;

/// The caller holds a lock that keeps everybody else from the table.
pub fn exclude(before: &Table, names: &[String]) {
    let members: Vec<Relation> = catalog::family(before.relation, Lock::AccessExclusive)
        .into_iter()
        .map(|member| Relation::open(member, Lock::AlreadyHeld))
        .collect();
    (members.iter()).for_each(|member| member.refuse_if_in_use(c"prov_exclude()"));
    let _held_for_reading = Snapshot::latest_committed();
    let mut table = before.clone();
    for name in names {
        let column = table.column_named(name);
        table.exclude(column.unwrap_or_else(|| refuse_unknown(before, name)));
    }
    let asked = table.clone();
    (members.iter()).for_each(|member| add_generated(&mut table, member));
    let is_new = |name: &&str| before.excluded_names().all(|old| old != *name);
    let new: Vec<&str> = table.excluded_names().filter(is_new).collect();
    for name in &new {
        (members.iter()).for_each(|member| refuse_if_needed(&table, member, name));
    }
    notices::excluded_as_generated(&asked, &table);
    if !new.is_empty() && !Shape::all_of(table.id).is_empty() {
        notify_of_older_values(&table);
    }
    drop(members);
    store(table);
}

/// A new partition may compute a column from an excluded one, where the table does not.
pub fn follow_member(root: Oid, member: &Relation) {
    let Some(before) = Table::load(root).filter(|table| !table.excluded.is_empty()) else {
        return;
    };
    let mut table = before.clone();
    add_generated(&mut table, member);
    if table.excluded != before.excluded {
        catalog::family(root, Lock::AccessExclusive);
        notices::excluded_as_generated(&before, &table);
        store(table);
    }
}

/// What is computed from a secret could give it away.
fn add_generated(table: &mut Table, member: &Relation) {
    let attributes = member.attributes();
    for attribute in attributes.iter().filter(|it| it.is_generated()) {
        let is_excluded = |number: i16| {
            let used = attributes.iter().find(|it| it.number == number);
            used.is_some_and(|used| table.excluded_names().any(|name| name == used.name))
        };
        let mut uses_one = false;
        scratch(|memory| {
            if let Some(value) = member.default_of(memory, attribute) {
                value.walk(&mut |node| {
                    uses_one |= matches!(node.kind(), Kind::Column { number, .. } if is_excluded(number));
                });
            }
        });
        if let Some(column) = table.column_named(&attribute.name).filter(|_| uses_one) {
            table.exclude(column);
        }
    }
}

fn store(mut table: Table) {
    transaction::next_command();
    let mut inputs = Inputs::load(&table, &Snapshot::COMMITTED);
    for (column, sum) in inputs.checksum.columns.iter_mut().enumerate() {
        if table.excluded.contains(&column) {
            *sum = 0;
        }
    }
    inputs.store(table.id);
    drop_first_values(&mut table);
    conversions::store_columns(&table);
    transaction::next_command();
    keys::follow(table.relation);
}

/// Drops the defaults and expressions by which older rows got the excluded columns, unless history
/// still has such a row.
fn drop_first_values(table: &mut Table) {
    let has_value = |column: &usize| {
        let mark = table.columns.get(column + 1);
        table.columns[*column].fill.is_some()
            || (mark.and_then(|it| it.conversion.as_ref()))
                .is_some_and(|it| matches!(it.rule, Rule::Computed(_)))
    };
    let mut columns: Vec<usize> = table.excluded.iter().copied().filter(has_value).collect();
    if !columns.is_empty() {
        Reader::new(Snapshot::COMMITTED).each_record(table.id, |record, _| {
            for change in record.body().changes() {
                columns.retain(|column| *column < change.width());
            }
        });
    }
    for column in columns {
        table.columns[column].fill = None;
        if let Some(mark) =
            (table.columns.get_mut(column + 1)).and_then(|it| it.conversion.as_mut())
        {
            Rc::make_mut(mark).rule = Rule::Unknown;
        }
    }
}

fn refuse_unknown(table: &Table, name: &str) -> ! {
    if name == IDENTITY && table.key.is_none() {
        refuse(
            table,
            name,
            "upprov knows the rows by it.",
            "Name only the table's own columns.",
        );
    }
    let message = format!(
        "column \"{name}\" of table \"{}\" does not exist",
        table.name()
    );
    Error::new(State::ERRCODE_UNDEFINED_COLUMN, message).raise()
}

fn refuse(table: &Table, name: &str, why: &str, hint: &str) -> ! {
    let message = format!(
        "column \"{name}\" of table \"{}\" cannot be excluded",
        table.name()
    );
    let error = Error::new(State::ERRCODE_FEATURE_NOT_SUPPORTED, message);
    error.detail(why).hint(hint).raise()
}

/// History needs what tells rows apart, places them, or links them to others.
fn refuse_if_needed(table: &Table, member: &Relation, name: &str) {
    let Some(number) = catalog::column_number(member.oid(), name) else {
        return;
    };
    let hint = "Keep such a value in a column of its own, which may be unique.";
    let identifying = member.identifying_columns();
    if identifying
        .as_ref()
        .is_some_and(|(key, _)| key.contains(&number))
    {
        refuse(
            table,
            name,
            "It is part of the primary key or replica identity.",
            hint,
        );
    }
    let is_link =
        |key: &catalog_keys::Key| key.demand != Demand::NoClash && key.columns.contains(&number);
    if let Some(key) = catalog_keys::of(member).into_iter().find(is_link) {
        refuse(
            table,
            name,
            &format!("Foreign key \"{}\" uses it.", key.name),
            hint,
        );
    }
    let sql = "SELECT objsubid FROM pg_depend WHERE deptype = 'i'
               AND (classid, objid) = ('pg_class'::regclass, $1) AND refobjid = objid";
    let places = || {
        Query::new(sql)
            .oid(member.oid())
            .collect(|row| row.get(1).as_integer())
    };
    if !member.holds_rows() && Snapshot::latest().run(places).contains(&number.into()) {
        refuse(table, name, "It is part of a partition key.", hint);
    }
    if table.key.is_some() && member.oid() == table.relation && identifying.is_none() {
        refuse(
            table,
            name,
            "With neither a primary key nor the column prov, rows are known by all their values.",
            "Add a primary key, or track the table with the column.",
        );
    }
}

fn notify_of_older_values(table: &Table) {
    let message = format!(
        "history of table \"{}\" may still hold earlier values of these columns",
        table.name()
    );
    let relation = quote_literal(&catalog::visible_name(table.relation));
    Error::new(State::ERRCODE_SUCCESSFUL_COMPLETION, message)
        .hint(format!(
            "After this transaction, SELECT prov_forget({relation}, now()) removes them, \
             with the rest of the table's history."
        ))
        .notify();
}
