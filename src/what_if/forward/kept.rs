//! What the re-runs of earlier undos gave.

use crate::history::reruns::KeptRerun;
use crate::history::{Order, TableId};
use crate::past::snapshot::HistorySnapshot;
use crate::replay::rerun::effect::Inserted;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;

#[derive(Default)]
pub struct Kept {
    /// The latest undo's come first.
    by_command: FxHashMap<Order, Vec<KeptRerun>>,
    rows: FxHashSet<u64>,
    /// Those that they read or wrote.
    pub tables: BTreeSet<TableId>,
}

impl Kept {
    /// For the commands from position `from` on.
    pub fn new(past: &HistorySnapshot, from: i64) -> Self {
        let mut parts: Vec<_> = (past.undos().iter().rev())
            .filter(|undo| undo.order.position >= from)
            .map(|undo| undo.by)
            .collect();
        parts.dedup();
        let mut kept = Self::default();
        for header in parts
            .into_iter()
            .filter_map(|part| past.reader.header(part))
        {
            for mut own in KeptRerun::all_of(&past.reader, &header) {
                let seen = own.sight.iter().flat_map(|sight| &sight.digests);
                let tables: Vec<TableId> = (seen.map(|(table, _)| *table))
                    .chain(own.rows.iter().map(|row| row.table))
                    .collect();
                if !tables.iter().all(|table| past.may_read(*table)) {
                    own.sight = None;
                }
                (kept.tables).extend(tables.into_iter().filter(|table| past.may_read(*table)));
                kept.rows.extend(own.rows.iter().map(|row| row.row));
                kept.by_command.entry(own.command).or_default().push(own);
            }
        }
        kept
    }

    /// Whether a row owes its state today to a re-run, which replaying it alone does not show.
    pub fn concerns(&self, row: u64) -> bool {
        self.rows.contains(&row)
    }

    pub fn of(&self, command: Order) -> &[KeptRerun] {
        self.by_command.get(&command).map_or(&[], Vec::as_slice)
    }

    /// The rows that the command inserted only in those undos' worlds.
    pub fn born(&self, past: &HistorySnapshot, command: Order) -> Vec<Inserted> {
        let (rows, mut seen) = (self.of(command).iter(), FxHashSet::default());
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
