//! The meaning of anchored values.

use super::annotations::{Annotations, Variables};
use super::archive::{self, Archive};
use super::replay::timeline::Timeline;
use super::replay::walk::{Watcher, walk};
use crate::journal::undos::Subject;
use crate::journal::{BEGINNING, Change, Image, Layout, Order};
use crate::pg::{Error, State};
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
pub fn table_of(archive: &Archive, anchor: Anchor) -> Rc<Layout> {
    let layout = archive.layout(
        archive
            .table_of_row(anchor.row)
            .unwrap_or_else(|| refuse_unknown(anchor)),
    );
    archive::require_reader(layout.relation);
    layout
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
pub(super) fn annotation<S: UpdateStructure>(
    archive: &Archive,
    structure: S,
    variables: &dyn Variables<S>,
    anchor: Anchor,
    watcher: &mut impl Watcher,
) -> (S, S::Value) {
    let timeline = Timeline::new(archive, table_of(archive, anchor), BEGINNING);
    let (table, changes) = (&timeline.layout.table, timeline.history(anchor.row));
    if changes.is_empty() {
        if anchor.version > 0 && !archive.has_forgotten(table.id) {
            refuse_unknown(anchor);
        }
        let mut annotations = Annotations::new(structure, variables, archive.undos(), Order::END);
        let input = annotations.of(Subject::Row(anchor.row));
        return (annotations.structure, input);
    }
    let (image, until) = version(&changes, anchor);
    let mut annotations = Annotations::new(structure, variables, archive.undos(), until);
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
