//! Gathers one table's outcome from what happens to its rows, and notes what casts doubt on it.

use super::caveat::{Kind, LISTED};
use super::constraints;
use super::outcome::{Difference, Differences, Outcome, Scope, Verdicts};
use super::overwrites::Overwrites;
use super::passage::Passage;
use super::passing_versions::{PassingVersion, PassingVersions, Statement};
use super::spread::Spread;
use super::unseen_conversions::UnseenConversions;
use crate::history::conversion::Lack;
use crate::history::{BEGINNING, Change, Image, Order, Part, Table, Version};
use crate::past::snapshot::HistorySnapshot;
use crate::past::{lost, statements};
use crate::pg::storage::rows::Spool;
use crate::pg::{Oid, Value};
use crate::replay::overwrite::Overwrite;
use crate::replay::watcher::{CaveatCause, Event, Step};
use crate::table::TrackedTable;
use pgrx::pg_sys::INT8OID;
use std::cell::OnceCell;
use std::rc::Rc;
use upprov_algebra::prov_value;

/// Once this many bytes of wide versions wait for their checks, those that pass are dropped.
const PASSING_BYTES: usize = 16 << 20;
const WIDE_BYTES: usize = 1024;

/// How a row has fared so far.
#[derive(Default)]
pub struct Course {
    /// Its version and the maker of that, if the table never held it.
    unheld: Option<(Image, Statement)>,
    /// Whether it is apart only through an undo, and fares just as in today's world. Whatever
    /// doubt lies on it there was accepted when the undo was made.
    pub is_as_today: bool,
    /// Whether a re-run has left it otherwise than the replay did.
    pub is_overruled: bool,
    /// Whether it has so far fared as in today's world, as far as the re-runs of earlier undos show.
    pub is_foreseen: bool,
    overwrites: Vec<Overwrite>,
    /// The excluded columns that a schema change would have computed from other values.
    misconverted: Vec<usize>,
}

/// A row as the table holds it today.
pub struct Live {
    /// The number of its last version, which may be its deletion.
    pub version: u64,
    pub actual: Option<Version>,
}

impl Live {
    pub const NEVER: Self = Self {
        version: 0,
        actual: None,
    };

    pub fn after(tracked: &TrackedTable, last: &Change) -> Self {
        Self {
            version: last.version,
            actual: last.new.as_ref().map(|version| Version {
                image: tracked.table.visible(&version.image),
                prov_value: version.prov_value.clone(),
            }),
        }
    }

    pub fn unchanged(actual: Version) -> Self {
        Self {
            version: prov_value::anchor_of(&actual.prov_value).map_or(0, |anchor| anchor.version),
            actual: Some(actual),
        }
    }
}

pub struct DiffBuilder<'a> {
    past: &'a HistorySnapshot,
    keeps_values: bool,
    lists_overwrites: bool,
    has_checks: OnceCell<bool>,
    passing_bytes: usize,
    unseen: OnceCell<UnseenConversions>,
    outcome: Outcome,
}

/// What stands for the switching off of an input row.
pub fn input_is_off(row: u64, input: &Image) -> Event {
    Event::Apart {
        step: Step {
            order: Order::start_of(BEGINNING),
            part: Part::NOBODY,
            row,
        },
        hypothetical: None,
        recorded: Some(input.clone()),
    }
}

/// What is wrong with a row that ends up without a value.
fn lacking(table: &Table, row: u64, column: usize, lack: Lack) -> (Kind, String) {
    if lack == Lack::Lost {
        return (Kind::Incomplete, lost::describe(table, row, column));
    }
    let (kind, what) = unconverted(table, row, column, lack);
    (kind, format!("a schema change {what}"))
}

/// The end of a sentence that starts with "a schema change".
fn unconverted(table: &Table, row: u64, column: usize, lack: Lack) -> (Kind, String) {
    let name = table.name_of(column).unwrap_or("(dropped)");
    let cell = format!("column \"{name}\" of row#{row}");
    match lack {
        Lack::Failed => (Kind::Error, format!("would have failed to convert {cell}")),
        Lack::Unknown | Lack::Undrawn | Lack::Lost => (
            Kind::Incomplete,
            format!("would have given {cell} a value that history cannot compute"),
        ),
    }
}

