//! Takes one row through history, in any update structure.
//!
//! The version that the table really held follows the recorded facts. Every other version has the
//! statements evaluated on it.

use super::annotations::Annotations;
use super::candidates::Candidates;
use super::row_step::{RowStep, compare_effects, compare_excluded};
use super::timeline::Timeline;
use super::trigger_step;
use super::watcher::{CaveatCause, Step, Watcher};
use crate::history::reader::Record;
use crate::history::reason::ByEffectReason;
use crate::history::shape::Departure;
use crate::history::undos::Subject;
use crate::history::{BEGINNING, Change, Class, Image, Order, StatementKind};
use crate::pg::backend::error;
use upprov_algebra::rules::{self, Annotated, Move};
use upprov_algebra::{Booleans, UpdateStructure};

/// One row at some point of history. Its recorded changes are passed to each call.
pub struct Walk<S: UpdateStructure> {
    row: u64,
    versions: Annotated<Image, S>,
    recorded: Option<Image>,
    candidates: Candidates,
    /// How many of the changes are behind it.
    done: usize,
}

/// A walk, and what one step of it needs.
struct Stride<'a, 'v, S: UpdateStructure, W> {
    timeline: &'a Timeline<'a>,
    annotations: &'a mut Annotations<'v, S>,
    watcher: &'a mut W,
    versions: &'a mut Annotated<Image, S>,
    recorded: &'a mut Option<Image>,
}

/// The versions that `row` has just before `until`, given its recorded `changes`.
pub fn walk<S: UpdateStructure, W: Watcher>(
    timeline: &Timeline,
    annotations: &mut Annotations<S>,
    row: u64,
    changes: &[Change],
    until: Order,
    watcher: &mut W,
) -> Annotated<Image, S> {
    let input = changes.first().and_then(Change::old_image);
    let mut walk = Walk::new(timeline, annotations, row, input);
    while walk.next_order(changes).is_some_and(|next| next < until) {
        walk.advance(timeline, annotations, changes, watcher);
    }
    walk.versions
}

impl<S: UpdateStructure> Walk<S> {
    /// At the start, where the table held `input`.
    pub fn new(
        timeline: &Timeline,
        annotations: &mut Annotations<S>,
        row: u64,
        input: Option<&Image>,
    ) -> Self {
        let mut walk = Self::at(row, input.cloned(), 0);
        if let Some(input) = input {
            let annotation = annotations.of(Subject::Row(row));
            rules::set(
                &annotations.structure,
                &mut walk.versions,
                input,
                annotation,
            );
            if walk.is_apart() {
                (walk.candidates).watch(timeline, input, Order::start_of(BEGINNING));
            }
        }
        walk
    }

    /// With no version yet, after `done` of its changes have left it as `recorded`.
    pub fn at(row: u64, recorded: Option<Image>, done: usize) -> Self {
        Self {
            row,
            versions: Annotated::<Image, S>::default(),
            recorded,
            candidates: Candidates::default(),
            done,
        }
    }

    pub fn recorded(&self) -> Option<&Image> {
        self.recorded.as_ref()
    }

    /// Whether its versions are not just the recorded one.
    pub fn is_apart(&self) -> bool {
        self.versions.len() != usize::from(self.recorded.is_some())
            || (self.recorded.as_ref()).is_some_and(|own| !self.versions.contains_key(own))
    }

    /// The next statement that could concern it.
    pub fn next_order(&self, changes: &[Change]) -> Option<Order> {
        let change = changes.get(self.done).map(|change| change.order);
        change.into_iter().chain(self.candidates.next_order()).min()
    }

