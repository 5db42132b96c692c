//! Takes one row through history, in any update structure.
//!
//! The version that the table really held follows the recorded facts. Every other version has the
//! statements evaluated on it.

use super::annotations::Annotations;
use super::row_step::{RowStep, compare_effects};
use super::timeline::{Candidates, Timeline};
use super::watcher::{CaveatCause, Step, Watcher};
use crate::history::reader::Record;
use crate::history::undos::Subject;
use crate::history::{Change, Class, Image, Order, StatementKind};
use crate::pg::backend::error;
use std::fmt::Display;
use upprov_algebra::UpdateStructure;
use upprov_algebra::rules::{self, Annotated, Move};

const UNUSABLE: &str =
    "names a type, value, function or collation that has since been renamed or dropped";

struct Walk<'a, 'v, S: UpdateStructure, W> {
    timeline: &'a Timeline<'a>,
    annotations: &'a mut Annotations<'v, S>,
    watcher: &'a mut W,
    versions: Annotated<Image, S>,
    recorded: Option<Image>,
}

/// The versions that `row` has just before `until`, given its recorded `changes`.
pub fn walk<'a, S: UpdateStructure, W: Watcher>(
    timeline: &'a Timeline<'a>,
    annotations: &'a mut Annotations<S>,
    row: u64,
    changes: &[Change],
    until: Order,
    watcher: &'a mut W,
) -> Annotated<Image, S> {
    let recorded = changes.first().and_then(Change::old_image).cloned();
    let mut versions = Annotated::<Image, S>::default();
    if let Some(input) = &recorded {
        let annotation = annotations.of(Subject::Row(row));
        rules::set(&annotations.structure, &mut versions, input, annotation);
    }
    let mut walk = Walk {
        timeline,
        annotations,
        watcher,
        versions,
        recorded,
    };
    let mut candidates = Candidates::default();
    let mut changes = changes.iter().peekable();
    let mut was_apart = walk.versions.len() != usize::from(walk.recorded.is_some());
    while let Some(order) = changes
        .peek()
        .map(|change| change.order)
        .into_iter()
        .chain(candidates.next_order())
        .min()
        .filter(|order| *order < until)
    {
        error::check_interrupts();
        let statement = (candidates.next_order() == Some(order))
            .then(|| candidates.take(|record, key| walk.has_key(record, key)))
            .flatten();
        let change = changes.next_if(|change| change.order == order);
        let Some(part) = change
            .map(|change| change.part)
            .or(statement.as_ref().map(|(record, _)| record.body().part))
        else {
            continue;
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
            error::with_context(&describe, || walk.step(step, statement.as_ref(), change));
        let apart = walk.versions.len() != usize::from(walk.recorded.is_some())
            || walk
                .recorded
                .as_ref()
                .is_some_and(|recorded| !walk.versions.contains_key(recorded));
        if apart {
            walk.watcher
                .apart(step, &walk.versions, walk.recorded.as_ref());
        } else if was_apart {
            walk.watcher.rejoined(step, walk.recorded.as_ref());
        }
        was_apart = apart;
        if apart || W::THOROUGH {
            // Every other version has been watched since it arrived.
            let left_behind = change
                .and_then(Change::old_image)
                .filter(|old| walk.versions.contains_key(*old));
            for version in left_behind
                .into_iter()
                .chain(&walk.recorded)
                .chain(&arrivals)
            {
                candidates.watch(timeline, version, order);
            }
        } else {
            candidates.clear();
        }
    }
    walk.versions
}

impl<S: UpdateStructure, W: Watcher> Walk<'_, '_, S, W> {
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
            self.recorded = change.new_image().cloned();
        }
        let mut p = self.annotations.transaction(step.part);
        if known.shape.command == StatementKind::Undo || self.annotations.structure.is_zero(&p) {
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
                    change,
                })
            }
        };
        if self.annotations.structure.is_zero(&p) {
            return Vec::new();
        }
        rules::apply(
            &mut self.annotations.structure,
            &mut self.versions,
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
        self.recorded = change.old_image().cloned();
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
        let reason: Option<&dyn Display> = match &shape.class {
            Class::ByEffect(reason) => Some(reason),
            _ if needs_program
                && (row_step.constants.is_none()
                    || self.timeline.program(row_step.known).is_none()) =>
            {
                Some(&UNUSABLE)
            }
            _ => None,
        };
        if reason.is_none()
            && needs_program
            && fact.is_none()
            && before.is_some_and(|recorded| row_step.could_match(recorded))
        {
            self.watcher.doubt(step, CaveatCause::Concurrent);
            return (Vec::new(), false);
        }
        for version in others {
            let own = match reason {
                None => row_step.evaluate(version, self.watcher),
                Some(reason) => row_step.apply_recorded(version, reason, self.watcher),
            };
            compare_effects(shape, step, own.as_ref(), fact.as_ref(), self.watcher);
            moves.extend(own);
        }
        if self.versions.is_empty() && before.is_some() {
            compare_effects(shape, step, None, fact.as_ref(), self.watcher);
            if let Some(reason) =
                reason.filter(|_| shape.depends_on_presence() && row_step.met_recorded())
            {
                self.watcher.doubt(step, CaveatCause::ByEffect(reason));
            }
        }
        (moves, reason.is_none())
    }
}
