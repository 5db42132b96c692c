//! Foreign keys, on the final state. The table at the other end need not be tracked.

use super::delta::{self, Delta};
use super::query::{self, FAMILY};
use crate::engine::archive::{self, Archive};
use crate::engine::what_if::caveat::{Caveat, Caveats, Kind, LISTED};
use crate::engine::what_if::outcome::Outcome;
use crate::journal::{Image, Layout, Order, Part};
use crate::pg::spi::{ENFORCED, Query};
use crate::pg::text::quote_name;
use crate::pg::{Lock, Oid, Relation, catalog, session};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

struct End {
    relation: Oid,
    root: Oid,
    partition: Option<String>,
    columns: Vec<String>,
}

struct ForeignKey {
    name: String,
    child: End,
    parent: End,
    matches_full: bool,
    /// With the parent's collation, to stand between a parent's column and a child's.
    operators: Vec<String>,
}

fn load(relation: Oid) -> Vec<(Oid, ForeignKey)> {
    let opened = Relation::open(relation, Lock::AccessShare);
    if opened.holds_rows() && !opened.triggers().iter().any(|trigger| trigger.is_internal) {
        return Vec::new();
    }
    let sql = format!(
        "SELECT c.oid, conname::text, confmatchtype = 'f', k.operators,
                conrelid, pg_get_partition_constraintdef(conrelid), k.children,
                confrelid, pg_get_partition_constraintdef(confrelid), k.parents
         FROM pg_constraint c, LATERAL (
             SELECT array_agg(format('%s OPERATOR(%s.%s)',
                                     'COLLATE ' || nullif(p.attcollation, 0)::regcollation,
                                     oprnamespace::regnamespace, oprname) ORDER BY n),
                    array_agg(f.attname::text ORDER BY n), array_agg(p.attname::text ORDER BY n)
             FROM generate_subscripts(conkey, 1) n, pg_attribute f, pg_attribute p, pg_operator o
             WHERE (f.attrelid, f.attnum, p.attrelid, p.attnum, o.oid)
                 = (conrelid, conkey[n], confrelid, confkey[n], conpfeqop[n])
         ) k(operators, children, parents)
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
            }
        };
        (
            row.get(1).as_oid(),
            ForeignKey {
                name: row.get(2).as_text(),
                matches_full: row.get(3).is_true(),
                operators: query::texts(row, 4),
                child: end(5),
                parent: end(8),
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

impl End {
    fn list(&self, alias: &str) -> Vec<String> {
        self.columns
            .iter()
            .map(|column| format!("{alias}.{}", quote_name(column)))
            .collect()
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
        let pairs = self
            .parent
            .list(parent)
            .into_iter()
            .zip(&self.operators)
            .zip(self.child.list("c"));
        pairs
            .map(|((parent, operator), child)| format!("{parent} {operator} {child}"))
            .collect::<Vec<_>>()
            .join(" AND ")
    }

    fn has_no_added_parent(&self) -> String {
        format!(
            "NOT EXISTS (SELECT FROM {} q WHERE {})",
            self.parent.rows("added_parents"),
            self.joins("q")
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
            format!("num_nonnulls({key}) > 0")
        } else {
            format!("num_nulls({key}) = 0")
        };
        let (parent_prov, has_no_added_parent) = match parents {
            Some(_) => ("p.prov", self.has_no_added_parent()),
            None => ("NULL", "true".into()),
        };
        let sql = format!(
            "SELECT c.prov, ROW({key})::text, {} IS DISTINCT FROM NULL, {parent_prov}
             FROM {} c LEFT JOIN {} p ON {}
             WHERE {needs_parent} AND {has_no_added_parent}",
            self.parent.list("p")[0],
            self.child.rows("added_children"),
            query::stored(&parent),
            self.joins("p"),
        );
        let mut query = Query::new(&sql).table("added_children", &children.added.spool);
        if let Some(parents) = parents {
            query = query.table("added_parents", &parents.added.spool);
        }
        session::as_owner(parent.owner(), || {
            query.each(|row| {
                if !row.get(3).is_true()
                    || parents.is_some_and(|parents| parents.replaces(query::row_of(row, 4)))
                {
                    orphans.push((Some(row.get(1).as_integer() as u64), row.get(2).as_text()));
                }
                orphans.len() < LISTED
            });
        });
    }

    fn left_without_parent(
        &self,
        children: Option<&Delta>,
        parents: &Delta,
        orphans: &mut Vec<Orphan>,
    ) {
        let child = Relation::open(self.child.relation, Lock::AccessShare);
        let sql = format!(
            "SELECT {}, ROW({})::text FROM {} p JOIN {} c ON {} WHERE {}",
            if self.child.layout().is_some() {
                "c.prov"
            } else {
                "NULL"
            },
            self.parent.list("p").join(", "),
            self.parent.rows("removed_parents"),
            query::stored(&child),
            self.joins("p"),
            self.has_no_added_parent(),
        );
        let query = Query::new(&sql)
            .table("removed_parents", &parents.removed.spool)
            .table("added_parents", &parents.added.spool);
        session::as_owner(child.owner(), || {
            query.each(|row| {
                let orphan = query::row_of(row, 1);
                if !children.is_some_and(|children| children.replaces(orphan)) {
                    orphans.push((orphan, row.get(2).as_text()));
                }
                orphans.len() < LISTED
            });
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
