//! Keeps the values that a schema change gave the rows that have history.
//!
//! Each function takes the table with its new columns, and the `width` that it had before.

use crate::history::conversion::{Conversion, Rule};
use crate::history::{BEGINNING, Image, Table, fills};
use crate::past::partitions;
use crate::pg::{Lock, Relation, Snapshot};
use crate::table::{TrackedTable, identity, scan};
use rustc_hash::FxHashMap;
use std::rc::Rc;
use xxhash_rust::xxh3::xxh3_128;

fn added(table: &Table, width: usize) -> impl Iterator<Item = (usize, &Conversion)> {
    table.conversions().filter(move |(at, _)| *at >= width)
}

/// `old` is the row's last version in history, and `new` what the table holds.
pub fn add(table: &Table, width: usize, row: u64, old: &Image, new: &Image) {
    // A generated column is computed from the new row, and all others from the old.
    let cells = old.cells().take(width).chain(new.cells().skip(width));
    let both = Image::derived(&[old], cells);
    // Where an input is omitted, readers take the value from the row's next version.
    let is_kept = |it: &Conversion| it.is_kept && !it.has_lost_input(&both);
    for (column, conversion) in added(table, width).filter(|(_, it)| is_kept(it)) {
        let inputs = conversion.inputs_of(&both);
        fills::add(table.id, row, column, inputs.bytes(), new.cell(column));
    }
}

/// The rows with history that have the same known values.
#[derive(Default)]
struct Equals {
    /// Each with its place. A rewrite keeps the order of those.
    rows: Vec<(u64, u64)>,
    /// A digest of the unknown values of the first row that has matched.
    outcome: Option<u128>,
}

/// For a table without the column, whose rewrite has left only their values to know the rows by.
/// Returns whether those told which is which. Equal rows may swap what they drew.
pub fn add_by_values(table: &Table, width: usize) -> bool {
    let (unknown, drawn) = unforeseen(table, width);
    let is_known = |at: &usize| table.follows(*at) && !unknown.contains(at) && !drawn.contains(at);
    let relation = Relation::open(table.relation, Lock::AlreadyHeld);
    let declared = identity::key_of(&relation, &table.columns);
    let key = (table.key.iter().chain([&declared]))
        .find(|key| key.is_unique && key.columns.iter().all(is_known));
    let known = match key {
        Some(key) => key.columns.clone(),
        None => (0..table.columns.len()).filter(is_known).collect(),
    };
    let digest = |image: &Image, columns: &[usize]| {
        xxh3_128(Image::from_cells(columns.iter().map(|at| image.cell(*at))).bytes())
    };
    let reader = partitions::reader(Snapshot::COMMITTED);
    let mut waiting = FxHashMap::<u128, Equals>::default();
    reader.each_live_row(table, |anchor, site, image| {
        let equals = waiting.entry(digest(image, &known)).or_default();
        equals.rows.push((site.place, anchor.row));
    });
    (waiting.values_mut()).for_each(|equals| equals.rows.sort_unstable_by(|a, b| b.cmp(a)));
    let tracked = TrackedTable::new(Rc::new(table.clone()), &relation);
    let mut is_certain = true;
    scan::each(&tracked, &Snapshot::COMMITTED, |leaf, tuple| {
        let image = leaf.image(tuple);
        let Some(equals) = waiting.get_mut(&digest(&image, &known)) else {
            return;
        };
        let outcome = digest(&image, &unknown);
        is_certain &= *equals.outcome.get_or_insert(outcome) == outcome;
        if let Some((_, row)) = equals.rows.pop()
            && let Some(last) = reader.history(table, row, BEGINNING).last()
            && let Some(old) = last.new_image()
        {
            add(table, width, row, old, &image);
        }
    });
    is_certain && (key.is_some() || waiting.values().all(|equals| equals.rows.is_empty()))
}

/// The new columns that history cannot compute: those that replace values which told rows apart,
/// and the others.
fn unforeseen(table: &Table, width: usize) -> (Vec<usize>, Vec<usize>) {
    let (mut unknown, mut drawn) = (Vec::new(), Vec::new());
    for (column, conversion) in added(table, width) {
        let reads = |any: &[usize]| conversion.inputs.iter().any(|at| any.contains(at));
        let has_rule = matches!(conversion.rule, Rule::Same | Rule::Computed(_));
        if !has_rule || reads(&unknown) || reads(&drawn) {
            match conversion.replaces {
                Some(_) => unknown.push(column),
                None => drawn.push(column),
            }
        }
    }
    (unknown, drawn)
}
