//! What a statement does to a version, where `BEFORE` row triggers have a say.

use super::row_step::RowStep;
use super::triggers::{Fate, Statement};
use super::watcher::{CaveatCause, Watcher};
use crate::history::{Image, Shape};
use upprov_algebra::rules::Move;

/// What is left of the statement once those triggers are accounted for, if that is row-local.
///
/// The annotated relation stays within the paper's model, which has no triggers. And their text may
/// hide a write, as behind a view, but then the recorded command has more statements.
pub fn rest<'a, W: Watcher>(row_step: &RowStep<'a>) -> Option<&'a Shape> {
    let rest = row_step.known.without_triggers.as_ref();
    let is_alone = || row_step.timeline.triggers.is_alone(row_step.step.order);
    rest.filter(|_| !W::THOROUGH && (row_step.change.is_none() || is_alone()))
}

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
    } else if !row_step.matches(version).ok()? {
        return Some(None);
    } else if row_step.may_hide_write_back(version) {
        return None;
    }
    let fact = match row_step.change {
        Some(change) => Some((change.new_image().cloned()).map_or(Fate::Deleted, Fate::Updated)),
        None => (row_step.before)
            .filter(|recorded| row_step.could_match(recorded))
            .map(|_| Fate::Skipped),
    };
    let ignored = row_step.ignored(version);
    let statement = Statement {
        order: row_step.step.order,
        shape_id: known.id,
        shape: &known.shape,
        program: &program,
        constants,
        ignored: ignored.as_ref(),
    };
    let recorded = row_step.before.zip(fact.as_ref());
    let target = match timeline.triggers.fate(&statement, version, recorded)? {
        Fate::Skipped => return Some(None),
        Fate::Deleted => None,
        Fate::Updated(target) => Some(row_step.converted(version, target)),
    };
    // Triggers that skip an update which changes nothing leave no trace of a write-back.
    if let Some(target) = target
        .as_ref()
        .filter(|_| row_step.lacks_counterpart(version))
        && timeline.triggers.fate(&statement, target, None) == Some(Fate::Skipped)
    {
        return None;
    }
    if let Some(target) = target.as_ref().filter(|it| !program.permits(it, constants)) {
        watcher.doubt(row_step.step, CaveatCause::Forbidden(target.clone()));
    }
    Some(Some(Move {
        source: Some(version.clone()),
        target,
    }))
}
