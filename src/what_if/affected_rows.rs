//! Which rows a hypothesis can change, and from when.
//!
//! A row that no switched-off transaction touched is the same in both worlds. Undos widen that: the
//! records between an undo and what it undid describe a world that is no longer today's, so if the
//! hypothesis starts before an undo, all rows of the undo and of its subjects are looked at again.

use super::hypothesis::Hypothesis;
use crate::history::choices::{Choice, Span};
use crate::history::undos::Subject;
use crate::history::{BEGINNING, Header, Order, Part, TableId};
use crate::past::command::Command;
use crate::past::row_set::RowSet;
use crate::past::snapshot::HistorySnapshot;
use crate::replay::choices::{Choices, InForce};
use crate::replay::rerun::transaction::Transaction;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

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
    /// Whether the hypothesis names something that has been undone already.
    pub repeats_undo: bool,
    /// Whether some write-backs are ignored in one world and not in the other.
    write_backs_flip: bool,
    /// The parts among them of which only some commands matter.
    spans: BTreeMap<Part, Vec<Span>>,
    /// The choices of that world, and of today's.
    choices: [Choices; 2],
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
        let mut choices = Vec::from_iter(&hypothesis.choices);
        let chosen = choices.iter().filter_map(|choice| choice.span());
        let chosen = chosen.map(|span| Subject::Transaction(span.first_part()));
        let start = subjects
            .iter()
            .copied()
            .chain(chosen)
            .map(|own| position(&own))
            .min();
        let mut from = start.unwrap_or(i64::MAX);
        let since = from;
        // Write-backs may have kept what any earlier undo left out.
        let first_undo = past
            .undos()
            .first()
            .map_or(i64::MAX, |it| it.order.position);
        let ignores_write_backs = choices
            .iter()
            .any(|own| ***own == Choice::IgnoringWriteBacks);
        if ignores_write_backs {
            from = from.min(first_undo);
        }
        for undo in past.undos().iter().rev() {
            if undo.order.position >= from && (start.is_some() || ignores_write_backs) {
                if undo.ignores_write_backs() {
                    from = from.min(first_undo);
                }
                subjects.extend(
                    undo.subjects
                        .iter()
                        .copied()
                        .chain([Subject::Transaction(undo.by)]),
                );
                choices.extend(&undo.choices);
                from = undo
                    .concerned()
                    .map(|own| position(&own))
                    .fold(from, i64::min);
            }
        }
        let today = Hypothesis::default();
        let mut worlds = [hypothesis, &today].map(|world| world.annotations(past));
        let flips = |subject: Subject| (subject, worlds[0].of(subject) != worlds[1].of(subject));
        let mut all: BTreeMap<Subject, bool> = subjects.iter().copied().map(flips).collect();
        let mut spans = BTreeMap::<Part, Vec<Span>>::new();
        for span in choices.iter().filter_map(|choice| choice.span()) {
            for Header { part, position, .. } in past.reader.transaction(span.transaction) {
                let (subject, order) = (Subject::Transaction(part), Order::start_of(position));
                let [own, today] = worlds.each_ref().map(|world| &world.choices);
                let differ = !own.agree_on_spans(today, span.transaction, order);
                *all.entry(subject).or_default() |= differ;
                if !subjects.contains(&subject) {
                    spans.entry(part).or_default().push(*span);
                }
            }
        }
        let is_todays =
            |choice: &Rc<Choice>| worlds[1].choices.0.iter().any(|own| own.choice == *choice);
        let mut named = (hypothesis.choices.iter()).filter(|own| own.span().is_some());
        Self {
            repeats_undo: hypothesis.off.iter().any(|own| !all[own]) || named.any(is_todays),
            from,
            since: if start.is_some() { since } else { from },
            write_backs_flip: worlds[0].write_backs_ignored_until
                != worlds[1].write_backs_ignored_until,
            subjects: all,
            spans,
            choices: worlds.map(|world| world.choices),
        }
    }

    /// The choices that hold in the hypothetical world.
    pub fn choices(&self) -> &Choices {
        &self.choices[0]
    }

    /// Where statements are left out from `from` on, latest first, with the script that takes their
    /// place. Without one, it is listed only if its transaction fired deferred triggers.
    pub fn agenda(&self, past: &HistorySnapshot) -> Vec<(Order, Option<InForce>)> {
        let mut all = Vec::new();
        for own in &self.choices().0 {
            let Some(span) = own.choice.span() else {
                continue;
            };
            let header = past.reader.header(span.first_part());
            let Some(position) = header.map(|it| it.position).filter(|it| *it >= self.from) else {
                continue;
            };
            let script = matches!(*own.choice, Choice::Instead(..)).then(|| own.clone());
            let defers =
                || (Transaction::at(past, position).commands.iter()).any(Command::fired_deferred);
            if script.is_some() || defers() {
                all.push((
                    Order {
                        position,
                        statement: span.first,
                    },
                    script,
                ));
            }
        }
        all.sort_by_key(|(order, _)| Reverse(*order));
        all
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
        let last_undo = past.undos().last().map(|it| it.order.position);
        let mut last_flip = last_undo.filter(|_| self.write_backs_flip);
        for (header, flips) in self.transactions(past) {
            if flips && Some(header.position) <= last_undo {
                last_flip = last_flip.max(Some(header.position));
            }
            if header.tables.iter().any(|table| wanted.contains(table)) {
                past.reader.each_record_of(&header, |record| {
                    let holds = |span: &Span| span.holds(record.part, record.body().statement);
                    let spans = self.spans.get(&record.part);
                    if wanted.contains(&record.table)
                        && spans.is_none_or(|all| all.iter().any(holds))
                    {
                        let mut rows = past.changes(record).into_iter().map(|change| change.row);
                        add(record.table, flips, &mut rows)
                    }
                });
            }
        }
        for (table, row, flips) in self.named_rows(past, hypothesis) {
            add(table, flips, &mut [row].into_iter());
        }
        let rows = |(table, (flipped, others)): (TableId, _)| {
            let [own, today] = self.choices.each_ref().map(|all| all.kept_until(table));
            let mut rows = match own {
                Some(Order::END) => Rows::new(RowSet::default(), RowSet::default(), None),
                _ => Rows::new(flipped, others, last_flip),
            };
            // A timeline then serves only one of the two worlds.
            rows.incidental.retain(|_| own == today);
            (table, rows)
        };
        found.into_iter().map(rows).collect()
    }
}
