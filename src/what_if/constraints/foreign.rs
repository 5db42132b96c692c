//! Foreign keys, on the final state. The table at the other end need not be tracked.

use super::delta::{self, Delta};
use super::foreign_key::{End, ForeignKey, Orphan, load_all};
use crate::history::{Image, Order, Part};
use crate::past::snapshot::{self, HistorySnapshot};
use crate::pg::{Oid, catalog};
use crate::table::TrackedTable;
use crate::what_if::caveat::{Caveat, Caveats, Kind};
use crate::what_if::outcome::Outcome;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

pub fn check(
    past: &HistorySnapshot,
    outcomes: &[Outcome],
    scope: Option<Oid>,
    caveats: &mut Caveats,
) {
    let changed: Vec<Oid> = outcomes
        .iter()
        .filter(|outcome| !outcome.differences.is_empty())
        .map(|outcome| outcome.tracked.relation)
        .collect();
    for key in load_all(changed, scope) {
        let delta = |end: &End, with_removed| {
            let outcome = outcomes
                .iter()
                .find(|outcome| outcome.tracked.relation == end.root)?;
            Some(Delta::new(
                outcome,
                delta::columns_named(&outcome.tracked, &end.columns, end.partition.as_ref()),
                with_removed,
            ))
        };
        let (children, parents) = (delta(&key.child, false), delta(&key.parent, true));
        let mut orphans = Vec::new();
        if let Some(children) = children
            .as_ref()
            .filter(|children| !children.added.spool.is_empty())
        {
            key.added_without_parent(&past.reader, children, parents.as_ref(), &mut orphans);
        }
        if let Some(parents) = parents
            .as_ref()
            .filter(|parents| !parents.removed.spool.is_empty())
        {
            key.left_without_parent(&past.reader, children.as_ref(), parents, &mut orphans);
        }
        let removers = children
            .as_ref()
            .map(|children| key.removers(past, children, &orphans))
            .unwrap_or_default();
        for (row, values) in orphans {
            caveats.add(key.caveat(
                past,
                row,
                &values,
                row.and_then(|row| removers.get(&row).copied()),
            ));
        }
    }
}

impl ForeignKey {
    /// For each orphan that would come back, the transaction that last took its parent's key away.
    fn removers(
        &self,
        past: &HistorySnapshot,
        children: &Delta,
        orphans: &[Orphan],
    ) -> BTreeMap<u64, Part> {
        let returning: BTreeSet<u64> = orphans
            .iter()
            .filter_map(|(row, _)| row.filter(|_| children.replaces(*row)))
            .collect();
        let Some(parent) = self
            .parent
            .tracked()
            .filter(|_| !returning.is_empty() && snapshot::may_read(self.parent.root))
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
                    self.child.key(&children.outcome.tracked, &image),
                );
            }
        });
        let mut last: BTreeMap<&Image, Option<(Order, Part)>> =
            keys.values().map(|key| (key, None)).collect();
        past.reader.each_record(parent.table.id, |record, _| {
            for (old, new) in past
                .reader
                .changes(&parent.table, record)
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
        past: &HistorySnapshot,
        row: Option<u64>,
        values: &str,
        remover: Option<Part>,
    ) -> Caveat {
        let row = row.filter(|_| snapshot::may_read(self.child.root));
        let culprit = |(row, tracked): (u64, Rc<TrackedTable>)| {
            delta::culprit(
                past,
                &tracked,
                row,
                &delta::columns_named(&tracked, &self.child.columns, None),
            )
        };
        let transaction = remover
            .map(|part| past.reader.name(part))
            .or_else(|| row.zip(self.child.tracked()).and_then(culprit));
        let constraint = self.constraint();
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
