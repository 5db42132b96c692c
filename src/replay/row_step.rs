//! What one statement does to a version of a row that the table did not hold.

use super::timeline::{KnownShape, Timeline};
use super::watcher::{CaveatCause, Step, Watcher};
use crate::history::reason::ByEffectReason;
use crate::history::shape::Departure;
use crate::history::{Change, Image, Shape, StatementKind};
use upprov_algebra::rules::Move;

/// A statement and one row's recorded fate under it.
pub struct RowStep<'a> {
    pub timeline: &'a Timeline<'a>,
    pub known: &'a KnownShape,
    /// With the statement's key.
    pub constants: Option<(&'a [u8], i64)>,
    pub step: Step,
    pub before: Option<&'a Image>,
    pub change: Option<&'a Change>,
}

impl RowStep<'_> {
    /// Whether `version` passes all of the predicate that is known.
    pub fn could_match(&self, version: &Image) -> bool {
        self.constants
            .zip(self.known.key_set)
            .is_some_and(|((constants, key), key_set)| {
                self.timeline.key(key_set, version) == key
                    && self
                        .timeline
                        .program(self.known)
                        .is_none_or(|program| program.matches(version, constants))
            })
    }

    /// Whether the recorded version mattered. A statement can meet a row and leave it as it is.
    pub fn met_recorded(&self) -> bool {
        self.change.is_some()
            || self.known.shape.depends_on_presence()
                && self
                    .before
                    .is_some_and(|recorded| self.could_match(recorded))
    }

    pub fn evaluate(&self, version: &Image, watcher: &mut impl Watcher) -> Option<Move<Image>> {
        let ((constants, _), program) = self.constants.zip(self.timeline.program(self.known))?;
        if program.may_read_clock(version, constants) {
            watcher.doubt(
                self.step,
                CaveatCause::ByEffect(ByEffectReason::ReadsPresent),
            );
        }
        if !self.could_match(version) {
            return None;
        }
        if self.known.shape.departure == Some(Departure::Detached) {
            watcher.doubt(self.step, CaveatCause::Detached);
        }
        let target = (self.known.shape.command == StatementKind::Update)
            .then(|| program.update(version, constants));
        if let Some(target) = target
            .as_ref()
            .filter(|target| !program.permits(target, constants))
        {
            watcher.doubt(self.step, CaveatCause::Forbidden(target.clone()));
        }
        Some(Move {
            source: Some(version.clone()),
            target,
        })
    }

    /// Does to `version` what the statement did to the recorded one.
    pub fn apply_recorded(
        &self,
        version: &Image,
        reason: &ByEffectReason,
        watcher: &mut impl Watcher,
    ) -> Option<Move<Image>> {
        let shape = &self.known.shape;
        let looks_alike = self
            .before
            .zip(shape.reads.as_ref())
            .is_some_and(|(recorded, reads)| !recorded.differs_in(version, reads));
        if !looks_alike && (self.met_recorded() || self.could_match(version)) {
            watcher.doubt(self.step, CaveatCause::ByEffect(reason.clone()));
        }
        let change = self.change?;
        let target = change
            .old_image()
            .zip(change.new_image())
            .map(|(old, new)| {
                let cells = version
                    .cells()
                    .zip(old.cells().zip(new.cells()))
                    .enumerate();
                Image::from_cells(cells.map(|(column, (own, (old, new)))| {
                    if old != new || shape.writes.contains(&column) {
                        new
                    } else {
                        own
                    }
                }))
            });
        Some(Move {
            source: Some(version.clone()),
            target,
        })
    }
}

/// Triggers and cascades are not run again, so they must have had the same to react to.
pub fn compare_effects(
    shape: &Shape,
    step: Step,
    own: Option<&Move<Image>>,
    fact: Option<&Move<Image>>,
    watcher: &mut impl Watcher,
) {
    if shape.runs_user_code && own != fact {
        watcher.doubt(step, CaveatCause::UserCode);
    } else if shape.is_counted && own.is_some() != fact.is_some() {
        watcher.doubt(step, CaveatCause::Counted);
    } else if shape.may_fail && own != fact {
        watcher.doubt(step, CaveatCause::MayFail);
    }
    let keys = |image: &Option<Image>| {
        image.as_ref().map(|image| {
            Image::from_cells(shape.cascading.iter().map(|column| image.cell(*column)))
        })
    };
    let key_change = |effect: Option<&Move<Image>>| {
        effect
            .map(|effect| (keys(&effect.source), keys(&effect.target)))
            .filter(|(old, new)| old != new)
    };
    if !shape.cascading.is_empty() && key_change(own) != key_change(fact) {
        watcher.doubt(step, CaveatCause::Cascade);
    }
}
