//! `NOT NULL` and `CHECK`, on every hypothetical version.

use super::delta::{self, Rows};
use super::query::NUMBER;
use super::query::{self, FAMILY};
use crate::history::{Cell, Image};
use crate::past::snapshot::HistorySnapshot;
use crate::past::statements;
use crate::pg::backend::compat::{ENFORCED, TEMPORAL};
use crate::pg::backend::quoting::quote_name;
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Relation};
use crate::table::TrackedTable;
use crate::table::tracked::Field;
use crate::what_if::caveat::{Caveat, Caveats, Kind, LISTED};
use crate::what_if::outcome::{Difference, Differences, Outcome};
use rustc_hash::{FxBuildHasher, FxHashSet};
use std::hash::BuildHasher;

struct Check {
    kind: Kind,
    name: String,
    relation: Oid,
    partition: Option<String>,
    /// The columns that the condition sees.
    select: String,
    condition: String,
}

/// The checks of the table, of its partitions, and of its columns' domains. A temporal key has one
/// too: its period must not be empty.
fn load(tracked: &TrackedTable) -> Vec<Check> {
    let relation = Relation::open(tracked.relation, Lock::AlreadyHeld);
    let is_plain = |field: &Field| {
        field.codec.base_type() == field.attribute.type_oid && !field.attribute.is_virtual
    };
    if relation.holds_rows()
        && !relation.has_checks()
        && !relation.has_exclusion_index()
        && tracked.live_fields().all(|(_, field)| is_plain(field))
    {
        return Vec::new();
    }
    let has_no_column = tracked.identity.is_none();
    let sql = format!( "WITH RECURSIVE domains(name, type) AS (
             SELECT attname, atttypid FROM pg_attribute
             WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped
             UNION
             SELECT name, typbasetype FROM domains JOIN pg_type t ON t.oid = type
             WHERE typbasetype <> 0)
         SELECT false, conname::text, conrelid, pg_get_partition_constraintdef(conrelid),
                '*', pg_get_expr(conbin, conrelid)
         FROM pg_constraint c
         WHERE conrelid = {FAMILY} AND contype = 'c' AND coninhcount = 0 AND {ENFORCED}
         UNION ALL
         SELECT false, conname::text, $1, NULL,
                format('{NUMBER}, %I AS value', name), pg_get_expr(conbin, 0)
         FROM domains JOIN pg_constraint ON contypid = type WHERE contype = 'c'
         UNION ALL
         SELECT false, conname::text, conrelid, pg_get_partition_constraintdef(conrelid),
                '*', format('NOT pg_catalog.isempty(%I)', attname)
         FROM pg_constraint c JOIN pg_attribute
           ON (attrelid, attnum) = (conrelid, conkey[cardinality(conkey)])
         WHERE conrelid = {FAMILY} AND contype IN ('p', 'u') AND conparentid = 0 AND {TEMPORAL}
         UNION ALL
         SELECT true, typname::text, $1, NULL, '*', format('%I IS DISTINCT FROM NULL', name)
         FROM domains JOIN pg_type t ON t.oid = type WHERE typnotnull
         UNION ALL
         SELECT true, attname::text, attrelid, pg_get_partition_constraintdef(attrelid),
                '*', format('%I IS DISTINCT FROM NULL', attname)
         FROM pg_attribute a
         WHERE attrelid = {FAMILY} AND attnotnull AND attnum > 0 AND (attname <> 'prov' OR {has_no_column})
           AND (attgenerated = 'v' OR NOT EXISTS (
               SELECT FROM pg_attribute
               WHERE attrelid = $1 AND attname = a.attname AND attnotnull))"
    );
    Query::new(&sql).oid(tracked.relation).collect(|row| Check {
        kind: if row.get(1).is_true() {
            Kind::NotNull
        } else {
            Kind::Check
        },
        name: row.get(2).as_text(),
        relation: row.get(3).as_oid(),
        partition: row.text(4),
        select: row.get(5).as_text(),
        condition: row.get(6).as_text(),
    })
}

