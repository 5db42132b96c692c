//! Unique indexes and exclusion constraints, on the final state.

use super::delta::{self, Delta};
use super::query::{self, FAMILY};
use crate::engine::archive::Archive;
use crate::engine::what_if::caveat::{Caveat, Caveats, Kind, LISTED};
use crate::engine::what_if::outcome::Outcome;
use crate::journal::Layout;
use crate::pg::spi::Query;
use crate::pg::{Lock, Oid, Relation, session};

struct Index {
    kind: Kind,
    name: String,
    relation: Oid,
    nulls_collide: bool,
    partition: Option<String>,
    predicate: Option<String>,
    columns: Vec<usize>,
    keys: Vec<String>,
    collations: Vec<String>,
    operators: Vec<String>,
}

fn load(layout: &Layout) -> Vec<Index> {
    let sql = format!(
        "SELECT i.indisexclusion AND NOT i.indisunique, r.relname::text, i.indrelid,
                i.indnullsnotdistinct, pg_get_partition_constraintdef(i.indrelid),
                pg_get_expr(i.indpred, i.indrelid),
                ARRAY(SELECT attname::text FROM pg_attribute a
                      WHERE attrelid = i.indrelid AND (attnum = ANY (i.indkey) OR EXISTS (
                          SELECT FROM pg_depend
                          WHERE (classid, objid, refobjid, refobjsubid)
                              = ('pg_class'::regclass, i.indexrelid, i.indrelid, attnum)))),
                k.keys, k.collations, k.operators
         FROM pg_index i JOIN pg_class r ON r.oid = i.indexrelid, LATERAL (
             SELECT array_agg(pg_get_indexdef(i.indexrelid, n, false) ORDER BY n),
                    array_agg(' COLLATE ' || nullif(i.indcollation[n - 1], 0)::regcollation
                              ORDER BY n),
                    array_agg((
                        SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname)
                        FROM pg_operator WHERE oid = coalesce(
                            (SELECT conexclop[n] FROM pg_constraint
                             WHERE conindid = i.indexrelid AND conrelid = i.indrelid
                               AND contype <> 'f'),
                            (SELECT amopopr FROM pg_amop, pg_opclass c
                             WHERE c.oid = i.indclass[n - 1]
                               AND (amopfamily, amoplefttype, amoprighttype, amopstrategy)
                                 = (opcfamily, opcintype, opcintype, 3)))) ORDER BY n)
             FROM generate_series(1, i.indnkeyatts) n) k(keys, collations, operators)
         WHERE i.indrelid = {FAMILY} AND (i.indisunique OR i.indisexclusion)
           AND i.indisready AND NOT r.relispartition"
    );
    Query::new(&sql).oid(layout.relation).collect(|row| Index {
        kind: if row.get(1).is_true() {
            Kind::Exclusion
        } else {
            Kind::Unique
        },
        name: row.get(2).as_text(),
        relation: row.get(3).as_oid(),
        nulls_collide: row.get(4).is_true(),
        partition: row.text(5),
        predicate: row.text(6),
        columns: delta::columns_named(layout, &query::texts(row, 7), row.text(5).as_ref()),
        keys: query::texts(row, 8),
        collations: query::texts(row, 9),
        operators: query::texts(row, 10),
    })
}

/// The columns that any unique index or exclusion constraint depends on.
pub fn key_columns(layout: &Layout) -> Vec<usize> {
    match Relation::open(layout.relation, Lock::AlreadyHeld).unique_columns() {
        Some(plain) => plain
            .into_iter()
            .filter_map(|number| Some(layout.column_at(number)?.0))
            .collect(),
        None => load(layout)
            .into_iter()
            .flat_map(|index| index.columns)
            .collect(),
    }
}

pub fn check(archive: &Archive, outcome: &Outcome, caveats: &mut Caveats) {
    // Most what-ifs give no row a new key, and then need no query at all.
    let (columns, mut any_new_key) = (key_columns(&outcome.layout), false);
    if !columns.is_empty() {
        outcome.differences.each(|difference| {
            any_new_key |= difference.hypothetical.is_some() && difference.touches(&columns)
        });
    }
    if any_new_key {
        load(&outcome.layout)
            .iter()
            .for_each(|index| check_index(archive, outcome, index, caveats));
    }
}

fn check_index(archive: &Archive, outcome: &Outcome, index: &Index, caveats: &mut Caveats) {
    let delta = Delta::new(outcome, index.columns.clone(), false);
    if delta.added.spool.is_empty() {
        return;
    }
    let relation = Relation::open(index.relation, Lock::AccessShare);
    let each = |form: &dyn Fn(usize) -> String, separator: &str| {
        (0..index.keys.len())
            .map(form)
            .collect::<Vec<_>>()
            .join(separator)
    };
    let select = format!(
        "prov, {}",
        each(
            &|n| format!("({}){} AS k{n}", index.keys[n], index.collations[n]),
            ", "
        )
    );
    let nulls = |n| {
        if index.nulls_collide {
            format!(" OR a.k{n} IS NULL AND b.k{n} IS NULL")
        } else {
            String::new()
        }
    };
    let collide = each(
        &|n| format!("(a.k{n} {} b.k{n}{})", index.operators[n], nulls(n)),
        " AND ",
    );
    let key = format!("ROW({})::text", each(&|n| format!("a.k{n}"), ", "));
    let added = query::filtered(
        &select,
        "added",
        &relation,
        &[&index.partition, &index.predicate],
    );
    let live = query::filtered(
        &select,
        &query::stored(&relation),
        &relation,
        &[&index.predicate],
    );
    let mut conflicts: Vec<(u64, Option<u64>, String)> = Vec::new();
    session::as_owner(relation.owner(), || {
        let among_added = format!(
            "SELECT a.prov, b.prov, {key} FROM {added} a
             JOIN {added} b ON {collide} AND a.prov < b.prov LIMIT {LISTED}"
        );
        conflicts = Query::new(&among_added)
            .table("added", &delta.added.spool)
            .collect(|row| {
                (
                    row.get(1).as_integer() as u64,
                    Some(row.get(2).as_integer() as u64),
                    row.get(3).as_text(),
                )
            });
        let with_live =
            format!("SELECT a.prov, b.prov, {key} FROM {added} a JOIN {live} b ON {collide}");
        Query::new(&with_live)
            .table("added", &delta.added.spool)
            .each(|row| {
                let other = query::row_of(row, 2);
                if !delta.replaces(other) {
                    conflicts.push((row.get(1).as_integer() as u64, other, row.get(3).as_text()));
                }
                conflicts.len() < LISTED
            });
    });
    let constraint = format!("{} constraint \"{}\"", index.kind.name(), index.name);
    for (row, other, values) in conflicts {
        let transaction = other.and_then(|other| delta.culprit(archive, other));
        let rows: Vec<String> = other
            .into_iter()
            .chain([row])
            .map(delta::row_name)
            .collect();
        let detail = format!(
            "key ({})={values} would be in conflict between {}, which breaks {constraint}",
            index.keys.join(", "),
            rows.join(" and ")
        );
        let caveat = Caveat::new(
            index.kind,
            Some(outcome.layout.relation),
            transaction,
            detail,
        );
        caveats.add(caveat.violating(constraint.clone(), rows));
    }
}
