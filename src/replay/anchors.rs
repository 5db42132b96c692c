//! The meaning of anchored values.

use super::annotations::{Annotations, Variables};
use super::timeline::Timeline;
use super::walk::walk;
use super::watcher::Watcher;
use crate::history::undos::Subject;
use crate::history::{BEGINNING, Change, Image, Order};
use crate::past::snapshot::{self, HistorySnapshot};
use crate::pg::{Error, State};
use crate::table::TrackedTable;
use std::rc::Rc;
use upprov_algebra::{Anchor, UpdateStructure};

pub fn refuse_unknown(anchor: Anchor) -> ! {
    Error::new(
        State::ERRCODE_UNDEFINED_OBJECT,
        format!("anchor {anchor} names no version that history holds"),
    )
    .detail(
        "It comes from another database, from work that was rolled back or is not finished, \
         or from history that has been forgotten.",
    )
    .raise()
}

/// The table of an anchor's row, which the caller must be allowed to read.
pub fn table_of(past: &HistorySnapshot, anchor: Anchor) -> Rc<TrackedTable> {
    let tracked = past.tracked(
        past.table_of_row(anchor.row)
            .unwrap_or_else(|| refuse_unknown(anchor)),
    );
    snapshot::require_reader(tracked.relation);
    tracked
}

/// The values of one version of a row, and the statement that replaced it.
pub fn version(changes: &[Change], anchor: Anchor) -> (&Image, Order) {
    let found = match changes
        .iter()
        .find(|change| change.version == anchor.version.wrapping_add(1))
    {
        Some(replacement) => replacement
            .old_image()
            .map(|image| (image, replacement.order)),
        None => changes
            .last()
            .filter(|last| last.version == anchor.version)
            .and_then(Change::new_image)
            .map(|image| (image, Order::END)),
    };
    found.unwrap_or_else(|| refuse_unknown(anchor))
}

/// The annotation of one version, in any structure, over the row's whole history.
pub fn annotation<S: UpdateStructure>(
    past: &HistorySnapshot,
    structure: S,
    variables: &dyn Variables<S>,
    anchor: Anchor,
    watcher: &mut impl Watcher,
) -> (S, S::Value) {
    let timeline = Timeline::new(past, table_of(past, anchor), BEGINNING);
    let (table, changes) = (&timeline.tracked.table, timeline.history(anchor.row));
    if changes.is_empty() {
        if anchor.version > 0 && !past.has_forgotten(table.id) {
            refuse_unknown(anchor);
        }
        let mut annotations = Annotations::new(structure, variables, past.undos(), Order::END);
        let input = annotations.of(Subject::Row(anchor.row));
        return (annotations.structure, input);
    }
    let (image, until) = version(&changes, anchor);
    let mut annotations = Annotations::new(structure, variables, past.undos(), until);
    let versions = walk(
        &timeline,
        &mut annotations,
        anchor.row,
        &changes,
        until,
        watcher,
    );
    let same = versions
        .into_iter()
        .filter(|(version, _)| table.visible(version) == table.visible(image));
    let terms: Vec<S::Value> = same.map(|(_, annotation)| annotation).collect();
    let annotation = annotations.structure.sum(&terms);
    (annotations.structure, annotation)
}
