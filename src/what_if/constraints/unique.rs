//! Unique indexes and exclusion constraints, on the final state.

use super::delta::{self, Delta, Rows};
use super::query::NUMBER;
use super::query::{self, FAMILY};
use crate::history::Reader;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::backend::quoting::quote_name;
use crate::pg::storage::operator;
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Relation};
use crate::table::TrackedTable;
use crate::what_if::caveat::{Caveat, Caveats, Kind, LISTED};
use crate::what_if::outcome::{Difference, Outcome};

pub struct Index {
    pub oid: Oid,
    pub kind: Kind,
    name: String,
    pub relation: Oid,
    nulls_collide: bool,
    pub partition: Option<String>,
    predicate: Option<String>,
    pub columns: Vec<usize>,
    pub keys: Vec<String>,
    collations: Vec<String>,
    types: Vec<Oid>,
    operators: Vec<Oid>,
}

pub fn load(tracked: &TrackedTable) -> Vec<Index> {
    let sql = format!(
        "SELECT i.indisexclusion AND NOT i.indisunique, r.relname::text, i.indrelid,
                i.indnullsnotdistinct, pg_get_partition_constraintdef(i.indrelid),
                pg_get_expr(i.indpred, i.indrelid),
                ARRAY(SELECT attname::text FROM pg_attribute a
                      WHERE attrelid = i.indrelid AND (attnum = ANY (i.indkey) OR EXISTS (
                          SELECT FROM pg_depend
                          WHERE (classid, objid, refobjid, refobjsubid)
                              = ('pg_class'::regclass, i.indexrelid, i.indrelid, attnum)))),
                k.keys, k.collations, k.operators, i.indexrelid
         FROM pg_index i JOIN pg_class r ON r.oid = i.indexrelid, LATERAL (
             SELECT array_agg(pg_get_indexdef(i.indexrelid, n, false) ORDER BY n),
                    array_agg(' COLLATE ' || nullif(i.indcollation[n - 1], 0)::regcollation
                              ORDER BY n),
                    array_agg(coalesce(
                        (SELECT conexclop[n] FROM pg_constraint
                         WHERE conindid = i.indexrelid AND conrelid = i.indrelid
                           AND contype <> 'f'),
                        (SELECT amopopr FROM pg_amop, pg_opclass c
                         WHERE c.oid = i.indclass[n - 1]
                           AND (amopfamily, amoplefttype, amoprighttype, amopstrategy)
                             = (opcfamily, opcintype, opcintype, 3))) ORDER BY n)
             FROM generate_series(1, i.indnkeyatts) n) k(keys, collations, operators)
         WHERE i.indrelid = {FAMILY} AND (i.indisunique OR i.indisexclusion)
           AND i.indisready AND NOT r.relispartition"
    );
    Query::new(&sql).oid(tracked.relation).collect(|row| Index {
        oid: row.get(11).as_oid(),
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
        columns: delta::columns_named(tracked, &query::texts(row, 7), row.text(5).as_ref()),
        keys: query::texts(row, 8),
        collations: query::texts(row, 9),
        types: operator::key_types(&Relation::open(row.get(11).as_oid(), Lock::AccessShare)),
        operators: query::oids(row, 10),
    })
}

/// The indexes, if any difference that is `wanted` gives a row a new key. Most do not, and then
/// need no query at all.
fn load_for_new_keys(outcome: &Outcome, wanted: impl Fn(&Difference) -> bool) -> Vec<Index> {
    let (columns, mut any_new_key) = (outcome.passage.columns(), false);
    if !columns.is_empty() {
        outcome.differences.each(|difference| {
            any_new_key |= wanted(&difference)
                && difference.hypothetical.is_some()
                && difference.touches(columns)
        });
    }
    if any_new_key {
        load(&outcome.tracked)
    } else {
        Vec::new()
    }
}

pub fn check(past: &HistorySnapshot, outcome: &Outcome, caveats: &mut Caveats) {
    for index in load_for_new_keys(outcome, |_| true) {
        check_index(past, outcome, &index, caveats);
    }
}

/// The rows, sorted, that today hold a key which an update gives to another row.
pub fn displaced_rows(reader: &Reader, outcome: &Outcome) -> Vec<u64> {
    let mut displaced = Vec::new();
    for index in load_for_new_keys(outcome, |difference| difference.actual.is_some()) {
        let mut updated = Rows::new(&outcome.tracked);
        outcome.differences.each(|difference| {
            if let (Some(_), Some(image)) = (&difference.actual, &difference.hypothetical)
                && difference.touches(&index.columns)
            {
                updated.push(difference.row, image);
            }
        });
        let relation = Relation::open(index.relation, Lock::AccessShare);
        Query::new(&format!(
            "SELECT a.{NUMBER}, b.{NUMBER} FROM {}",
            index.added_with_live(&relation)
        ))
        .table("added", &updated.spool)
        .run_by(relation.owner())
        .each(|row| {
            let own = row.get(1).as_integer() as u64;
            displaced.extend(
                query::row_of(reader, &outcome.tracked, row, 2).filter(|other| *other != own),
            );
            true
        });
    }
    displaced.sort_unstable();
    displaced
}

