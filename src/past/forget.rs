//! Drops a table's older history.

use super::snapshot::HistorySnapshot;
use crate::history::inputs::Inputs;
use crate::history::undos::Subject;
use crate::history::{clock, moment, purge};
use crate::pg::Snapshot;
use crate::table::TrackedTable;
use crate::table::progress::Progress;

/// Drops the history before `moment`, and returns the cutoff that it used.
pub fn before(tracked: &TrackedTable, moment: i64) -> i64 {
    purge::take_turn();
    let past = HistorySnapshot::new(Snapshot::latest());
    let table = &tracked.table;
    let since = Inputs::load(table, past.snapshot()).since;
    let located = moment::locate(past.snapshot(), moment, since);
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
    for undo in past.undos().iter().rev() {
        if undo.order.position >= cutoff {
            let headers = undo.subjects.iter().filter_map(|subject| match subject {
                Subject::Transaction(part) => past.reader.header(*part),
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
    purge::forget(&past.reader, table, cutoff, || progress.advance());
    cutoff
}
