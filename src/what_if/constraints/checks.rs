//! `NOT NULL` and `CHECK`, on every hypothetical version.

use super::checks_then::{ChecksThen, Demand};
use super::delta::{self, Rows};
use super::query::NUMBER;
use super::query::{self, FAMILY};
use crate::history::{Cell, Image, Part};
use crate::past::snapshot::HistorySnapshot;
use crate::past::statements;
use crate::pg::backend::compat::{ENFORCED, TEMPORAL};
use crate::pg::backend::quoting::quote_name;
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Relation};
use crate::table::TrackedTable;
use crate::table::tracked::Field;
use crate::what_if::caveat::{Caveat, Caveats, Kind, LISTED};
use crate::what_if::outcome::Outcome;
use crate::what_if::passing_versions::{PassingVersion, PassingVersions, Statement};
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
    /// Whether it is a `CHECK` constraint of the whole table.
    is_tables: bool,
}

/// A version that the table does not hold.
struct Tested<'a> {
    row: u64,
    image: &'a Image,
    made_by: Option<Part>,
    /// The statements that made it and ended it, unless it is final.
    between: Option<[Statement; 2]>,
}

type EachVersion<'a> = &'a dyn Fn(&mut dyn FnMut(Tested));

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
                '*', pg_get_expr(conbin, conrelid), conrelid = $1
         FROM pg_constraint c
         WHERE conrelid = {FAMILY} AND contype = 'c' AND coninhcount = 0 AND {ENFORCED}
         UNION ALL
         SELECT false, conname::text, $1, NULL,
                format('{NUMBER}, %I AS value', name), pg_get_expr(conbin, 0), false
         FROM domains JOIN pg_constraint ON contypid = type WHERE contype = 'c'
         UNION ALL
         SELECT false, conname::text, conrelid, pg_get_partition_constraintdef(conrelid),
                '*', format('NOT pg_catalog.isempty(%I)', attname), false
         FROM pg_constraint c JOIN pg_attribute
           ON (attrelid, attnum) = (conrelid, conkey[cardinality(conkey)])
         WHERE conrelid = {FAMILY} AND contype IN ('p', 'u') AND conparentid = 0 AND {TEMPORAL}
         UNION ALL
         SELECT true, typname::text, $1, NULL, '*', format('%I IS DISTINCT FROM NULL', name), false
         FROM domains JOIN pg_type t ON t.oid = type WHERE typnotnull
         UNION ALL
         SELECT true, attname::text, attrelid, pg_get_partition_constraintdef(attrelid),
                '*', format('%I IS DISTINCT FROM NULL', attname), false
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
        is_tables: row.get(7).is_true(),
    })
}

pub fn has_checks(tracked: &TrackedTable) -> bool {
    !load(tracked).is_empty()
}

pub fn nulls_in_required_columns<'a>(
    tracked: &'a TrackedTable,
    image: &'a Image,
) -> impl Iterator<Item = &'a Field> {
    let is_broken = |(field, cell): &(&Field, Cell)| {
        *cell == Cell::Null && field.attribute.not_null && !field.attribute.is_virtual
    };
    tracked
        .fields
        .iter()
        .zip(image.cells())
        .filter_map(|(field, cell)| Some((field.as_ref()?, cell)))
        .filter(is_broken)
        .map(|(field, _)| field)
}

pub fn check(past: &HistorySnapshot, outcome: &Outcome, caveats: &mut Caveats) {
    if outcome.passing.is_empty() && outcome.differences.is_empty() {
        return;
    }
    let (tracked, checks) = (&outcome.tracked, load(&outcome.tracked));
    let passing: EachVersion = &|visit| each_passing(&outcome.passing, visit);
    let lasting: EachVersion = &|visit| {
        outcome.differences.each(|version| {
            if let Some(image) = version.hypothetical.as_ref().filter(|_| version.is_real()) {
                visit(Tested {
                    row: version.row,
                    image,
                    made_by: version.made_by,
                    between: None,
                });
            }
        });
    };
    for (each, is_final) in [(passing, false), (lasting, true)] {
        let mut report = |kind: Kind, constraint: &str, version: &Tested| {
            if caveats.has_room(kind, Some(tracked.relation), is_final) {
                // No transaction is to blame for a value that history lacks.
                let is_lacking =
                    |(_, own): (_, &Field)| own.is_excluded && own.attribute.name == constraint;
                if kind != Kind::NotNull || !tracked.live_fields().any(is_lacking) {
                    caveats.failed.extend(version.made_by);
                }
                caveats.add(caveat(past, tracked, kind, constraint, version));
            }
        };
        each_broken(past, tracked, &checks, each, is_final, &mut report);
    }
}

