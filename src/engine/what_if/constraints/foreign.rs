//! Foreign keys, on the final state. The table at the other end need not be tracked.

use super::delta::{self, Delta};
use super::query::{self, FAMILY};
use crate::engine::archive::{self, Archive};
use crate::engine::what_if::caveat::{Caveat, Caveats, Kind, LISTED};
use crate::engine::what_if::outcome::Outcome;
use crate::journal::{Image, Layout, Order, Part};
use crate::pg::spi::{ENFORCED, Query, TEMPORAL};
use crate::pg::text::quote_name;
use crate::pg::{Lock, Oid, Relation, catalog, operator};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

struct End {
    relation: Oid,
    root: Oid,
    partition: Option<String>,
    columns: Vec<String>,
    types: Vec<Oid>,
}

struct ForeignKey {
    name: String,
    child: End,
    parent: End,
    matches_full: bool,
    /// Whether its last column is a period, which several parents may cover together.
    is_temporal: bool,
    /// To stand between a parent's column and a child's.
    operators: Vec<Oid>,
    /// The parent's, as clauses.
    collations: Vec<String>,
}

fn load(relation: Oid) -> Vec<(Oid, ForeignKey)> {
    let opened = Relation::open(relation, Lock::AccessShare);
    if opened.holds_rows() && !opened.triggers().iter().any(|trigger| trigger.is_internal) {
        return Vec::new();
    }
    let sql = format!(
        "SELECT c.oid, conname::text, confmatchtype = 'f', {TEMPORAL}, conpfeqop, k.collations,
                conrelid, pg_get_partition_constraintdef(conrelid), k.children, k.child_types,
                confrelid, pg_get_partition_constraintdef(confrelid), k.parents, k.parent_types
         FROM pg_constraint c, LATERAL (
             SELECT array_agg(' COLLATE ' || nullif(p.attcollation, 0)::regcollation ORDER BY n),
                    array_agg(f.attname::text ORDER BY n), array_agg(f.atttypid ORDER BY n),
                    array_agg(p.attname::text ORDER BY n), array_agg(p.atttypid ORDER BY n)
             FROM generate_subscripts(conkey, 1) n, pg_attribute f, pg_attribute p
             WHERE (f.attrelid, f.attnum, p.attrelid, p.attnum)
                 = (conrelid, conkey[n], confrelid, confkey[n])
         ) k(collations, children, child_types, parents, parent_types)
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
            }
        };
        (
            row.get(1).as_oid(),
            ForeignKey {
                name: row.get(2).as_text(),
                matches_full: row.get(3).is_true(),
                is_temporal: row.get(4).is_true(),
                operators: query::oids(row, 5),
                collations: query::texts(row, 6),
                child: end(7),
                parent: end(11),
            },
        )
    })
}

/// The tables at either end of the foreign keys of `relation`.
pub fn linked_tables(relation: Oid) -> Vec<Oid> {
    load(relation)
        .into_iter()
        .flat_map(|(_, key)| [key.child.root, key.parent.root])
        .collect()
}

pub fn check(archive: &Archive, outcomes: &[Outcome], scope: Option<Oid>, caveats: &mut Caveats) {
    let changed: Vec<Oid> = outcomes
        .iter()
        .filter(|outcome| !outcome.differences.is_empty())
        .map(|outcome| outcome.layout.relation)
        .collect();
    let starts = if changed.is_empty() {
        Vec::new()
    } else {
        scope.map_or(changed, |scope| vec![scope])
    };
    let keys: BTreeMap<u32, ForeignKey> = starts
        .into_iter()
        .flat_map(load)
        .map(|(oid, key)| (oid.to_u32(), key))
        .collect();
    for key in keys.values() {
        let delta = |end: &End, with_removed| {
            let outcome = outcomes
                .iter()
                .find(|outcome| outcome.layout.relation == end.root)?;
            Some(Delta::new(
                outcome,
                delta::columns_named(&outcome.layout, &end.columns, end.partition.as_ref()),
                with_removed,
            ))
        };
        let (children, parents) = (delta(&key.child, false), delta(&key.parent, true));
        let mut orphans = Vec::new();
        if let Some(children) = children
            .as_ref()
            .filter(|children| !children.added.spool.is_empty())
        {
            key.added_without_parent(children, parents.as_ref(), &mut orphans);
        }
        if let Some(parents) = parents
            .as_ref()
            .filter(|parents| !parents.removed.spool.is_empty())
        {
            key.left_without_parent(children.as_ref(), parents, &mut orphans);
        }
        let removers = children
            .as_ref()
            .map(|children| key.removers(archive, children, &orphans))
            .unwrap_or_default();
        for (row, values) in orphans {
            caveats.add(key.caveat(
                archive,
                row,
                &values,
                row.and_then(|row| removers.get(&row).copied()),
            ));
        }
    }
}