impl Index {
    fn each_key(&self, form: impl Fn(usize) -> String, separator: &str) -> String {
        let all: Vec<String> = (0..self.keys.len()).map(form).collect();
        all.join(separator)
    }

    /// As a violation names it.
    pub fn constraint(&self) -> String {
        format!("{} constraint \"{}\"", self.kind.name(), self.name)
    }

    /// The key of the entry `a`, as text.
    pub fn shown_key(&self) -> String {
        format!("ROW({})::text", self.each_key(|n| format!("a.k{n}"), ", "))
    }

    /// The entries of the rows of `source` that pass `partition`, with the columns in `select`.
    pub fn entries(
        &self,
        select: &str,
        source: &str,
        relation: &Relation,
        partition: &Option<String>,
    ) -> String {
        let keys = self.each_key(
            |n| format!("({}){} AS k{n}", self.keys[n], self.collations[n]),
            ", ",
        );
        query::filtered(
            &format!("{select}, {keys}"),
            source,
            relation,
            &[partition, &self.predicate],
        )
    }

    pub fn live_entries(&self, relation: &Relation) -> String {
        let identity = query::identity(relation, &quote_name(&relation.name()));
        self.entries(
            &format!("{identity} AS {NUMBER}"),
            &query::stored(relation),
            relation,
            &None,
        )
    }

    /// A condition: the entries `a` and `b` collide.
    pub fn collision(&self) -> String {
        let collide = |n: usize| {
            let (a, b, type_oid) = (format!("a.k{n}"), format!("b.k{n}"), self.types[n]);
            let clause = operator::clause((&a, type_oid), self.operators[n], (&b, type_oid));
            // `IS NULL` is also true of a composite value whose fields all are.
            match self.nulls_collide {
                true => format!("({clause} OR pg_catalog.num_nulls({a}, {b}) = 2)"),
                false => format!("({clause})"),
            }
        };
        self.each_key(collide, " AND ")
    }

    /// A join of the entries `a` of the table `added` with those entries `b` that they collide with.
    fn added_with(&self, relation: &Relation, others: &str) -> String {
        let added = self.entries(NUMBER, "added", relation, &self.partition);
        format!("{added} a JOIN {others} b ON {}", self.collision())
    }

    fn added_with_live(&self, relation: &Relation) -> String {
        self.added_with(relation, &self.live_entries(relation))
    }
}

fn check_index(past: &HistorySnapshot, outcome: &Outcome, index: &Index, caveats: &mut Caveats) {
    let delta = Delta::new(outcome, index.columns.clone(), false);
    if delta.added.spool.is_empty() {
        return;
    }
    let relation = Relation::open(index.relation, Lock::AccessShare);
    let key = index.shown_key();
    let select = format!("SELECT a.{NUMBER}, b.{NUMBER}, {key} FROM");
    let added = index.entries(NUMBER, "added", &relation, &index.partition);
    let among_added = format!(
        "{select} {} AND a.{NUMBER} < b.{NUMBER} LIMIT {LISTED}",
        index.added_with(&relation, &added)
    );
    let with_live = format!("{select} {}", index.added_with_live(&relation));
    let query = |sql| {
        Query::new(sql)
            .table("added", &delta.added.spool)
            .run_by(relation.owner())
    };
    let mut conflicts: Vec<(u64, Option<u64>, String)> = query(&among_added).collect(|row| {
        (
            row.get(1).as_integer() as u64,
            Some(row.get(2).as_integer() as u64),
            row.get(3).as_text(),
        )
    });
    query(&with_live).each(|row| {
        let other = query::row_of(&past.reader, &outcome.tracked, row, 2);
        if !delta.replaces(other) {
            conflicts.push((row.get(1).as_integer() as u64, other, row.get(3).as_text()));
        }
        conflicts.len() < LISTED
    });
    let constraint = index.constraint();
    for (row, other, values) in conflicts {
        let transaction = other.and_then(|other| delta.culprit(past, other));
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
            Some(outcome.tracked.relation),
            transaction,
            detail,
        );
        caveats.add(caveat.violating(constraint.clone(), rows));
    }
}