    /// Takes it through that statement.
    pub fn advance<W: Watcher>(
        &mut self,
        timeline: &Timeline,
        annotations: &mut Annotations<S>,
        changes: &[Change],
        watcher: &mut W,
    ) {
        error::check_interrupts();
        let Some(order) = self.next_order(changes) else {
            return;
        };
        let (row, was_apart) = (self.row, self.is_apart());
        let mut stride = Stride {
            timeline,
            annotations,
            watcher,
            versions: &mut self.versions,
            recorded: &mut self.recorded,
        };
        let statement = (self.candidates.next_order() == Some(order))
            .then(|| (self.candidates).take(|record, key| stride.has_key(record, key)))
            .flatten();
        let change = (changes.get(self.done)).filter(|change| change.order == order);
        self.done += usize::from(change.is_some());
        let Some(part) = change
            .map(|change| change.part)
            .or(statement.as_ref().map(|(record, _)| record.body().part))
        else {
            return;
        };
        let step = Step { order, part, row };
        let describe = || {
            format!(
                "replaying transaction {} on row#{row} of table {}",
                timeline.past.reader.name(part),
                timeline.tracked.table.name()
            )
        };
        let arrivals =
            error::with_context(&describe, || stride.step(step, statement.as_ref(), change));
        let is_apart = self.is_apart();
        if is_apart || was_apart {
            watcher.apart(step, &self.versions, self.recorded.as_ref());
        }
        if is_apart || W::THOROUGH {
            // The statements that ask for a lost value cannot even be found.
            let mut lost = self.versions.keys().flat_map(Image::lost);
            if let Some(column) = lost.find(|column| timeline.has_key_in(*column)) {
                watcher.doubt(step, CaveatCause::Lost(column));
            }
            // Every other version has been watched since it arrived.
            let left_behind = change
                .and_then(Change::old_image)
                .filter(|old| self.versions.contains_key(*old));
            for version in left_behind
                .into_iter()
                .chain(&self.recorded)
                .chain(&arrivals)
            {
                self.candidates.watch(timeline, version, order);
            }
        } else {
            self.candidates.clear();
        }
    }
}

/// Over Booleans, a row has one version at most.
impl Walk<Booleans> {
    pub fn version(&self) -> Option<&Image> {
        self.versions.keys().next()
    }

    /// Gives it the version that something else than its steps left it in, just after `order`.
    pub fn overrule(&mut self, timeline: &Timeline, version: Option<Image>, order: Order) {
        self.versions = version.into_iter().map(|own| (own, true)).collect();
        self.candidates.clear();
        if self.is_apart() {
            for version in self.versions.keys().chain(&self.recorded) {
                self.candidates.watch(timeline, version, order);
            }
        }
    }
}

impl<S: UpdateStructure, W: Watcher> Stride<'_, '_, S, W> {
    fn has_key(&self, statement: &Record, key: i64) -> bool {
        let key_set = self.timeline.shape(statement.body().shape).key_set;
        key_set.is_some_and(|key_set| {
            self.recorded
                .iter()
                .chain(self.versions.keys())
                .any(|version| self.timeline.key(key_set, version) == key)
        })
    }

    /// Returns the versions that the step made.
    fn step(
        &mut self,
        step: Step,
        statement: Option<&(Record, i64)>,
        change: Option<&Change>,
    ) -> Vec<Image> {
        if let Some(change) = change.filter(|change| change.old_image() != self.recorded.as_ref()) {
            self.bridge_gap(step, change);
        }
        let body = statement.map(|(record, _)| record.body());
        let known = self.timeline.shape(
            change
                .map(|change| change.shape)
                .or(body.as_ref().map(|body| body.shape))
                .unwrap_or_default(),
        );
        let before = self.recorded.clone();
        if let Some(change) = change {
            *self.recorded = change.new_image().cloned();
        }
        let mut p = self.annotations.statement(step.part, step.order.statement);
        if !self.versions.is_empty() && self.annotations.structure.is_zero(&p) {
            compare_excluded(
                self.timeline,
                &known.shape,
                step,
                (None, change),
                self.watcher,
            );
        }
        if known.shape.command == StatementKind::Undo
            || known.shape.departure == Some(Departure::Attached)
            || self.annotations.structure.is_zero(&p)
        {
            return Vec::new();
        }
        let (mut moves, exact) = match change {
            Some(Change {
                old: None,
                new: Some(inserted),
                ..
            }) => {
                p = self.annotations.insertion(step.row, p);
                (
                    vec![Move {
                        source: None,
                        target: Some(inserted.image.clone()),
                    }],
                    true,
                )
            }
            _ => {
                let constants = body
                    .and_then(|body| body.constants)
                    .zip(statement.map(|(_, key)| *key));
                self.moves(&RowStep {
                    timeline: self.timeline,
                    known,
                    constants,
                    step,
                    before: before.as_ref(),
                    survives_errors: W::SURVIVES_ERRORS,
                    ignores_write_backs: self.annotations.ignores_write_backs(step.order),
                    change,
                })
            }
        };
        if self.annotations.structure.is_zero(&p) {
            return Vec::new();
        }
        self.watcher.wrote(step, moves.first(), change);
        rules::apply(
            &mut self.annotations.structure,
            self.versions,
            &mut moves,
            &p,
        );
        self.watcher
            .moved(step, &moves, self.recorded.as_ref(), exact);
        moves.into_iter().filter_map(|step| step.target).collect()
    }

