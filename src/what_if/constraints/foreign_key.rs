//! A foreign key, and the queries that find the rows which it would leave without a parent.

use super::delta::Delta;
use super::query::NUMBER;
use super::query::{self, FAMILY};
use crate::history::Image;
use crate::history::Reader;
use crate::pg::backend::compat::{ENFORCED, TEMPORAL};
use crate::pg::backend::quoting::quote_name;
use crate::pg::storage::operator;
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Relation, catalog};
use crate::table::TrackedTable;
use crate::what_if::caveat::LISTED;
use std::rc::Rc;

pub struct End {
    pub relation: Oid,
    pub root: Oid,
    pub partition: Option<String>,
    pub columns: Vec<String>,
    types: Vec<Oid>,
    /// The `COLLATE` clauses under which the server searches this end.
    collations: Vec<String>,
}

pub struct ForeignKey {
    pub oid: Oid,
    name: String,
    pub child: End,
    pub parent: End,
    matches_full: bool,
    /// Whether its last column is a period, which several parents may cover together.
    pub is_temporal: bool,
    /// To stand between a parent's column and a child's.
    operators: Vec<Oid>,
}

fn load(relation: Oid) -> Vec<ForeignKey> {
    let opened = Relation::open(relation, Lock::AccessShare);
    if opened.holds_rows() && !opened.triggers().iter().any(|trigger| trigger.is_internal) {
        return Vec::new();
    }
    let sql = format!(
        "SELECT c.oid, conname::text, confmatchtype = 'f', {TEMPORAL}, conpfeqop,
                conrelid, pg_get_partition_constraintdef(conrelid),
                k.children, k.child_types, k.child_collations,
                confrelid, pg_get_partition_constraintdef(confrelid),
                k.parents, k.parent_types, k.parent_collations
         FROM pg_constraint c, LATERAL (
             SELECT array_agg(f.attname::text ORDER BY n), array_agg(f.atttypid ORDER BY n),
                    array_agg(' COLLATE ' || (
                        SELECT CASE WHEN collisdeterministic AND f.attcollation <> 0
                                    THEN f.attcollation ELSE oid END
                        FROM pg_collation WHERE oid = p.attcollation)::regcollation ORDER BY n),
                    array_agg(p.attname::text ORDER BY n), array_agg(p.atttypid ORDER BY n),
                    array_agg(' COLLATE ' || nullif(p.attcollation, 0)::regcollation ORDER BY n)
             FROM generate_subscripts(conkey, 1) n, pg_attribute f, pg_attribute p
             WHERE (f.attrelid, f.attnum, p.attrelid, p.attnum)
                 = (conrelid, conkey[n], confrelid, confkey[n])
         ) k(children, child_types, child_collations, parents, parent_types, parent_collations)
         WHERE contype = 'f' AND conparentid = 0 AND {ENFORCED}
           AND (conrelid = {FAMILY} OR confrelid = {FAMILY})"
    );
    Query::new(&sql).oid(relation).collect(|row| {
        let end = |first: i16| {
            let relation = row.get(first).as_oid();
            End {
                relation,
                root: catalog::partition_root(relation),
                partition: row.text(first + 1),
                columns: query::texts(row, first + 2),
                types: query::oids(row, first + 3),
                collations: query::texts(row, first + 4),
            }
        };
        ForeignKey {
            oid: row.get(1).as_oid(),
            name: row.get(2).as_text(),
            matches_full: row.get(3).is_true(),
            is_temporal: row.get(4).is_true(),
            operators: query::oids(row, 5),
            child: end(6),
            parent: end(11),
        }
    })
}

/// Those of `scope`, or else of the `changed` tables; but none if no table is changed.
pub fn load_all(changed: Vec<Oid>, scope: Option<Oid>) -> Vec<ForeignKey> {
    let scope = scope.filter(|_| !changed.is_empty());
    let tables = scope.map_or(changed, |scope| vec![scope]);
    let mut keys: Vec<ForeignKey> = tables.into_iter().flat_map(load).collect();
    keys.sort_by_key(|key| key.oid.to_u32());
    keys.dedup_by_key(|key| key.oid);
    keys
}

/// The tables at either end of the foreign keys of `relation`.
pub fn linked_tables(relation: Oid) -> Vec<Oid> {
    load(relation)
        .into_iter()
        .flat_map(|key| [key.child.root, key.parent.root])
        .collect()
}

/// A referencing row, if its table is tracked, and the key that it would not find.
pub type Orphan = (Option<u64>, String);

const REMOVED_PARENTS: &str = "removed_parents";
const ADDED_PARENTS: &str = "added_parents";
const PARENTS: [&str; 2] = [REMOVED_PARENTS, ADDED_PARENTS];

fn with_parents<'a>(query: Query<'a>, parents: &'a Delta) -> Query<'a> {
    query
        .table(REMOVED_PARENTS, &parents.removed.spool)
        .table(ADDED_PARENTS, &parents.added.spool)
}

impl End {
    pub fn list(&self, alias: &str) -> Vec<String> {
        self.columns
            .iter()
            .map(|column| format!("{alias}.{}", quote_name(column)))
            .collect()
    }

    pub fn period(&self, alias: &str) -> String {
        self.list(alias).pop().unwrap_or_default()
    }

    pub fn key(&self, tracked: &TrackedTable, row: &Image) -> Image {
        Image::from_cells(
            self.columns
                .iter()
                .filter_map(|name| Some(row.cell(tracked.table.column_named(name)?))),
        )
    }

    pub fn rows(&self, spool: &str) -> String {
        query::filtered(
            "*",
            spool,
            &Relation::open(self.relation, Lock::AccessShare),
            &[&self.partition],
        )
    }

