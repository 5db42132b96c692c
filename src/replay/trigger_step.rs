//! What a statement does to a version, where `BEFORE` row triggers have a say.

use super::row_step::RowStep;
use super::triggers::{Fate, Statement};
use super::watcher::{CaveatCause, Watcher};
use crate::history::Image;
use upprov_algebra::rules::Move;

/// Like [`RowStep::evaluate`], for a statement that is row-local but for those triggers. `None` if
/// running them on this row alone does not tell.
pub fn evaluate(
    row_step: &RowStep,
    version: &Image,
    watcher: &mut impl Watcher,
) -> Option<Option<Move<Image>>> {
    let (timeline, known) = (row_step.timeline, row_step.known);
    let ((constants, _), program) = row_step.constants.zip(timeline.program(known))?;
    if program.may_read_clock(version, constants) {
        return None;
    } else if !row_step.could_match(version) {
        return Some(None);
    }
    let fact = match row_step.change {
        Some(change) => Some((change.new_image().cloned()).map_or(Fate::Deleted, Fate::Updated)),
        None => (row_step.before)
            .filter(|recorded| row_step.could_match(recorded))
            .map(|_| Fate::Skipped),
    };
    let statement = Statement {
        order: row_step.step.order,
        shape_id: known.id,
        shape: &known.shape,
        program,
        constants,
    };
    let recorded = row_step.before.zip(fact.as_ref());
    let target = match timeline.triggers.fate(&statement, version, recorded)? {
        Fate::Skipped => return Some(None),
        Fate::Deleted => None,
        Fate::Updated(target) => Some(target),
    };
    if let Some(target) = target.as_ref().filter(|it| !program.permits(it, constants)) {
        watcher.doubt(row_step.step, CaveatCause::Forbidden(target.clone()));
    }
    Some(Some(Move {
        source: Some(version.clone()),
        target,
    }))
}
