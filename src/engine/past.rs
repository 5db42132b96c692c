//! The table as it really was, and dropping what is no longer wanted of that.

use super::archive::Archive;
use super::progress::Progress;
use super::what_if::reach::{extend_set, settle};
use crate::journal::inputs::Inputs;
use crate::journal::undos::Subject;
use crate::journal::{Layout, Version, clock, purge};
use crate::pg::{Error, Snapshot, State, Value};

/// The rows that changed after `moment`, sorted. `emit` is shown what they were then.
pub fn changed_since(
    archive: &Archive,
    layout: &Layout,
    moment: i64,
    mut emit: impl FnMut(&Version),
) -> Vec<u64> {
    let table = &layout.table;
    let inputs = Inputs::load(table, archive.snapshot());
    if moment < inputs.since {
        let since = Value::integer(inputs.since)
            .print(pgrx::pg_sys::TIMESTAMPTZOID)
            .unwrap_or_default();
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
    let (from, mut rows) = (moment.saturating_add(1), Vec::new());
    archive.reader.each_header(from, |header| {
        if header.tables.contains(&table.id) {
            archive.reader.each_record_of(header, |record| {
                if record.table == table.id {
                    extend_set(&mut rows, record.body().changes().map(|change| change.row));
                }
            });
        }
    });
    settle(&mut rows);
    for row in &rows {
        archive
            .reader
            .history(table, *row, from)
            .first()
            .and_then(|first| first.old.as_ref())
            .into_iter()
            .for_each(&mut emit);
    }
    rows
}

/// Drops the history before `before`, and returns the cutoff that it used.
pub fn forget(layout: &Layout, before: i64) -> i64 {
    purge::take_turn();
    let archive = Archive::new(Snapshot::latest());
    let table = &layout.table;
    let since = Inputs::load(table, archive.snapshot()).since;
    let mut cutoff = before.min(clock::next_position());
    // An undo makes sense only beside the statements that it switched off.
    for undo in archive.undos().iter().rev() {
        if undo.order.position >= cutoff {
            let headers = undo.subjects.iter().filter_map(|subject| match subject {
                Subject::Transaction(part) => archive.reader.header(*part),
                Subject::Row(_) => None,
            });
            cutoff = headers
                .filter(|header| header.tables.contains(&table.id))
                .map(|header| header.position)
                .fold(cutoff, i64::min);
        }
    }
    if cutoff <= since {
        return since;
    }
    let mut progress = Progress::new("prov_forget");
    progress.begin(format!("records of {} dropped", table.name()), None);
    purge::forget(&archive.reader, table, cutoff, || progress.advance());
    cutoff
}