    /// Carries a change that bypassed the triggers over to the version that was the recorded one.
    fn bridge_gap(&mut self, step: Step, change: &Change) {
        self.watcher.doubt(step, CaveatCause::Gap);
        let carried = self
            .recorded
            .as_ref()
            .and_then(|recorded| self.versions.remove(recorded));
        *self.recorded = change.old_image().cloned();
        self.versions.extend(self.recorded.clone().zip(carried));
    }

    fn moves(&mut self, row_step: &RowStep) -> (Vec<Move<Image>>, bool) {
        let (shape, step, before) = (&row_step.known.shape, row_step.step, row_step.before);
        let others: Vec<&Image> = self
            .versions
            .keys()
            .filter(|version| Some(*version) != before)
            .collect();
        let has_recorded = others.len() < self.versions.len();
        let fact = row_step.change.map(|change| Move {
            source: before.cloned(),
            target: change.new_image().cloned(),
        });
        let mut moves: Vec<Move<Image>> = fact.iter().filter(|_| has_recorded).cloned().collect();
        let needs_program = !others.is_empty() || W::THOROUGH && fact.is_none();
        let reason = match &shape.class {
            Class::ByEffect(reason) => Some(reason),
            _ if needs_program
                && (row_step.constants.is_none()
                    || self.timeline.program(row_step.known).is_none()) =>
            {
                Some(&ByEffectReason::Outdated)
            }
            _ => None,
        };
        if reason.is_none()
            && needs_program
            && fact.is_none()
            && before.is_some_and(|recorded| row_step.matches(recorded) == Ok(true))
        {
            self.watcher.doubt(step, CaveatCause::Concurrent);
            return (Vec::new(), false);
        }
        if shape.departure == Some(Departure::Detached) && fact.is_some() && !has_recorded {
            self.watcher.doubt(step, CaveatCause::Detached);
        }
        for version in others {
            row_step.check_converted(version, self.watcher);
            let triggered = trigger_step::rest::<W>(row_step).and_then(|rest| {
                Some((
                    trigger_step::evaluate(row_step, version, self.watcher)?,
                    rest,
                ))
            });
            let (own, shape) = triggered.unwrap_or_else(|| match reason {
                None => (row_step.evaluate(version, self.watcher), shape),
                Some(reason) => (
                    row_step.apply_recorded(version, reason, self.watcher),
                    shape,
                ),
            });
            compare_effects(shape, step, own.as_ref(), fact.as_ref(), self.watcher);
            compare_excluded(
                self.timeline,
                shape,
                step,
                (own.as_ref(), row_step.change),
                self.watcher,
            );
            if let Some(target) = own.as_ref().and_then(|own| own.target.as_ref()) {
                row_step.find_overwrites(version, target, self.watcher);
            }
            moves.extend(own);
        }
        if self.versions.is_empty() && before.is_some() {
            let shape = trigger_step::rest::<W>(row_step).unwrap_or(shape);
            compare_effects(shape, step, None, fact.as_ref(), self.watcher);
            if let Some(reason) =
                reason.filter(|_| shape.depends_on_presence() && row_step.met_recorded())
            {
                self.watcher
                    .doubt(step, CaveatCause::ByEffect(reason.clone()));
            }
        }
        (moves, reason.is_none())
    }
}
