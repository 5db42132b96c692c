//! Unique indexes and exclusion constraints, on the way to the final state.

use super::delta;
use super::later::{Later, Trail};
use super::passing_test::{Failure, Report, Search, Test};
use super::query::NUMBER;
use super::unique::{self, Index};
use super::versions::{self, HELD, NEW, RECORDED, SINCE, UNTIL, View, WRITTEN};
use crate::pg::storage::keys::Demand;
use crate::pg::storage::rows::Spool;
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Relation};
use crate::what_if::outcome::Outcome;
use std::rc::Rc;

pub fn tests(outcomes: &[Outcome], scope: Option<Oid>) -> Vec<Test> {
    let mut tests = Vec::new();
    for Outcome {
        tracked, passage, ..
    } in outcomes
    {
        if scope.is_none_or(|scope| scope == tracked.relation)
            && !passage.is_empty()
            && passage.adds(passage.columns())
        {
            let indexes = unique::load(tracked).into_iter();
            let concerned = indexes.filter(|index| passage.adds(&index.columns));
            tests.extend(concerned.map(|index| test(Rc::new(index), tracked.relation)));
        }
    }
    tests
}

fn test(index: Rc<Index>, root: Oid) -> Test {
    let keys = index.keys.join(", ");
    Test {
        kind: index.kind,
        constraint: index.constraint(),
        relation: root,
        referenced: None,
        oid: index.oid,
        demand: Demand::NoClash,
        written: index.relation,
        prepare: Box::new(move |later, view| prepare(Rc::clone(&index), later, root, view)),
        describe: Box::new(move |_, failure| {
            let rows: Vec<String> = failure.rows.iter().copied().map(delta::row_name).collect();
            let (values, rows) = (&failure.key, rows.join(" and "));
            format!("key ({keys})={values} would have been in conflict between {rows}")
        }),
    }
}

fn prepare<'a>(index: Rc<Index>, later: &'a Later, root: Oid, view: View) -> Search<'a> {
    let trail = later.trail(root).expect("it has an outcome");
    let versions = versions::versions(later, trail, &index.columns, view);
    Box::new(move |report| search(&index, later, trail, &versions, report))
}

/// A version `a` that only the hypothetical world holds clashes with one `b` that it holds at the
/// same time. The statement that wrote the later of the two fails.
fn search(index: &Index, later: &Later, trail: &Trail, versions: &Spool, report: Report) {
    let relation = Relation::open(index.relation, Lock::AccessShare);
    let entries = |condition: String| {
        let source = format!("(SELECT * FROM versions WHERE {condition})");
        let select = [NUMBER, SINCE, UNTIL, NEW, WRITTEN].join(", ");
        index.entries(&select, &source, &relation, &index.partition)
    };
    let own = entries(format!("{HELD} AND NOT {RECORDED}"));
    let select = |statement: &str, others: &str, condition: &str| {
        format!(
            "SELECT {statement}, {}, a.{NUMBER}, b.{NUMBER}
             FROM {own} a JOIN {others} b ON {}
             WHERE {statement} IS NOT NULL AND {condition}",
            index.shown_key(),
            index.collision()
        )
    };
    let last_written = format!(
        "coalesce(CASE WHEN a.{SINCE} >= b.{SINCE} THEN a.{WRITTEN} END,
                  CASE WHEN b.{SINCE} >= a.{SINCE} THEN b.{WRITTEN} END)"
    );
    let overlap = format!(
        "a.{NUMBER} <> b.{NUMBER} AND (a.{NEW} OR b.{NEW})
         AND a.{SINCE} < b.{UNTIL} AND b.{SINCE} < a.{UNTIL}"
    );
    let with_versions = select(&last_written, &entries(HELD.into()), &overlap);
    let with_live = select(
        &format!("a.{WRITTEN}"),
        &index.live_entries(&relation),
        &format!("a.{NEW}"),
    );
    for (sql, is_live) in [(with_versions, false), (with_live, true)] {
        let query = Query::new(&sql).table("versions", versions);
        query.run_by(relation.owner()).each(|row| {
            let other = match is_live {
                true => later.row_of(trail, row, 4),
                false => Some(row.get(4).as_integer() as u64),
            };
            let rows = other.into_iter().chain([row.get(3).as_integer() as u64]);
            is_live && later.has_moved(trail, other) || report(Failure::read(row, rows))
        });
    }
}