impl<'a> DiffBuilder<'a> {
    pub fn new(past: &'a HistorySnapshot, tracked: &Rc<TrackedTable>, scope: Scope) -> Self {
        let keeps_values = !matches!(scope, Scope::Verdicts);
        Self {
            past,
            keeps_values,
            lists_overwrites: scope.lists_overwrites(),
            has_checks: OnceCell::new(),
            passing_bytes: 0,
            unseen: OnceCell::new(),
            outcome: Outcome {
                tracked: Rc::clone(tracked),
                differences: Differences::new(),
                passing: PassingVersions::new(),
                passage: Passage::new(tracked, keeps_values),
                verdicts: Verdicts::new(Vec::new()),
                other_writes: matches!(scope, Scope::Survey).then(|| {
                    Spool::new(&["at", "tx", "part", "id"].map(|it| (it, INT8OID, Oid::INVALID)))
                }),
                overwrites: Overwrites::default(),
                unconverted: Vec::new(),
            },
        }
    }

    /// The events of one row come in their order.
    pub fn take(&mut self, event: Event, course: &mut Course, spread: &mut Spread) {
        match event {
            Event::Apart {
                step,
                hypothetical,
                recorded,
            } => {
                let (own, recorded) = (hypothetical.as_ref(), recorded.as_ref());
                (self.outcome.passage).apart(step.row, step.order, step.part, own, recorded);
                let find = || UnseenConversions::of(self.past, &self.outcome.tracked.table);
                let unseen = self.unseen.get_or_init(find);
                unseen.note(step.order, own.zip(recorded), &mut course.misconverted);
                if !course.is_as_today {
                    let table = self.outcome.tracked.table.id;
                    spread
                        .taint
                        .add_difference(table, own, recorded, step.order);
                }
            }
            Event::Overwrite(mut own) => {
                own.is_known |= course.is_foreseen;
                (course.overwrites).extend(self.lists_overwrites.then_some(own))
            }
            _ if course.is_as_today => {}
            Event::Moved { step, unheld } => {
                let statement = (step.part, step.order.statement);
                let next = unheld.map(|image| (image, statement));
                if let Some((image, made_by)) = std::mem::replace(&mut course.unheld, next)
                    && self.is_constrained(&image)
                {
                    self.make_room_for(&image);
                    self.outcome.passing.push(&PassingVersion {
                        row: step.row,
                        image,
                        made_by,
                        ended_by: statement,
                    });
                }
            }
            Event::WroteOtherwise(Step { order, part, row }) => {
                if let Some(writes) = &mut self.outcome.other_writes {
                    let step = [
                        order.position,
                        part.transaction,
                        part.number.into(),
                        row as i64,
                    ];
                    writes.push(&step.map(Value::integer));
                }
            }
            Event::Doubt(step, cause) => self.doubt(step, cause, spread),
        }
    }

    fn make_room_for(&mut self, image: &Image) {
        if image.size() >= WIDE_BYTES {
            self.passing_bytes += image.size();
        }
        if self.passing_bytes > PASSING_BYTES {
            let (tracked, passing) = (&self.outcome.tracked, &self.outcome.passing);
            let sift = || constraints::only_broken(self.past, tracked, passing);
            (self.outcome.passing, self.passing_bytes) = (self.past.snapshot().run(sift), 0);
        }
    }

    fn is_constrained(&self, image: &Image) -> bool {
        let tracked = &self.outcome.tracked;
        let has_checks = || (self.past.snapshot()).run(|| constraints::has_checks(tracked));
        self.keeps_values
            && tracked.table.lacks(image).next().is_none()
            && (*self.has_checks.get_or_init(has_checks)
                || constraints::nulls_in_required_columns(tracked, image)
                    .next()
                    .is_some())
    }

