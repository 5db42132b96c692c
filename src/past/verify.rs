//! Where a table and its history disagree.

use super::partitions::{self, Moves};
use super::row_set::RowSet;
use super::snapshot::HistorySnapshot;
use super::statements;
use crate::history::inputs::{Checksum, Inputs};
use crate::history::{BEGINNING, Change, Reader, Table, Version, clock, restore};
use crate::pg::storage::subscribers;
use crate::pg::{Lock, Oid, Relation, Snapshot, catalog};
use crate::table::progress::Progress;
use crate::table::triggers::{TRIGGERS, is_own_trigger};
use crate::table::{TrackedTable, scan};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// What history expects of a row that it says is gone.
const GONE: u64 = 0;
/// Stands in for the expectation once the row has been seen.
const SEEN: u64 = 1;

/// The end of the problem that an unlogged table has.
pub const UNLOGGED: &str = "is unlogged, so a crash empties it unrecorded";

/// Why the table may hold other rows than history says, whatever has been recorded.
pub fn trigger_problems(tracked: &TrackedTable) -> Vec<String> {
    let mut problems = Vec::new();
    for relation in catalog::family(tracked.relation, Lock::AccessShare)
        .into_iter()
        .map(|oid| Relation::open(oid, Lock::AlreadyHeld))
    {
        if relation.is_unlogged() {
            problems.push(format!("table {} {UNLOGGED}", relation.name()));
        }
        if !relation.holds_rows() && catalog::is_detaching_from(relation.oid()) {
            let name = relation.name();
            problems.push(format!(
                "a partition of table {name} is not quite detached yet"
            ));
        }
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
    if restore::is_restored(tracked.table.id) && lacks_its_rows(&tracked.table) {
        problems.push(format!(
            "the history of table {} was restored without its rows",
            tracked.table.name()
        ));
    }
    problems
}

/// Whether the relation, or a partition below it, holds a row.
pub fn has_rows(relation: Oid, lock: Lock) -> bool {
    catalog::family(relation, lock)
        .into_iter()
        .any(|member| Relation::open(member, Lock::AlreadyHeld).has_rows())
}

/// Whether the table is empty, though its history ends with rows.
pub fn lacks_its_rows(table: &Table) -> bool {
    if has_rows(table.relation, Lock::AccessShare) || partitions::have_moved(table.id) {
        return false;
    }
    let _held_for_reading = Snapshot::latest_committed();
    if table.key.is_some() {
        return Reader::new(Snapshot::COMMITTED).leaves_a_row(table);
    }
    let inputs = Inputs::find(table.id, &Snapshot::COMMITTED);
    let mut rows = inputs.map_or(0, |inputs| inputs.checksum.rows);
    Reader::new(Snapshot::COMMITTED).each_record(table.id, |record, _| {
        for change in record.body().changes() {
            rows += i64::from(change.new.is_some()) - i64::from(change.old.is_some());
        }
    });
    rows > 0
}

/// What lets a replica's writes go unrecorded, or be lost.
fn check_replication(tracked: &TrackedTable, report: &mut dyn FnMut(String)) {
    for member in catalog::family(tracked.relation, Lock::AccessShare) {
        let relation = Relation::open(member, Lock::AlreadyHeld);
        for trigger in relation.triggers() {
            if is_own_trigger(&trigger.name) && !trigger.is_disabled && !trigger.always_fires {
                report(format!(
                    "trigger \"{}\" on table {} is not enabled ALWAYS, \
                     so session_replication_role can keep writes from being recorded",
                    trigger.name,
                    relation.name()
                ));
            }
        }
    }
    for keyless in subscribers::without_key(Some(tracked.relation)) {
        report(format!(
            "table {} has no key, so subscription {} skips its updates and deletes",
            catalog::short_name(keyless.relation),
            keyless.subscription
        ));
    }
}

fn digest(table: &Table, version: &Version) -> u64 {
    xxh3_64_with_seed(
        table.visible(&version.image).bytes(),
        xxh3_64(&version.prov_value),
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

pub fn verify(past: &HistorySnapshot, tracked: &TrackedTable, report: &mut dyn FnMut(String)) {
    let (table, mut progress) = (&tracked.table, Progress::new("prov_verify"));
    trigger_problems(tracked).into_iter().for_each(&mut *report);
    check_replication(tracked, report);

    let (mut rows, mut last_part) = (RowSet::default(), None);
    // Today's rows, less every change: for a converted column, the rows that first had it.
    let (mut converted, has_conversions) = (Checksum::default(), table.converted_width() > 0);
    progress.begin(format!("records of {} read", table.name()), None);
    past.reader.each_record(table.id, |record, _| {
        let body = record.body();
        if last_part.replace(body.part) != Some(body.part)
            && past.reader.header(body.part).is_none()
        {
            report(format!(
                "history holds a statement of tx#{}, but not that transaction",
                body.part.transaction
            ));
        }
        rows.extend(past.reader.changes(table, record).map(|change| change.row));
        for change in body.changes().take_while(|_| has_conversions) {
            converted.add_change(table, &change, -1);
        }
        progress.advance();
    });
    let rows = rows.into_sorted();
    let highest = rows
        .last()
        .copied()
        .max(table.first_rows.clone().next_back());
    if table.key.is_none() && highest > Some(clock::last_row()) {
        report("sequence upprov.last_row is behind history, so row numbers would repeat".into());
    }

    let (mut inputs, mut expected) = (Checksum::default(), Vec::with_capacity(rows.len()));
    progress.begin(
        format!("histories of rows of {} checked", table.name()),
        Some(rows.len()),
    );
    let (moves, has_moved) = (
        Moves::new(&past.reader, tracked, BEGINNING),
        partitions::have_moved(table.id),
    );
    for row in &rows {
        let mut changes = past.reader.history(table, *row, BEGINNING);
        moves.add_deletions(&mut changes);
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

    let stored = Inputs::load(table, past.snapshot());
    progress.begin(format!("rows of {} checked", table.name()), None);
    scan::each(tracked, past.snapshot(), |leaf, tuple| {
        progress.advance();
        if let Some(filing) = leaf.filing(tuple) {
            // Tracking read no row, so nothing is known of those that have no history.
            if !past.reader.has_met(filing) {
                return;
            } else if past.reader.is_vacated(table, filing) {
                let row = statements::row(tracked, &leaf.image(tuple));
                return report(format!(
                    "row {row} is in the table, but history says that its key is gone"
                ));
            }
        }
        let version = leaf.version(&past.reader, tuple);
        let Some(anchor) = leaf.anchor(&past.reader, tuple) else {
            return report(format!(
                "row {} has no anchor: it was written outside history",
                statements::row(tracked, &version.image)
            ));
        };
        if has_conversions {
            converted.add(table, anchor.row, &version.image, 1);
        }
        let Ok(at) = rows.binary_search(&anchor.row) else {
            let is_input = has_moved || table.first_rows.contains(&anchor.row);
            if !stored.forgot && (anchor.version > 0 || !is_input) {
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
    inputs.columns.resize(table.columns.len(), 0);
    for (column, _) in table.conversions() {
        inputs.columns[column] = converted.column(column);
    }
    if !has_moved && table.key.is_none() {
        compare_inputs(table, &stored.checksum, &inputs, report);
    }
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