pub fn has_checks(tracked: &TrackedTable) -> bool {
    !load(tracked).is_empty()
}

pub fn null_in_required_column<'a>(tracked: &'a TrackedTable, image: &Image) -> Option<&'a Field> {
    let is_broken = |(field, cell): &(&Field, Cell)| {
        *cell == Cell::Null && field.attribute.not_null && !field.attribute.is_virtual
    };
    tracked
        .fields
        .iter()
        .zip(image.cells())
        .filter_map(|(field, cell)| Some((field.as_ref()?, cell)))
        .find(is_broken)
        .map(|(field, _)| field)
}

pub fn check(past: &HistorySnapshot, outcome: &Outcome, caveats: &mut Caveats) {
    if outcome.passing.is_empty() && outcome.differences.is_empty() {
        return;
    }
    let (tracked, checks) = (&outcome.tracked, load(&outcome.tracked));
    for (versions, is_final) in [(&outcome.passing, false), (&outcome.differences, true)] {
        check_versions(past, tracked, &checks, versions, is_final, caveats);
    }
}

fn check_versions(
    past: &HistorySnapshot,
    tracked: &TrackedTable,
    checks: &[Check],
    versions: &Differences,
    is_final: bool,
    caveats: &mut Caveats,
) {
    let mut report = |kind: Kind, constraint: &str, version: &Difference| {
        let Some(image) = version
            .hypothetical
            .as_ref()
            .filter(|_| caveats.has_room(kind, Some(tracked.relation), is_final))
        else {
            return;
        };
        let (row, transaction) = (
            delta::row_name(version.row),
            version.made_by.map(|part| past.reader.name(part)),
        );
        let broken = format!("{} constraint \"{constraint}\"", kind.name());
        let detail = format!(
            "{row} would {} {}, which breaks {broken}",
            if is_final { "be" } else { "have been" },
            statements::row(tracked, image)
        );
        let caveat = Caveat::new(kind, Some(tracked.relation), transaction, detail);
        caveats.add(if is_final {
            caveat.violating(broken, [row])
        } else {
            caveat
        });
    };
    each_broken(tracked, checks, versions, &mut report);
}

/// Those of the `versions` that could get a caveat.
pub fn only_broken(tracked: &TrackedTable, versions: &Differences) -> Differences {
    let (mut broken, mut seen) = (Differences::new(), FxHashSet::default());
    each_broken(tracked, &load(tracked), versions, &mut |_, _, version| {
        let image = FxBuildHasher.hash_one(&version.hypothetical);
        if seen.len() < LISTED && seen.insert((version.row, version.made_by, image)) {
            broken.push(version);
        }
    });
    broken
}

fn each_broken(
    tracked: &TrackedTable,
    checks: &[Check],
    versions: &Differences,
    report: &mut dyn FnMut(Kind, &str, &Difference),
) {
    let mut rows = Rows::new(tracked);
    let mut number = 0;
    versions.each(|version| {
        number += 1;
        let Some(image) = version.hypothetical.as_ref().filter(|_| version.is_real()) else {
            return;
        };
        if let Some(field) = null_in_required_column(tracked, image) {
            report(Kind::NotNull, &field.attribute.name, &version);
        }
        if !checks.is_empty() {
            rows.push(number, image);
        }
    });
    for check in checks.iter().filter(|_| !rows.spool.is_empty()) {
        let relation = Relation::open(check.relation, Lock::AccessShare);
        let source = query::filtered(&check.select, "versions", &relation, &[&check.partition]);
        let sql = format!(
            "SELECT {NUMBER} FROM {source} AS {} WHERE NOT ({}) LIMIT {LISTED}",
            quote_name(&relation.name()),
            check.condition
        );
        let broken = Query::new(&sql)
            .table("versions", &rows.spool)
            .run_by(relation.owner())
            .collect(|row| row.get(1).as_integer());
        let mut number = 0;
        if !broken.is_empty() {
            versions.each(|version| {
                number += 1;
                if broken.binary_search(&number).is_ok() {
                    report(check.kind, &check.name, &version);
                }
            });
        }
    }
}
