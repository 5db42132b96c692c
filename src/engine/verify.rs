//! Where a table and its history disagree.

use super::archive::Archive;
use super::progress::Progress;
use super::row_set::RowSet;
use super::{live, sql_text};
use crate::journal::inputs::{Checksum, Inputs};
use crate::journal::layout::TRIGGERS;
use crate::journal::{BEGINNING, Change, Layout, Table, Version};
use crate::pg::{Lock, Relation, catalog};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// What history expects of a row that it says is gone.
const GONE: u64 = 0;
/// Stands in for the expectation once the row has been seen.
const SEEN: u64 = 1;

/// The triggers that are not recording.
pub fn idle_triggers(layout: &Layout) -> Vec<String> {
    let mut problems = Vec::new();
    for relation in catalog::family(layout.relation, Lock::AccessShare)
        .into_iter()
        .map(|oid| Relation::open(oid, Lock::AlreadyHeld))
    {
        let present = relation.triggers();
        for name in TRIGGERS
            .iter()
            .filter(|trigger| trigger.belongs_on(&relation))
            .map(|trigger| trigger.name)
        {
            let state = match present
                .iter()
                .find(|trigger| trigger.name == name && trigger.function.is_internal())
            {
                None => "missing",
                Some(trigger) if trigger.is_disabled => "disabled",
                Some(_) => continue,
            };
            problems.push(format!(
                "trigger \"{name}\" on table {} is {state}, so writes are not being recorded",
                relation.name()
            ));
        }
    }
    problems
}

fn digest(table: &Table, version: &Version) -> u64 {
    xxh3_64_with_seed(
        table.visible(&version.image).bytes(),
        xxh3_64(&version.stamp),
    )
    .max(SEEN + 1)
}

fn check_chain(row: u64, changes: &[Change], report: &mut dyn FnMut(String)) {
    for pair in changes.windows(2) {
        if pair[1].version != pair[0].version + 1 || pair[1].old_image() != pair[0].new_image() {
            report(format!(
                "row#{row} changed outside history after version {}",
                pair[0].version
            ));
        }
    }
}

pub fn verify(archive: &Archive, layout: &Layout, report: &mut dyn FnMut(String)) {
    let (table, mut progress) = (&layout.table, Progress::new("prov_verify"));
    idle_triggers(layout).into_iter().for_each(&mut *report);

    let (mut rows, mut last_part) = (RowSet::default(), None);
    progress.begin(format!("records of {} read", table.name()), None);
    archive.reader.each_record(table.id, |record, _| {
        let body = record.body();
        if last_part.replace(body.part) != Some(body.part)
            && archive.reader.header(body.part).is_none()
        {
            report(format!(
                "history holds a statement of tx#{}, but not that transaction",
                body.part.transaction
            ));
        }
        rows.extend(body.changes().map(|change| change.row));
        progress.advance();
    });
    let rows = rows.into_sorted();

    let (mut inputs, mut expected) = (Checksum::default(), Vec::with_capacity(rows.len()));
    progress.begin(
        format!("histories of rows of {} checked", table.name()),
        Some(rows.len()),
    );
    for row in &rows {
        let changes = archive.reader.history(table, *row, BEGINNING);
        check_chain(*row, &changes, report);
        if let Some(input) = changes.first().and_then(Change::old_image) {
            inputs.add(table, *row, input, 1);
        }
        expected.push(
            changes
                .last()
                .and_then(|last| last.new.as_ref())
                .map_or(GONE, |version| digest(table, version)),
        );
        progress.advance();
    }

    let stored = Inputs::load(table, archive.snapshot());
    progress.begin(format!("rows of {} checked", table.name()), None);
    live::each(layout, archive.snapshot(), |leaf, tuple| {
        progress.advance();
        let version = live::version(leaf, tuple);
        let Some(anchor) = leaf.anchor(tuple) else {
            return report(format!(
                "row {} has no anchor: it was written outside history",
                sql_text::row(layout, &version.image)
            ));
        };
        let Ok(at) = rows.binary_search(&anchor.row) else {
            if !stored.forgot && (anchor.version > 0 || !table.first_rows.contains(&anchor.row)) {
                report(format!(
                    "row#{} is neither an input nor in history",
                    anchor.row
                ));
            }
            return inputs.add(table, anchor.row, &version.image, 1);
        };
        match std::mem::replace(&mut expected[at], SEEN) {
            GONE => report(format!(
                "row#{} is in the table, but history says that it was deleted",
                anchor.row
            )),
            SEEN => report(format!("row#{} is in the table more than once", anchor.row)),
            expected if expected != digest(table, &version) => report(format!(
                "row#{} differs from its last recorded version",
                anchor.row
            )),
            _ => {}
        }
    });
    for (row, _) in rows
        .iter()
        .zip(expected)
        .filter(|(_, expected)| *expected > SEEN)
    {
        report(format!(
            "row#{row} is missing from the table, but history holds no deletion"
        ));
    }
    compare_inputs(table, &stored.checksum, &inputs, report);
}

fn compare_inputs(
    table: &Table,
    stored: &Checksum,
    found: &Checksum,
    report: &mut dyn FnMut(String),
) {
    if stored.rows != found.rows {
        return report(format!(
            "history starts from {} rows, but {} can be accounted for: \
             rows were added or removed outside history",
            stored.rows, found.rows
        ));
    }
    let changed = table
        .columns
        .iter()
        .enumerate()
        .filter(|(index, _)| stored.column(*index) != found.column(*index));
    for name in changed.filter_map(|(_, column)| column.name.as_ref()) {
        report(format!(
            "column \"{name}\" of at least one input row changed outside history"
        ));
    }
}
