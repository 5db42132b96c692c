//! What the re-runs of earlier undos gave.

use crate::history::reruns::KeptRerun;
use crate::history::{Order, Part, TableId};
use crate::past::snapshot::HistorySnapshot;
use crate::replay::annotations::Annotations;
use crate::replay::choices::Choices;
use crate::replay::rerun::effect::Inserted;
use crate::what_if::hypothesis::Hypothesis;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;
use std::rc::Rc;
use upprov_algebra::Booleans;

#[derive(Default)]
pub struct Kept {
    /// The latest undo's come first. Each has the choices that held when it was made.
    by_command: FxHashMap<Order, Vec<(KeptRerun, Rc<Choices>)>>,
    rows: FxHashSet<u64>,
    /// Those that they read or wrote.
    pub tables: BTreeSet<TableId>,
}

impl Kept {
    /// For the commands from position `from` on.
    pub fn new(past: &HistorySnapshot, from: i64) -> Self {
        let (undos, today) = (past.undos(), Hypothesis::default());
        let has_choices = undos.iter().any(|undo| !undo.choices.is_empty());
        let mut kept = Self::default();
        for (at, undo) in undos.iter().enumerate().rev() {
            let header = (undo.order.position >= from).then(|| past.reader.header(undo.by));
            let Some(header) = header.flatten() else {
                continue;
            };
            let next = undos
                .get(at + 1)
                .filter(|next| next.order.position == undo.order.position);
            let numbers = undo.order.statement..next.map_or(u32::MAX, |next| next.order.statement);
            let so_far = if has_choices { &undos[..=at] } else { &[] };
            let choices = Rc::new(Annotations::new(Booleans, &today, so_far, Order::END).choices);
            for mut own in KeptRerun::all_of(&past.reader, &header, numbers) {
                let seen = own.sight.iter().flat_map(|sight| &sight.digests);
                let tables: Vec<TableId> = (seen.map(|(table, _)| *table))
                    .chain(own.rows.iter().map(|row| row.table))
                    .collect();
                if !tables.iter().all(|table| past.may_read(*table)) {
                    own.sight = None;
                }
                (kept.tables).extend(tables.into_iter().filter(|table| past.may_read(*table)));
                kept.rows.extend(own.rows.iter().map(|row| row.row));
                kept.by_command
                    .entry(own.command)
                    .or_default()
                    .push((own, Rc::clone(&choices)));
            }
        }
        kept
    }

    /// Whether a row owes its state today to a re-run, which replaying it alone does not show.
    pub fn concerns(&self, row: u64) -> bool {
        self.rows.contains(&row)
    }

    pub fn of(&self, command: Order) -> impl Iterator<Item = &KeptRerun> {
        self.by_command
            .get(&command)
            .into_iter()
            .flatten()
            .map(|(own, _)| own)
    }

    /// Those of a command of `part` that the same `choices` bore on.
    pub fn made_under(&self, choices: &Choices, part: Part, command: Order) -> Vec<&KeptRerun> {
        let all = self.by_command.get(&command).into_iter().flatten();
        let alike = all.filter(|(_, then)| choices.agree_with(then, part.transaction, command));
        alike.map(|(own, _)| own).collect()
    }

    /// The rows that the command inserted only in those undos' worlds.
    pub fn born(&self, past: &HistorySnapshot, command: Order) -> Vec<Inserted> {
        let (rows, mut seen) = (self.of(command), FxHashSet::default());
        let born = (rows.flat_map(|own| &own.rows))
            .filter(|row| row.is_born && self.tables.contains(&row.table) && seen.insert(row.row));
        born.filter_map(|row| {
            let table = &past.tracked(row.table).table;
            Some(Inserted {
                table: row.table,
                row: Some(row.row),
                image: table.visible(&table.complete(row.row, row.version.as_ref()?.bytes())),
            })
        })
        .collect()
    }
}
