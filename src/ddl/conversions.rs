//! Enters in history the columns whose values a command has computed.

use crate::capture::start;
use crate::history::conversion::{Conversion, Rule};
use crate::history::inputs::{Checksum, Inputs};
use crate::history::table::Column;
use crate::history::{BEGINNING, Reader, Table, exclusions, fills};
use crate::past::forget;
use crate::past::row_set::RowSet;
use crate::pg::backend::transaction;
use crate::pg::{Lock, Relation, Snapshot, catalog};
use crate::table::{TrackedTable, scan};
use std::rc::Rc;

use super::{kept, keys, notices};

/// Appends the column, which takes its name from the one that it replaces.
pub fn add(table: &mut Table, column: Column, mut conversion: Conversion) {
    let is_excluded = |column: &usize| table.excluded.contains(column);
    if conversion.replaces.iter().any(is_excluded) {
        conversion.inputs.retain(|column| !is_excluded(column));
        return add_excluded(table, column, conversion.replaces, conversion.inputs);
    } else if conversion.inputs.iter().any(is_excluded) {
        conversion.inputs.retain(|column| !is_excluded(column));
        (conversion.rule, conversion.is_kept) = (Rule::Unknown, true);
    }
    append(table, column, conversion);
}

/// Older rows get NULL, which nothing reads. `inputs` are the recorded columns that decided its value.
pub fn add_excluded(
    table: &mut Table,
    column: Column,
    replaces: Option<usize>,
    mut inputs: Vec<usize>,
) {
    if !inputs.is_empty() {
        // The rule copies the first, and the new column is empty.
        inputs.insert(0, table.columns.len());
    }
    table.excluded.push(table.columns.len());
    let conversion = Conversion {
        replaces,
        inputs,
        rule: Rule::Same,
        is_kept: false,
    };
    append(table, column, conversion);
}

fn append(table: &mut Table, column: Column, conversion: Conversion) {
    if let Some(old) = conversion.replaces {
        table.columns[old].name = None;
    }
    table.columns.push(Column {
        fill: None,
        ..column
    });
    table.columns.push(Column::mark(conversion));
}

pub fn store_columns(table: &Table) {
    // One command can store them twice.
    transaction::next_command();
    Table::store_columns(table.id, &table.columns);
    exclusions::add(table.id, &table.excluded);
    catalog::family(table.relation, Lock::AccessExclusive)
        .into_iter()
        .for_each(|member| Relation::open(member, Lock::AlreadyHeld).invalidate());
}

/// `table` is `before` with more columns, which the relation has by now.
pub fn store(before: &Table, mut table: Table) {
    let width = before.columns.len();
    notices::excluded_as_generated(before, &table);
    if table.converted_width() <= width {
        return store_columns(&table);
    }
    catalog::family(table.relation, Lock::AccessExclusive);
    let _held_for_reading = Snapshot::latest_committed();
    let is_kept = |(column, it): &(usize, &Conversion)| *column >= width && it.is_kept;
    let mut rows = RowSet::default();
    let reader = Reader::new(Snapshot::COMMITTED);
    if table.conversions().any(|it| is_kept(&it)) {
        reader.each_record(table.id, |record, _| {
            rows.extend(record.body().changes().map(|change| change.row))
        });
    }
    let rows = rows.into_sorted();
    let must_forget = !(rows.is_empty() || fills::is_supported());
    if rows.is_empty() || must_forget {
        let marks = table.columns[width..].iter_mut();
        (marks.filter_map(|it| it.conversion.as_mut()))
            .for_each(|it| Rc::make_mut(it).is_kept = false);
    } else {
        let is_unknown = |(_, it): &(usize, &Conversion)| it.rule == Rule::Unknown;
        for (column, _) in table.conversions().filter(is_kept).filter(is_unknown) {
            notices::unknown_values(&table, column);
        }
    }
    store_columns(&table);
    if table.key.is_some() {
        if !rows.is_empty() {
            keep_without_column(table, width);
        }
        return;
    }
    let relation = Relation::open(table.relation, Lock::AlreadyHeld);
    let tracked = TrackedTable::new(Rc::new(table), &relation);
    let (table, mut sums) = (&tracked.table, Checksum::default());
    scan::each(&tracked, &Snapshot::COMMITTED, |leaf, tuple| {
        let row = leaf.anchor(&reader, tuple).map_or(0, |anchor| anchor.row);
        let image = leaf.image(tuple);
        sums.add(table, row, &image, 1);
        if rows.binary_search(&row).is_ok()
            && let Some(last) = reader.history(before, row, BEGINNING).pop()
            && let Some(old) = last.new_image()
        {
            kept::add(table, width, row, old, &image);
        }
    });
    let mut inputs = Inputs::load(table, &Snapshot::COMMITTED);
    inputs.checksum.columns.resize(table.columns.len(), 0);
    for (column, _) in table.conversions().filter(|(column, _)| *column >= width) {
        inputs.checksum.columns[column] = sums.column(column);
    }
    inputs.store(table.id);
    if must_forget {
        let why = "Following this change needs ALTER EXTENSION upprov UPDATE.";
        forget::all_of(table);
        notices::starts_anew(table, why);
    }
}

/// What history holds of a row no longer tells it from its equals, so each is filed anew.
fn keep_without_column(table: Table, width: usize) {
    let root = table.relation;
    if kept::add_by_values(&table, width) {
        return keys::refile(table);
    }
    forget::all_of(&table);
    let why = "Without the column prov, nothing tells which row has got which value.";
    notices::starts_anew(&table, why);
    keys::refile(table);
    // What this transaction has written is still there.
    TrackedTable::of(root).inspect(|tracked| start::bypass(tracked, "ALTER TABLE"));
}
