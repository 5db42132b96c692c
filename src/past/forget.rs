//! Drops older history.

use super::snapshot::HistorySnapshot;
use crate::history::inputs::Inputs;
use crate::history::undos::Subject;
use crate::history::{Table, clock, moment, purge};
use crate::pg::Snapshot;
use crate::table::progress::Progress;
use rustc_hash::FxHashMap;

/// Leaves the table only what this transaction has written.
pub fn all_of(table: &Table) {
    before(std::slice::from_ref(table), clock::next_position());
}

/// Drops the history of `tables` before `moment`, and returns the cutoff that it used. The caller
/// has locked them.
pub fn before(tables: &[Table], moment: i64) -> i64 {
    purge::take_turn();
    purge::remove_left_out();
    let past = HistorySnapshot::new(Snapshot::latest());
    let start = |table: &Table| (table.id, Inputs::load(table, past.snapshot()).since);
    let starts: FxHashMap<_, _> = tables.iter().map(start).collect();
    let Some(oldest) = tables.iter().min_by_key(|table| starts[&table.id]) else {
        return moment.min(clock::next_position());
    };
    let since = starts[&oldest.id];
    let located = moment::locate(past.snapshot(), moment, since);
    if !located.is_certain {
        moment::warn_of_doubt(&oldest.name(), moment);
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
            if undo.ignores_write_backs() {
                cutoff = cutoff.min(past.undos()[0].order.position);
            }
            let headers = undo.concerned().filter_map(|subject| match subject {
                Subject::Transaction(part) => past.reader.header(part),
                Subject::Row(_) => None,
            });
            cutoff = headers
                .filter(|header| header.tables.iter().any(|it| starts.contains_key(it)))
                .map(|header| header.position)
                .fold(cutoff, i64::min);
        }
    }
    if cutoff <= since {
        return since;
    }
    let mut progress = Progress::new("prov_forget");
    let what = match tables {
        [only] => format!("records of {} dropped", only.name()),
        _ => "records dropped".into(),
    };
    progress.begin(what, None);
    let older = tables.iter().filter(|table| starts[&table.id] < cutoff);
    purge::forget(&past.reader, older, cutoff, || progress.advance());
    cutoff
}