    pub fn tracked(&self) -> Option<Rc<TrackedTable>> {
        Lock::AccessShare.take(self.root);
        TrackedTable::of(self.root)
    }
}

impl ForeignKey {
    /// As a violation names it.
    pub fn constraint(&self) -> String {
        format!("foreign key constraint \"{}\"", self.name)
    }

    /// A condition on the child `c`.
    pub fn needs_parent(&self) -> String {
        let key = self.child.list("c").join(", ");
        if self.matches_full {
            format!("pg_catalog.num_nonnulls({key}) > 0")
        } else {
            format!("pg_catalog.num_nulls({key}) = 0")
        }
    }

    /// A condition: the period of the child `c` is not within `cover`.
    pub fn is_uncovered(&self, cover: &str) -> String {
        let period = self.child.period("c");
        format!("({period} <@ ({cover}) AND NOT pg_catalog.isempty({period})) IS NOT TRUE")
    }

    pub fn joins(&self, parent: &str, searched: &End) -> String {
        let (parents, children) = (self.parent.list(parent), self.child.list("c"));
        let clause = |n: usize| {
            let parent = format!("{}{}", parents[n], searched.collations[n]);
            operator::clause(
                (&parent, self.parent.types[n]),
                self.operators[n],
                (&children[n], self.child.types[n]),
            )
        };
        let clauses: Vec<String> = (0..parents.len()).map(clause).collect();
        clauses.join(" AND ")
    }

    fn has_parent_in(&self, spool: &str) -> String {
        let (parents, joins) = (self.parent.rows(spool), self.joins("q", &self.parent));
        format!("EXISTS (SELECT FROM {parents} q WHERE {joins})")
    }

    /// The periods of those parents in `source` that meet the child's. No two parents overlap, so
    /// taking away one's period takes nothing from another's.
    pub fn cover(&self, source: &str) -> String {
        let (period, joins) = (self.parent.period("q"), self.joins("q", &self.parent));
        format!(
            "coalesce((SELECT pg_catalog.range_agg({period}) FROM {source} q WHERE {joins}), '{{}}')"
        )
    }

    pub fn added_without_parent(
        &self,
        reader: &Reader,
        children: &Delta,
        parents: Option<&Delta>,
        orphans: &mut Vec<Orphan>,
    ) {
        let parent = Relation::open(self.parent.relation, Lock::AccessShare);
        let key = self.child.list("c").join(", ");
        let needs_parent = self.needs_parent();
        let (added, live) = (self.child.rows("added_children"), query::stored(&parent));
        let sql = if self.is_temporal {
            let mut cover = self.cover(&live);
            if parents.is_some() {
                let [removed, added] = PARENTS.map(|spool| self.cover(&self.parent.rows(spool)));
                cover = format!("{cover} - {removed} + {added}");
            }
            format!(
                "SELECT c.{NUMBER}, ROW({key})::text, false, NULL FROM {added} c
                 WHERE {needs_parent} AND {}",
                self.is_uncovered(&cover)
            )
        } else {
            let (parent_prov, has_added_parent) = match parents {
                Some(_) => (
                    query::identity(&parent, "p"),
                    self.has_parent_in(ADDED_PARENTS),
                ),
                None => ("NULL".into(), "false".into()),
            };
            format!(
                "SELECT c.{NUMBER}, ROW({key})::text, {} IS DISTINCT FROM NULL, {parent_prov}
                 FROM {added} c LEFT JOIN {live} p ON {}
                 WHERE {needs_parent} AND NOT {has_added_parent}",
                self.parent.list("p")[0],
                self.joins("p", &self.parent),
            )
        };
        let mut query = Query::new(&sql).table("added_children", &children.added.spool);
        if let Some(parents) = parents {
            query = with_parents(query, parents);
        }
        query.run_by(parent.owner()).each(|row| {
            if !row.get(3).is_true()
                || parents.is_some_and(|parents| {
                    parents.replaces(query::row_of(reader, &parents.outcome.tracked, row, 4))
                })
            {
                orphans.push((Some(row.get(1).as_integer() as u64), row.get(2).as_text()));
            }
            orphans.len() < LISTED
        });
    }

    pub fn left_without_parent(
        &self,
        reader: &Reader,
        children: Option<&Delta>,
        parents: &Delta,
        orphans: &mut Vec<Orphan>,
    ) {
        let child = Relation::open(self.child.relation, Lock::AccessShare);
        let tracked = self.child.tracked();
        let prov = (tracked.as_ref()).map_or("NULL".into(), |_| query::identity(&child, "c"));
        let live = query::stored(&child);
        let sql = if self.is_temporal {
            let [removed, added] = PARENTS.map(|spool| self.cover(&self.parent.rows(spool)));
            format!(
                "SELECT {prov}, ROW({})::text FROM {live} c WHERE {} AND {} && ({removed} - {added})",
                self.child.list("c").join(", "),
                self.has_parent_in(REMOVED_PARENTS),
                self.child.period("c"),
            )
        } else {
            format!(
                "SELECT {prov}, ROW({})::text FROM {} p JOIN {live} c ON {} WHERE NOT {}",
                self.parent.list("p").join(", "),
                self.parent.rows(REMOVED_PARENTS),
                self.joins("p", &self.child),
                self.has_parent_in(ADDED_PARENTS),
            )
        };
        let query = with_parents(Query::new(&sql), parents);
        query.run_by(child.owner()).each(|row| {
            let orphan = (tracked.as_ref()).and_then(|own| query::row_of(reader, own, row, 1));
            if !children.is_some_and(|children| children.replaces(orphan)) {
                orphans.push((orphan, row.get(2).as_text()));
            }
            orphans.len() < LISTED
        });
    }
}
