//! Which of the rows that a re-run inserts stand for rows that history knows.

use super::effect::Inserted;
use crate::history::{Cell, Image, TableId};
use crate::pg::backend::error;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::{BTreeSet, VecDeque};

/// The rows of one table that have no partner yet, by their indexes.
struct Singles<'a> {
    own: Vec<(usize, &'a Image)>,
    known: Vec<(usize, &'a Image)>,
    pairs: &'a mut [Option<usize>],
}

/// For each of `own`, the index of its partner in `known`. The `drawn` columns tell nothing.
///
/// Equal rows go together, then those that agree in a column which tells rows apart. The rest go
/// in their order, which is how PostgreSQL would have handed out drawn values.
pub fn pair(
    own: &[Inserted],
    known: &[Inserted],
    drawn: &FxHashSet<(TableId, usize)>,
) -> Vec<Option<usize>> {
    let mut pairs = vec![None; own.len()];
    for table in own.iter().map(|row| row.table).collect::<BTreeSet<_>>() {
        let mut singles = Singles {
            own: rows_of(own, table),
            known: rows_of(known, table),
            pairs: &mut pairs,
        };
        let width = singles.own[0].1.cells().count();
        let columns: Vec<usize> = (0..width)
            .filter(|column| !drawn.contains(&(table, *column)))
            .collect();
        singles.pair_by(&columns);
        while let Some(column) = singles.best_of(&columns) {
            singles.pair_by(&[column]);
        }
        if columns.len() < width || singles.own.len() == singles.known.len() {
            singles.pair_by(&[]);
        }
    }
    pairs
}

fn rows_of(all: &[Inserted], table: TableId) -> Vec<(usize, &Image)> {
    let own = all.iter().enumerate().filter(|(_, row)| row.table == table);
    own.map(|(at, row)| (at, &row.image)).collect()
}

impl<'a> Singles<'a> {
    fn pair_by(&mut self, columns: &[usize]) {
        let key = |image: &'a Image| -> Vec<Cell<'a>> {
            error::check_interrupts();
            let cells = image.cells().enumerate();
            (cells.filter(|(column, _)| columns.binary_search(column).is_ok()))
                .map(|(_, cell)| cell)
                .collect()
        };
        let mut waiting = FxHashMap::<_, VecDeque<usize>>::default();
        for (at, image) in &self.known {
            waiting.entry(key(image)).or_default().push_back(*at);
        }
        let mut taken = FxHashSet::default();
        self.own.retain(|(at, image)| {
            self.pairs[*at] = waiting.get_mut(&key(image)).and_then(VecDeque::pop_front);
            taken.extend(self.pairs[*at]);
            self.pairs[*at].is_none()
        });
        self.known.retain(|(at, _)| !taken.contains(at));
    }

    /// The column that pairs the most rows, among those that have no value twice on either side.
    fn best_of(&self, columns: &[usize]) -> Option<usize> {
        let matches = |column: &usize| {
            error::check_interrupts();
            let values = |rows: &[(usize, &'a Image)]| {
                let all: FxHashSet<Cell> = (rows.iter().map(|row| row.1.cell(*column))).collect();
                (all.len() == rows.len()).then_some(all)
            };
            let (own, known) = (values(&self.own)?, values(&self.known)?);
            let shared = own.intersection(&known);
            let count = shared.filter(|cell| matches!(cell, Cell::Bytes(_))).count();
            (count > 0).then_some((count, *column))
        };
        let best = columns.iter().rev().filter_map(matches);
        best.max_by_key(|(count, _)| *count).map(|(_, own)| own)
    }
}