/// A referencing row, if its table is tracked, and the key that it would not find.
type Orphan = (Option<u64>, String);

const REMOVED_PARENTS: &str = "removed_parents";
const ADDED_PARENTS: &str = "added_parents";
const PARENTS: [&str; 2] = [REMOVED_PARENTS, ADDED_PARENTS];

fn with_parents<'a>(query: Query<'a>, parents: &'a Delta) -> Query<'a> {
    query
        .table(REMOVED_PARENTS, &parents.removed.spool)
        .table(ADDED_PARENTS, &parents.added.spool)
}

impl End {
    fn list(&self, alias: &str) -> Vec<String> {
        self.columns
            .iter()
            .map(|column| format!("{alias}.{}", quote_name(column)))
            .collect()
    }

    fn period(&self, alias: &str) -> String {
        self.list(alias).pop().unwrap_or_default()
    }

    fn key(&self, layout: &Layout, row: &Image) -> Image {
        Image::from_cells(
            self.columns
                .iter()
                .filter_map(|name| Some(row.cell(layout.table.column_named(name)?))),
        )
    }

    fn rows(&self, spool: &str) -> String {
        query::filtered(
            "*",
            spool,
            &Relation::open(self.relation, Lock::AccessShare),
            &[&self.partition],
        )
    }

    fn layout(&self) -> Option<Rc<Layout>> {
        Lock::AccessShare.take(self.root);
        Layout::of(self.root)
    }
}

