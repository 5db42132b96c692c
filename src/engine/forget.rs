//! Drops a table's older history.

use super::archive::Archive;
use super::progress::Progress;
use crate::journal::inputs::Inputs;
use crate::journal::undos::Subject;
use crate::journal::{Layout, clock, moment, purge};
use crate::pg::Snapshot;

/// Drops the history before `moment`, and returns the cutoff that it used.
pub fn before(layout: &Layout, moment: i64) -> i64 {
    purge::take_turn();
    let archive = Archive::new(Snapshot::latest());
    let table = &layout.table;
    let since = Inputs::load(table, archive.snapshot()).since;
    let located = moment::locate(archive.snapshot(), moment, since);
    if !located.is_certain {
        moment::warn_of_doubt(&table.name(), moment);
    }
    let first_kept = if located.position == moment {
        moment
    } else {
        located.position + 1
    };
    let mut cutoff = first_kept.min(clock::next_position());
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
