//! Which rows a hypothesis can change, and from when.
//!
//! A row that no switched-off transaction touched is the same in both worlds. Undos widen that: the
//! records between an undo and what it undid describe a world that is no longer today's, so if the
//! hypothesis starts before an undo, all rows of the undo and of its subjects are looked at again.

use super::hypothesis::Hypothesis;
use crate::history::undos::Subject;
use crate::history::{BEGINNING, Header, TableId};
use crate::past::row_set::RowSet;
use crate::past::snapshot::HistorySnapshot;
use std::collections::{BTreeMap, BTreeSet};

pub struct Rows {
    /// Sorted.
    pub all: Vec<u64>,
    /// Those among them that were touched only by what is the same in both worlds. Sorted.
    pub incidental: Vec<u64>,
    /// The position of the last transaction that flips, among those that some undo came after.
    pub last_flip: Option<i64>,
}

impl Rows {
    fn new(flipped: RowSet, others: RowSet, last_flip: Option<i64>) -> Self {
        let (mut all, mut incidental) = (flipped.into_sorted(), others.into_sorted());
        incidental.retain(|row| all.binary_search(row).is_err());
        all.reserve_exact(incidental.len());
        all.extend_from_slice(&incidental);
        all.sort_unstable();
        Self {
            all,
            incidental,
            last_flip,
        }
    }
}

pub struct AffectedRows {
    pub from: i64,
    /// The same before undos widen it.
    pub since: i64,
    /// Everything that matters, and whether it is on in one world and off in the other.
    subjects: BTreeMap<Subject, bool>,
}

impl AffectedRows {
    pub fn new(past: &HistorySnapshot, hypothesis: &Hypothesis) -> Self {
        let position = |subject: &Subject| match subject {
            Subject::Transaction(part) => past
                .reader
                .header(*part)
                .map_or(i64::MAX, |header| header.position),
            Subject::Row(_) => BEGINNING,
        };
        let mut subjects: BTreeSet<Subject> = hypothesis.off.iter().copied().collect();
        let mut from = subjects.iter().map(position).min().unwrap_or(i64::MAX);
        let since = from;
        for undo in past.undos().iter().rev() {
            if undo.order.position >= from && !subjects.is_empty() {
                subjects.extend(
                    undo.subjects
                        .iter()
                        .copied()
                        .chain([Subject::Transaction(undo.by)]),
                );
                from = undo.subjects.iter().map(position).fold(from, i64::min);
            }
        }
        let today = Hypothesis::default();
        let mut worlds = [hypothesis, &today].map(|world| world.annotations(past));
        let flips = |subject: Subject| (subject, worlds[0].of(subject) != worlds[1].of(subject));
        Self {
            from,
            since,
            subjects: subjects.into_iter().map(flips).collect(),
        }
    }

    /// The transactions that matter, and whether each one's state flips.
    pub fn transactions<'a>(
        &'a self,
        past: &'a HistorySnapshot,
    ) -> impl Iterator<Item = (Header, bool)> + 'a {
        self.subjects
            .iter()
            .filter_map(|(subject, flips)| match subject {
                Subject::Transaction(part) => Some((past.reader.header(*part)?, *flips)),
                Subject::Row(_) => None,
            })
    }

    /// The rows that are themselves subjects, and whether each one's state flips.
    fn named_rows<'a>(
        &'a self,
        past: &'a HistorySnapshot,
        hypothesis: &'a Hypothesis,
    ) -> impl Iterator<Item = (TableId, u64, bool)> + 'a {
        let named = hypothesis
            .rows
            .iter()
            .map(|(table, row)| (*table, *row, self.subjects[&Subject::Row(*row)]));
        named.chain(
            self.subjects
                .iter()
                .filter_map(|(subject, flips)| match subject {
                    Subject::Row(row) if !hypothesis.off.contains(subject) => {
                        Some((past.reader.table_of(*row)?, *row, *flips))
                    }
                    _ => None,
                }),
        )
    }

    /// The tracked tables that any of this wrote.
    pub fn tables(&self, past: &HistorySnapshot, hypothesis: &Hypothesis) -> BTreeSet<TableId> {
        let written = self
            .transactions(past)
            .flat_map(|(header, _)| header.tables);
        written
            .chain(self.named_rows(past, hypothesis).map(|(table, ..)| table))
            .filter(|table| past.table(*table).is_some())
            .collect()
    }

    pub fn rows(
        &self,
        past: &HistorySnapshot,
        hypothesis: &Hypothesis,
        wanted: &BTreeSet<TableId>,
    ) -> BTreeMap<TableId, Rows> {
        // For each table, the rows of the subjects that flip, and those of the others.
        let mut found: BTreeMap<TableId, (RowSet, RowSet)> = wanted
            .iter()
            .map(|table| (*table, Default::default()))
            .collect();
        let mut add = |table: TableId, flips: bool, rows: &mut dyn Iterator<Item = u64>| {
            if let Some((flipped, others)) = found.get_mut(&table) {
                if flips { flipped } else { others }.extend(rows);
            }
        };
        let (last_undo, mut last_flip) = (past.undos().last().map(|it| it.order.position), None);
        for (header, flips) in self.transactions(past) {
            if flips && Some(header.position) <= last_undo {
                last_flip = last_flip.max(Some(header.position));
            }
            if header.tables.iter().any(|table| wanted.contains(table)) {
                past.reader.each_record_of(&header, |record| {
                    if wanted.contains(&record.table) {
                        let mut rows = past.changes(record).into_iter().map(|change| change.row);
                        add(record.table, flips, &mut rows)
                    }
                });
            }
        }
        for (table, row, flips) in self.named_rows(past, hypothesis) {
            add(table, flips, &mut [row].into_iter());
        }
        found
            .into_iter()
            .map(|(table, (flipped, others))| (table, Rows::new(flipped, others, last_flip)))
            .collect()
    }
}
