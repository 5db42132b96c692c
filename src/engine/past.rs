//! The table as it really was.

use super::archive::Archive;
use super::row_set::RowSet;
use crate::journal::inputs::Inputs;
use crate::journal::{Layout, Version, moment};
use crate::pg::{Error, State};

/// The rows that changed after `moment`, sorted. `emit` is shown what they were then.
pub fn changed_since(
    archive: &Archive,
    layout: &Layout,
    moment: i64,
    mut emit: impl FnMut(&Version),
) -> Vec<u64> {
    let table = &layout.table;
    let inputs = Inputs::load(table, archive.snapshot());
    let located = moment::locate(archive.snapshot(), moment, inputs.since);
    if located.position < inputs.since {
        let since = moment::printed(inputs.since);
        let what = if inputs.forgot {
            "has been forgotten"
        } else {
            "is from before it was tracked"
        };
        Error::new(
            State::ERRCODE_INVALID_PARAMETER_VALUE,
            format!(
                "that moment in the history of table \"{}\" {what}",
                table.name()
            ),
        )
        .detail(format!("Its history starts at {since}."))
        .raise();
    }
    let (from, mut rows) = (located.position.saturating_add(1), RowSet::default());
    archive.reader.each_header(from, |header| {
        if header.tables.contains(&table.id) {
            archive.reader.each_record_of(header, |record| {
                if record.table == table.id {
                    rows.extend(record.body().changes().map(|change| change.row));
                }
            });
        }
    });
    let rows = rows.into_sorted();
    if !located.is_certain && !rows.is_empty() {
        moment::warn_of_doubt(&table.name(), moment);
    }
    for row in &rows {
        let changes = archive.reader.history(table, *row, from);
        if let Some(then) = changes.first().and_then(|first| first.old.as_ref()) {
            emit(then);
        }
    }
    rows
}
