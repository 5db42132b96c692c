//! What one statement does to a version of a row that the table did not hold.

use super::overwrite::Written;
use super::timeline::{KnownShape, Timeline};
use super::watcher::{CaveatCause, Step, Watcher};
use crate::history::conversion::Lack;
use crate::history::reason::ByEffectReason;
use crate::history::shape::Departure;
use crate::history::{Change, Image, Shape, StatementKind};
use crate::statement::program::Program;
use std::rc::Rc;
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
    pub survives_errors: bool,
    pub ignores_write_backs: bool,
}

impl RowStep<'_> {
    fn attempt<R>(&self, program: &Program, body: impl FnOnce() -> R) -> Result<R, String> {
        if !self.survives_errors {
            return Ok(body());
        }
        program.attempt(body).inspect_err(|_| {
            if !program.is_simple {
                self.known.forget_program();
            }
        })
    }

    /// The statement's constants, if `version` has its key.
    fn constants_for(&self, version: &Image) -> Option<&[u8]> {
        let ((constants, key), key_set) = self.constants.zip(self.known.key_set)?;
        (self.timeline.key(key_set, version) == key).then_some(constants)
    }

    /// Whether `version` passes all of the predicate that is known, or else the error in testing that.
    pub fn matches(&self, version: &Image) -> Result<bool, String> {
        let Some(constants) = self.constants_for(version) else {
            return Ok(false);
        };
        self.timeline
            .program(self.known)
            .map_or(Ok(true), |program| {
                let matches = || program.has_inputs(version) && program.matches(version, constants);
                self.attempt(&program, matches)
            })
    }

    pub fn could_match(&self, version: &Image) -> bool {
        self.matches(version).unwrap_or(true)
    }

    /// Whether the recorded version mattered. A statement can meet a row and leave it as it is.
    pub fn met_recorded(&self) -> bool {
        self.change.is_some()
            || self.known.shape.depends_on_presence()
                && self
                    .before
                    .is_some_and(|recorded| self.could_match(recorded))
    }

    /// With the columns that later schema changes compute.
    pub fn converted(&self, source: &Image, target: Image) -> Image {
        let (table, width) = (
            &self.timeline.tracked.table,
            self.known.shape.converted_width,
        );
        table.reconvert(self.step.row, source, target, width)
    }

    /// Doubts a version that lacks a value by the time that this statement meets it.
    pub fn check_converted(&self, version: &Image, watcher: &mut impl Watcher) {
        let mut lacks = self.timeline.tracked.table.lacks(version);
        let width = self.known.shape.converted_width;
        if let Some((column, lack)) = lacks.find(|it| it.0 < width && it.1 != Lack::Lost) {
            watcher.doubt(self.step, CaveatCause::Unconverted(column, lack));
        }
        let is_read = |column: &usize| {
            self.constants_for(version).is_some()
                && (self.timeline.program(self.known)).is_some_and(|it| it.reads.contains(column))
        };
        if let Some(column) = version.lost().find(is_read) {
            watcher.doubt(self.step, CaveatCause::Lost(column));
        }
    }

    /// The row that it really met in the place of `version`, and the update of that if it made one.
    fn counterpart(&self, version: &Image) -> Option<(Image, Option<Image>)> {
        let given = self.timeline.given(self.known);
        match self.before.filter(|it| !it.differs_in(version, &given.key)) {
            Some(was) => Some((
                was.clone(),
                self.change.and_then(Change::new_image).cloned(),
            )),
            None if given.key.is_empty() => None,
            None => {
                let Step { part, order, .. } = self.step;
                let found =
                    (self.timeline).counterpart(part, order.statement, given.key_of(version));
                found.map(|(was, stored)| (was, Some(stored)))
            }
        }
    }

    /// What it really did to that row, if it gave a constant to a column that differs in `version`.
    fn written_over(&self, version: &Image) -> Option<Written> {
        let given = Some(self.timeline.given(self.known)).filter(|it| !it.columns.is_empty())?;
        let (was, stored) = (self.counterpart(version))
            .filter(|(was, _)| was.differs_in(version, &given.columns))?;
        let before_triggers = || {
            let (constants, program) = self
                .constants_for(&was)
                .zip(self.timeline.program(self.known))?;
            let set = || {
                program
                    .matches(&was, constants)
                    .then(|| program.set(&was, constants))
            };
            Some(self.converted(&was, self.attempt(&program, set).ok()??))
        };
        let assigned = (self.known.without_triggers.as_ref()).and_then(|_| before_triggers());
        Some(Written {
            order: self.step.order,
            part: self.step.part,
            given: Rc::clone(given),
            assigned: assigned.or(stored.clone())?,
            stored: stored.unwrap_or(was.clone()),
            was,
        })
    }

    fn has_write_backs_to_ignore(&self) -> bool {
        self.ignores_write_backs && self.timeline.given(self.known).can_write_back
    }

    /// The same, in a world where a write-back leaves its column alone.
    pub fn ignored(&self, version: &Image) -> Option<Written> {
        (self.has_write_backs_to_ignore() && self.could_match(version))
            .then(|| self.written_over(version))?
    }

    /// Whether it may have written back to another row with this key, which a trigger skipped.
    pub fn may_hide_write_back(&self, version: &Image) -> bool {
        self.has_write_backs_to_ignore() && self.counterpart(version).is_none()
    }

    /// Whether it names `version` by a key, and history shows no update of a row that had that key.
    pub fn lacks_counterpart(&self, version: &Image) -> bool {
        !self.timeline.given(self.known).key.is_empty() && self.counterpart(version).is_none()
    }

    /// Tells of each constant that took the place of a difference, as `version` became `target`.
    pub fn find_overwrites(&self, version: &Image, target: &Image, watcher: &mut impl Watcher) {
        let Some(written) = self.written_over(version) else {
            return;
        };
        // Of an upsert, only the cells that really changed have been applied.
        let is_replaced = |column: usize| {
            target.cell(column) == written.stored.cell(column)
                || self.known.shape.command == StatementKind::Mixed
        };
        let is_left = |column| self.ignores_write_backs && written.is_write_back(column);
        (written.given.columns.iter().copied())
            .filter(|column| is_replaced(*column) && !is_left(*column))
            .filter_map(|column| written.overwrite(&self.timeline.tracked, column, version))
            .for_each(|overwrite| watcher.overwrite(overwrite));
    }

    pub fn evaluate(&self, version: &Image, watcher: &mut impl Watcher) -> Option<Move<Image>> {
        let ((constants, _), program) = self.constants.zip(self.timeline.program(self.known))?;
        if program.may_read_clock(version, constants) {
            watcher.doubt(
                self.step,
                CaveatCause::ByEffect(ByEffectReason::ReadsPresent),
            );
        }
        let constants = self.constants_for(version)?;
        if !self.timeline.tracked.table.excluded.is_empty() && !program.has_inputs(version) {
            watcher.doubt(self.step, CaveatCause::ByEffect(ByEffectReason::Excluded));
        }
        let ignored = self.ignored(version);
        let update = || {
            let assigned = program.set(version, constants);
            program.generate(
                Written::ignore(ignored.as_ref(), version, assigned),
                constants,
            )
        };
        let outcome = self.attempt(&program, || {
            program.matches(version, constants).then(|| {
                let target = (self.known.shape.command == StatementKind::Update).then(update);
                let is_permitted =
                    (target.as_ref()).is_none_or(|it| program.permits(it, constants));
                (target, is_permitted)
            })
        });
        let (target, is_permitted) = match outcome {
            Ok(outcome) => outcome?,
            Err(message) => {
                watcher.doubt(self.step, CaveatCause::Failed(message));
                return self.recorded_move(version);
            }
        };
        if self.known.shape.departure == Some(Departure::Detached) {
            watcher.doubt(self.step, CaveatCause::Detached);
        }
        if let Some(target) = target.as_ref().filter(|_| !is_permitted) {
            watcher.doubt(self.step, CaveatCause::Forbidden(target.clone()));
        }
        Some(Move {
            source: Some(version.clone()),
            target: target.map(|target| self.converted(version, target)),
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
        self.recorded_move(version)
    }

    fn recorded_move(&self, version: &Image) -> Option<Move<Image>> {
        let (shape, change) = (&self.known.shape, self.change?);
        let target = change
            .old_image()
            .zip(change.new_image())
            .map(|(old, new)| {
                let cells = version
                    .cells()
                    .zip(old.cells().zip(new.cells()))
                    .enumerate();
                let cells = cells.map(|(column, (own, (old, new)))| {
                    if old != new || shape.writes.contains(&column) {
                        new
                    } else {
                        own
                    }
                });
                let target = Image::derived(&[version, new], cells);
                let target = Written::ignore(self.ignored(version).as_ref(), version, target);
                self.converted(version, target)
            });
        Some(Move {
            source: Some(version.clone()),
            target,
        })
    }
}

/// An excluded column keeps today's value, which may be wrong if the two worlds assign to it
/// otherwise. `own` and `change` are what the statement does to the row in each.
pub fn compare_excluded<W: Watcher>(
    timeline: &Timeline,
    shape: &Shape,
    step: Step,
    (own, change): (Option<&Move<Image>>, Option<&Change>),
    watcher: &mut W,
) {
    let tracked = &timeline.tracked;
    if W::THOROUGH || tracked.table.excluded.is_empty() {
        return;
    }
    let own = own.and_then(|own| own.source.as_ref().zip(own.target.as_ref()));
    let real = change.and_then(|it| Some((it.old_image()?, it.new_image()?, &it.excluded)));
    let columns = match (own, real) {
        (Some(_), None) => shape.writes.clone(),
        (None, Some((.., changed))) => changed.as_ref().unwrap_or(&shape.writes).clone(),
        (Some((source, target)), Some((old, new, _))) => {
            let computed = (shape.excluded_from.iter()).filter(|it| source.differs_in(old, &it.1));
            // Before the column was excluded, history shows what it got.
            let shown = target
                .differences(new)
                .filter(|it| shape.writes.contains(it));
            computed.map(|it| it.0).chain(shown).collect()
        }
        (None, None) => return,
    };
    for column in columns
        .into_iter()
        .filter(|it| tracked.loses_assignments_to(*it))
    {
        watcher.doubt(step, CaveatCause::Excluded(column));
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