fn each_passing(versions: &PassingVersions, visit: &mut dyn FnMut(Tested)) {
    versions.each(|version| {
        visit(Tested {
            row: version.row,
            image: &version.image,
            made_by: Some(version.made_by.0),
            between: Some([version.made_by, version.ended_by]),
        });
    });
}

fn caveat(
    past: &HistorySnapshot,
    tracked: &TrackedTable,
    kind: Kind,
    constraint: &str,
    version: &Tested,
) -> Caveat {
    let (row, is_final) = (delta::row_name(version.row), version.between.is_none());
    let transaction = version.made_by.map(|part| past.reader.name(part));
    let broken = format!("{} constraint \"{constraint}\"", kind.name());
    let detail = format!(
        "{row} would {} {}, which breaks {broken}",
        if is_final { "be" } else { "have been" },
        statements::row(tracked, version.image)
    );
    let caveat = Caveat::new(kind, Some(tracked.relation), transaction, detail);
    if is_final {
        caveat.violating(broken, [row])
    } else {
        caveat
    }
}

/// Those of the `versions` that could get a caveat.
pub fn only_broken(
    past: &HistorySnapshot,
    tracked: &TrackedTable,
    versions: &PassingVersions,
) -> PassingVersions {
    let (mut broken, mut seen) = (PassingVersions::new(), FxHashSet::default());
    let mut keep = |_: Kind, _: &str, version: &Tested| {
        let image = FxBuildHasher.hash_one(version.image);
        if let Some([made_by, ended_by]) = version.between
            && seen.len() < LISTED
            && seen.insert((version.row, version.made_by, image))
        {
            broken.push(&PassingVersion {
                row: version.row,
                image: version.image.clone(),
                made_by,
                ended_by,
            });
        }
    };
    let each: EachVersion = &|visit| each_passing(versions, visit);
    each_broken(past, tracked, &load(tracked), each, false, &mut keep);
    broken
}

/// Passes over the versions that were gone before the table got the constraint that they break.
fn each_broken(
    past: &HistorySnapshot,
    tracked: &TrackedTable,
    checks: &[Check],
    each: EachVersion,
    is_final: bool,
    report: &mut dyn FnMut(Kind, &str, &Tested),
) {
    let mut then = ChecksThen::new(past, tracked);
    let mut met = |demand: Demand, version: &Tested| {
        (version.between).is_none_or(|ends| !ends.iter().all(|end| then.lacked(demand, *end)))
    };
    let mut rows = Rows::new(tracked);
    let mut number = 0;
    each(&mut |version| {
        number += 1;
        let mut nulls =
            nulls_in_required_columns(tracked, version.image).map(|field| &field.attribute.name);
        if let Some(name) = nulls.find(|name| met(Demand::NotNull(name), &version)) {
            report(Kind::NotNull, name, &version);
        }
        if !checks.is_empty() {
            rows.push(number, version.image);
        }
    });
    for check in checks.iter().filter(|_| !rows.spool.is_empty()) {
        let relation = Relation::open(check.relation, Lock::AccessShare);
        let source = query::filtered(&check.select, "versions", &relation, &[&check.partition]);
        let (demand, limit) = match check.is_tables && !is_final {
            // Any number of them may be older than the constraint.
            true => (Demand::Check(&check.name), "ALL".into()),
            false => (Demand::Other, LISTED.to_string()),
        };
        let sql = format!(
            "SELECT {NUMBER} FROM {source} AS {} WHERE NOT ({}) LIMIT {limit}",
            quote_name(&relation.name()),
            check.condition
        );
        let broken = Query::new(&sql)
            .table("versions", &rows.spool)
            .run_by(relation.owner())
            .collect(|row| row.get(1).as_integer());
        let mut number = 0;
        if !broken.is_empty() {
            each(&mut |version| {
                number += 1;
                if broken.binary_search(&number).is_ok() && met(demand, &version) {
                    report(check.kind, &check.name, &version);
                }
            });
        }
    }
}