impl ForeignKey {
    fn joins(&self, parent: &str) -> String {
        let (parents, children) = (self.parent.list(parent), self.child.list("c"));
        let clause = |n: usize| {
            let parent = format!("{}{}", parents[n], self.collations[n]);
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
        let (parents, joins) = (self.parent.rows(spool), self.joins("q"));
        format!("EXISTS (SELECT FROM {parents} q WHERE {joins})")
    }

    /// The periods of those parents in `source` that meet the child's. No two parents overlap, so
    /// taking away one's period takes nothing from another's.
    fn cover(&self, source: &str) -> String {
        let (period, joins) = (self.parent.period("q"), self.joins("q"));
        format!(
            "coalesce((SELECT pg_catalog.range_agg({period}) FROM {source} q WHERE {joins}), '{{}}')"
        )
    }

    fn added_without_parent(
        &self,
        children: &Delta,
        parents: Option<&Delta>,
        orphans: &mut Vec<Orphan>,
    ) {
        let parent = Relation::open(self.parent.relation, Lock::AccessShare);
        let key = self.child.list("c").join(", ");
        let needs_parent = if self.matches_full {
            format!("pg_catalog.num_nonnulls({key}) > 0")
        } else {
            format!("pg_catalog.num_nulls({key}) = 0")
        };
        let (added, live) = (self.child.rows("added_children"), query::stored(&parent));
        let sql = if self.is_temporal {
            let (period, mut cover) = (self.child.period("c"), self.cover(&live));
            if parents.is_some() {
                let [removed, added] = PARENTS.map(|spool| self.cover(&self.parent.rows(spool)));
                cover = format!("{cover} - {removed} + {added}");
            }
            format!(
                "SELECT c.prov, ROW({key})::text, false, NULL FROM {added} c WHERE {needs_parent}
                 AND ({period} <@ ({cover}) AND NOT pg_catalog.isempty({period})) IS NOT TRUE"
            )
        } else {
            let (parent_prov, has_added_parent) = match parents {
                Some(_) => ("p.prov", self.has_parent_in(ADDED_PARENTS)),
                None => ("NULL", "false".into()),
            };
            format!(
                "SELECT c.prov, ROW({key})::text, {} IS DISTINCT FROM NULL, {parent_prov}
                 FROM {added} c LEFT JOIN {live} p ON {}
                 WHERE {needs_parent} AND NOT {has_added_parent}",
                self.parent.list("p")[0],
                self.joins("p"),
            )
        };
        let mut query = Query::new(&sql).table("added_children", &children.added.spool);
        if let Some(parents) = parents {
            query = with_parents(query, parents);
        }
        query.run_by(parent.owner()).each(|row| {
            if !row.get(3).is_true()
                || parents.is_some_and(|parents| parents.replaces(query::row_of(row, 4)))
            {
                orphans.push((Some(row.get(1).as_integer() as u64), row.get(2).as_text()));
            }
            orphans.len() < LISTED
        });
    }

    fn left_without_parent(
        &self,
        children: Option<&Delta>,
        parents: &Delta,
        orphans: &mut Vec<Orphan>,
    ) {
        let child = Relation::open(self.child.relation, Lock::AccessShare);
        let prov = self.child.layout().map_or("NULL", |_| "c.prov");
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
                self.joins("p"),
                self.has_parent_in(ADDED_PARENTS),
            )
        };
        let query = with_parents(Query::new(&sql), parents);
        query.run_by(child.owner()).each(|row| {
            let orphan = query::row_of(row, 1);
            if !children.is_some_and(|children| children.replaces(orphan)) {
                orphans.push((orphan, row.get(2).as_text()));
            }
            orphans.len() < LISTED
        });
    }

    /// For each orphan that would come back, the transaction that last took its parent's key away.
    fn removers(
        &self,
        archive: &Archive,
        children: &Delta,
        orphans: &[Orphan],
    ) -> BTreeMap<u64, Part> {
        let returning: BTreeSet<u64> = orphans
            .iter()
            .filter_map(|(row, _)| row.filter(|_| children.replaces(*row)))
            .collect();
        let Some(parent) = self
            .parent
            .layout()
            .filter(|_| !returning.is_empty() && archive::may_read(self.parent.root))
        else {
            return BTreeMap::new();
        };
        let mut keys = BTreeMap::new();
        children.outcome.differences.each(|difference| {
            if let Some(image) = difference
                .hypothetical
                .filter(|_| returning.contains(&difference.row))
            {
                keys.insert(
                    difference.row,
                    self.child.key(&children.outcome.layout, &image),
                );
            }
        });
        let mut last: BTreeMap<&Image, Option<(Order, Part)>> =
            keys.values().map(|key| (key, None)).collect();
        archive.reader.each_record(parent.table.id, |record, _| {
            for (old, new) in record
                .body()
                .changes()
                .map(|change| change.images(&parent.table))
            {
                let [old, new] =
                    [old, new].map(|image| image.map(|image| self.parent.key(&parent, &image)));
                if let Some(last) = old
                    .filter(|old| Some(old) != new.as_ref())
                    .and_then(|old| last.get_mut(&old))
                {
                    *last = (*last).max(Some((record.order(), record.body().part)));
                }
            }
        });
        keys.iter()
            .filter_map(|(row, key)| Some((*row, last[key]?.1)))
            .collect()
    }

    fn caveat(
        &self,
        archive: &Archive,
        row: Option<u64>,
        values: &str,
        remover: Option<Part>,
    ) -> Caveat {
        let row = row.filter(|_| archive::may_read(self.child.root));
        let culprit = |(row, layout): (u64, Rc<Layout>)| {
            delta::culprit(
                archive,
                &layout,
                row,
                &delta::columns_named(&layout, &self.child.columns, None),
            )
        };
        let transaction = remover
            .map(|part| archive.reader.name(part))
            .or_else(|| row.zip(self.child.layout()).and_then(culprit));
        let constraint = format!("foreign key constraint \"{}\"", self.name);
        let detail = format!(
            "{} of table {} would refer to key ({})={values}, which table {} would not hold; \
             that breaks {constraint}",
            row.map_or("a row".into(), delta::row_name),
            catalog::short_name(self.child.root),
            self.parent.columns.join(", "),
            catalog::short_name(self.parent.root),
        );
        let caveat = Caveat::new(Kind::ForeignKey, Some(self.child.root), transaction, detail);
        Caveat {
            referenced: Some(self.parent.root),
            ..caveat.violating(constraint, row.map(delta::row_name))
        }
    }
}