    fn doubt(&self, step: Step, cause: CaveatCause, spread: &mut Spread) {
        let (tracked, row) = (&self.outcome.tracked, step.row);
        let table = tracked.table.id;
        if cause.calls_for_rerun() && spread.commands.want(table, step.order) {
            return;
        }
        if matches!(cause, CaveatCause::Failed(_) | CaveatCause::Forbidden(_)) {
            spread.caveats.failed.insert(step.part);
        }
        let mut note =
            |kind, what: &dyn Fn() -> String| spread.doubt(kind, table, table, step, what);
        match cause {
            CaveatCause::ByEffect(reason) => note(Kind::ByEffect, &|| {
                format!("{reason}, and row#{row} is different in that world")
            }),
            CaveatCause::Failed(message) => note(Kind::Error, &|| {
                format!("would have failed on row#{row}: {message}")
            }),
            CaveatCause::Concurrent => note(Kind::Concurrent, &|| {
                format!(
                    "did not see the version of row#{row} \
                     that a concurrent transaction had just made"
                )
            }),
            CaveatCause::Detached => note(Kind::Incomplete, &|| {
                format!("would have left row#{row} otherwise in the partition that it detached")
            }),
            CaveatCause::Unconverted(column, lack) => {
                let (kind, what) = unconverted(&tracked.table, row, column, lack);
                note(kind, &|| format!("came after a schema change that {what}"))
            }
            CaveatCause::Lost(column) => note(Kind::Incomplete, &|| {
                let what = lost::describe(&tracked.table, row, column);
                format!("could have acted otherwise, since {what}")
            }),
            CaveatCause::Excluded(column) => spread.excluded(tracked, column, step),
            CaveatCause::Gap => note(Kind::Incomplete, &|| {
                format!("found row#{row} changed by a write that history does not hold")
            }),
            CaveatCause::Forbidden(image) => note(Kind::Check, &|| {
                format!(
                    "would have turned row#{row} into {}, \
                     which its row security policy, view or partition does not allow",
                    statements::row(tracked, &image)
                )
            }),
            CaveatCause::UserCode => spread.user_code(table, step, &|| {
                format!("would have fired a trigger or function differently for row#{row}")
            }),
            CaveatCause::MayFail => spread.transaction(table, step, &|| {
                format!(
                    "would have run a trigger or function differently for row#{row}, \
                     which could have failed"
                )
            }),
            CaveatCause::Counted => spread.user_code(table, step, &|| {
                format!(
                    "would have met row#{row} differently, and the code that issued it counts rows"
                )
            }),
            CaveatCause::Cascade => spread.cascade(table, step, &|| {
                format!("would have started a foreign key's action differently for row#{row}")
            }),
        }
    }

    /// Names all the rows that can be concluded, sorted.
    pub fn expect(&mut self, rows: Vec<u64>) {
        self.outcome.verdicts = Verdicts::new(rows);
    }

    pub fn rows(&self) -> &[u64] {
        &self.outcome.verdicts.rows
    }

    /// The row at index `at` of those ends as `version`.
    pub fn conclude(&mut self, at: usize, live: Live, version: Option<&Image>, mut course: Course) {
        let outcome = &mut self.outcome;
        let hypothetical = if course.is_as_today {
            live.actual.as_ref().map(|actual| actual.image.clone())
        } else {
            version.map(|image| outcome.tracked.table.visible(image))
        };
        let table = &outcome.tracked.table;
        for (column, lack) in version.into_iter().flat_map(|image| table.lacks(image)) {
            let matters = match lack {
                Lack::Failed => true,
                Lack::Lost => hypothetical.as_ref() != live.actual.as_ref().map(|it| &it.image),
                Lack::Unknown | Lack::Undrawn => table.name_of(column).is_some(),
            };
            if matters && !course.is_as_today && outcome.unconverted.len() < LISTED {
                let row = outcome.verdicts.rows[at];
                (outcome.unconverted).push(lacking(table, row, column, lack));
            }
        }
        if let Some(column) = course.misconverted.first()
            && hypothetical.is_some()
            && !course.is_as_today
            && outcome.unconverted.len() < LISTED
        {
            let detail = format!(
                "a schema change would have computed excluded column \"{}\" of row#{} \
                 from other values, and it keeps today's",
                table.name_of(*column).unwrap_or_default(),
                outcome.verdicts.rows[at]
            );
            outcome.unconverted.push((Kind::Incomplete, detail));
        }
        if let Some(row) = hypothetical
            .as_ref()
            .filter(|_| !course.overwrites.is_empty())
        {
            (course.overwrites.iter_mut()).for_each(|own| own.is_known |= course.is_as_today);
            outcome.overwrites.push(row, &course.overwrites);
        }
        let difference = Difference {
            row: outcome.verdicts.rows[at],
            version: live.version,
            actual: live.actual,
            hypothetical,
            made_by: course.unheld.map(|(_, (part, _))| part),
        };
        let shows_path = |actual: &Version| prov_value::has_path(&actual.prov_value);
        if course.is_as_today {
            outcome.passage.fares_as_today(difference.row);
        } else if self.keeps_values
            && (difference.is_real() || difference.actual.as_ref().is_some_and(shows_path))
        {
            outcome.differences.push(&difference);
        }
        (outcome.verdicts.overruled).extend(course.is_overruled.then_some(difference.row));
        outcome.verdicts.set(at, &difference);
    }

    pub fn finish(self) -> Outcome {
        self.outcome
    }
}
