//! History holds an enum or a composite as text, which no longer reads once its type has changed.

use super::conversions;
use super::keys;
use super::scope::root_among;
use crate::history::Table;
use crate::history::conversion::{Conversion, Rule};
use crate::history::table::Column;
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Relation, Snapshot, catalog};
use crate::statement::conversion;

#[derive(Clone, Copy)]
pub enum Change<'a> {
    Label {
        from: &'a str,
        to: &'a str,
    },
    /// A field has another name, and every value the same text.
    FieldName,
    Fields,
}

pub fn follow_row_type(relation: Oid, change: Change, tables: &[Table]) {
    // `IF EXISTS` names none, and one command can drop a table and a column of it.
    if !tables.is_empty() && catalog::relation_name(relation).is_some() {
        for member in catalog::family(relation, Lock::AlreadyHeld) {
            follow(catalog::row_type(member), change, tables);
        }
    }
}

pub fn follow(type_oid: Oid, change: Change, tables: &[Table]) {
    let mut users = users_of_type(type_oid);
    users.retain(|(user, _)| root_among(tables, *user).is_some_and(|it| it.relation == *user));
    for same in users.chunk_by(|a, b| a.0 == b.0) {
        let relation = Relation::open(same[0].0, Lock::AccessExclusive);
        let Some(before) = Table::load(relation.oid()) else {
            continue;
        };
        let mut table = before.clone();
        for attribute in relation.attributes() {
            let Some(old) = table.column_named(&attribute.name).filter(|_| {
                !attribute.is_virtual && same.iter().any(|(_, it)| *it == attribute.number)
            }) else {
                continue;
            };
            let own = catalog::base_type(attribute.type_oid);
            let element = catalog::element_type(own).map(catalog::base_type);
            let rule = match change {
                Change::Label { from, to } if element.unwrap_or(own) == type_oid => {
                    conversion::relabelled(element.is_some(), from, to)
                }
                Change::FieldName => Rule::Same,
                _ => Rule::Unknown,
            };
            // No type reads the old values, so no statement is evaluated on them.
            table.columns[old].type_name.clear();
            let conversion = Conversion {
                replaces: Some(old),
                inputs: vec![old],
                is_kept: rule == Rule::Unknown,
                rule,
            };
            conversions::add(
                &mut table,
                Column::describe(&relation, &attribute),
                conversion,
            );
        }
        conversions::store(&before, table);
        keys::follow(relation.oid());
    }
}

/// The columns that hold values of this type, at any depth, by relation.
fn users_of_type(type_oid: Oid) -> Vec<(Oid, i16)> {
    let sql = "WITH RECURSIVE used(type, relation, number) AS (
                   SELECT $1, 0::oid, 0
                   UNION
                   SELECT coalesce(c.reltype, d.objid), coalesce(c.oid, 0), objsubid FROM used
                   JOIN pg_depend d ON (refclassid, refobjid) = ('pg_type'::regclass, type)
                   LEFT JOIN pg_class c ON classid = 'pg_class'::regclass AND c.oid = d.objid
                   WHERE classid = 'pg_type'::regclass
                      OR classid = 'pg_class'::regclass AND objsubid > 0)
               SELECT relation, number FROM used WHERE number > 0 ORDER BY 1, 2";
    Snapshot::latest().run(|| {
        Query::new(sql)
            .oid(type_oid)
            .collect(|row| (row.get(1).as_oid(), row.get(2).as_integer() as i16))
    })
}
