//! Works out one table's outcome, and notes what casts doubt on it.

use super::affected_rows::Rows;
use super::caveat::Kind;
use super::constraints;
use super::hypothesis::Hypothesis;
use super::outcome::{Difference, Differences, Outcome, Scope, Verdicts};
use super::passage::Passage;
use super::spread::Spread;
use crate::history::undos::Subject;
use crate::history::{BEGINNING, Change, Image, Order, Part, Version};
use crate::past::statements;
use crate::replay::annotations::Annotations;
use crate::replay::timeline::Timeline;
use crate::replay::walk::walk;
use crate::replay::watcher::{CaveatCause, Step, Watcher};
use crate::table::progress::Progress;
use crate::table::scan;
use rustc_hash::FxHashMap;
use std::cell::LazyCell;
use std::hash::Hash;
use std::rc::Rc;
use upprov_algebra::rules::Move;
use upprov_algebra::{Booleans, prov_value};

const START: Order = Order::start_of(BEGINNING);

/// Stands for the transaction where there is none.
const NOBODY: Part = Part {
    transaction: 0,
    number: 0,
};

impl Watcher for Passage {
    fn apart<V>(&mut self, step: Step, versions: &FxHashMap<Image, V>, recorded: Option<&Image>) {
        self.apart(
            step.row,
            step.order,
            step.part,
            versions.keys().next(),
            recorded,
        );
    }

    fn rejoined(&mut self, step: Step, recorded: Option<&Image>) {
        self.apart(step.row, step.order, step.part, recorded, recorded);
    }
}

/// A digest of all that happened to a row.
#[derive(Default)]
struct Trace(xxhash_rust::xxh3::Xxh3Default);

impl Watcher for Trace {
    fn moved(&mut self, step: Step, moves: &[Move<Image>], _: Option<&Image>, _: bool) {
        if !moves.is_empty() {
            (step.order, moves).hash(&mut self.0);
        }
    }
}

fn trace(
    timeline: &Timeline,
    world: &mut Annotations<Booleans>,
    row: u64,
    changes: &[Change],
) -> u128 {
    let mut trace = Trace::default();
    let versions = walk(timeline, world, row, changes, Order::END, &mut trace);
    versions
        .keys()
        .for_each(|version| version.hash(&mut trace.0));
    trace.0.digest128()
}

struct DiffBuilder<'a, 'i> {
    timeline: &'a Timeline<'a>,
    spread: &'a mut Spread<'i>,
    is_constrained: &'a dyn Fn(&Image) -> bool,
    passing: Differences,
    passage: Passage,
    /// The current row's version and its maker, if the table never held it.
    latest: Option<(Image, Part)>,
    /// The last row whose values a by-effect statement left in doubt.
    uncertain_row: Option<u64>,
}

impl Watcher for DiffBuilder<'_, '_> {
    fn moved(&mut self, step: Step, moves: &[Move<Image>], recorded: Option<&Image>, exact: bool) {
        if !exact && !moves.is_empty() && self.uncertain_row == Some(step.row) {
            self.doubt(step, CaveatCause::ByEffect(&"is by-effect too"));
        }
        let Some(Move { target, .. }) = moves.first() else {
            return;
        };
        if let Some((image, part)) = self
            .latest
            .take()
            .filter(|(image, _)| (self.is_constrained)(image))
        {
            self.passing.push(&Difference {
                row: step.row,
                version: 0,
                actual: None,
                hypothetical: Some(image),
                made_by: Some(part),
            });
        }
        self.latest = target
            .clone()
            .filter(|target| Some(target) != recorded)
            .map(|target| (target, step.part));
    }

    fn doubt(&mut self, step: Step, doubt: CaveatCause) {
        let (tracked, row) = (&self.timeline.tracked, step.row);
        let table = tracked.table.id;
        if matches!(doubt, CaveatCause::ByEffect(_)) {
            self.uncertain_row = Some(row);
        }
        let mut note =
            |kind, what: &dyn Fn() -> String| self.spread.doubt(kind, table, table, step, what);
        match doubt {
            CaveatCause::ByEffect(reason) => note(Kind::ByEffect, &|| {
                format!("{reason}, and row#{row} is different in that world")
            }),
            CaveatCause::Concurrent => note(Kind::Concurrent, &|| {
                format!(
                    "did not see the version of row#{row} \
                     that a concurrent transaction had just made"
                )
            }),
            CaveatCause::Detached => note(Kind::Incomplete, &|| {
                format!("would have taken row#{row} out of the table with its partition")
            }),
            CaveatCause::Gap => note(Kind::Incomplete, &|| {
                format!("found row#{row} changed by a write that history does not hold")
            }),
            CaveatCause::Forbidden(image) => note(Kind::Check, &|| {
                format!(
                    "would have turned row#{row} into {}, \
                     which its row security policy, view or partition does not allow",
                    statements::row(tracked, image)
                )
            }),
            CaveatCause::UserCode => self.spread.user_code(table, step, &|| {
                format!("would have fired a trigger or function differently for row#{row}")
            }),
            CaveatCause::MayFail => self.spread.transaction(table, step, &|| {
                format!("would have run a trigger or function differently for row#{row}, which could have failed")
            }),
            CaveatCause::Counted => self.spread.user_code(table, step, &|| {
                format!("would have met row#{row} differently, and the code that issued it counts rows")
            }),
            CaveatCause::Cascade => self.spread.cascade(table, step, &|| {
                format!("would have started a foreign key's action differently for row#{row}")
            }),
        }
    }

    fn rejoined(&mut self, step: Step, recorded: Option<&Image>) {
        self.passage.rejoined(step, recorded);
    }

    fn apart<V>(&mut self, step: Step, versions: &FxHashMap<Image, V>, recorded: Option<&Image>) {
        Watcher::apart(&mut self.passage, step, versions, recorded);
        let (table, taint) = (self.timeline.tracked.table.id, &mut self.spread.taint);
        match versions.keys().next().zip(recorded) {
            Some((own, recorded)) => own
                .differences(recorded)
                .for_each(|column| taint.add_column(table, column, step.order)),
            None => taint.add_rows(table, step.order),
        }
    }
}

/// `rows.incidental` count only where they fare differently than in today's world: whatever doubt
/// lies on them there was accepted when the undo was made.
pub fn examine(
    timeline: &Timeline,
    hypothesis: &Hypothesis,
    rows: Rows,
    scope: Scope,
    spread: &mut Spread,
    progress: &mut Progress,
) -> Outcome {
    let (past, tracked) = (timeline.past, &timeline.tracked);
    let no_hypothesis = Hypothesis::default();
    let [mut world, mut today] = [hypothesis, &no_hypothesis].map(|world| world.annotations(past));
    let has_checks = LazyCell::new(|| past.snapshot().run(|| constraints::has_checks(tracked)));
    let keeps_values = !matches!(scope, Scope::Verdicts);
    let is_constrained = |image: &Image| {
        keeps_values
            && (*has_checks || constraints::null_in_required_column(tracked, image).is_some())
    };
    let mut builder = DiffBuilder {
        timeline,
        spread,
        is_constrained: &is_constrained,
        passing: Differences::new(),
        passage: Passage::new(tracked, keeps_values),
        latest: None,
        uncertain_row: None,
    };
    let (mut differences, mut verdicts, mut untouched) =
        (Differences::new(), Verdicts::new(rows.all), Vec::new());
    progress.begin(
        format!("rows of {} examined", tracked.table.name()),
        Some(verdicts.rows.len()),
    );
    for at in 0..verdicts.rows.len() {
        progress.advance();
        let row = verdicts.rows[at];
        let changes = timeline.history(row);
        let is_input_off = !world.of(Subject::Row(row));
        let Some(last) = changes.last() else {
            untouched.extend(is_input_off.then_some(row));
            continue;
        };
        let actual = last.new.as_ref().map(|version| Version {
            image: tracked.table.visible(&version.image),
            prov_value: version.prov_value.clone(),
        });
        let mut difference = Difference {
            row,
            version: last.version,
            hypothetical: actual.as_ref().map(|actual| actual.image.clone()),
            actual,
            made_by: None,
        };
        if let Some(input) = changes[0].old_image().filter(|_| is_input_off) {
            builder.passage.apart(row, START, NOBODY, None, Some(input));
        }
        if rows.incidental.binary_search(&row).is_err()
            || trace(timeline, &mut world, row, &changes)
                != trace(timeline, &mut today, row, &changes)
        {
            if is_input_off && changes[0].old.is_some() {
                builder.spread.taint.add_rows(tracked.table.id, START);
            }
            let versions = walk(
                timeline,
                &mut world,
                row,
                &changes,
                Order::END,
                &mut builder,
            );
            difference.hypothetical = versions
                .into_keys()
                .next()
                .map(|image| tracked.table.visible(&image));
            difference.made_by = builder.latest.take().map(|(_, part)| part);
            let shows_path = |actual: &Version| prov_value::has_path(&actual.prov_value);
            if keeps_values
                && (difference.is_real() || difference.actual.as_ref().is_some_and(shows_path))
            {
                differences.push(&difference);
            }
        } else if keeps_values {
            builder.passage.fares_as_today(row);
            walk(
                timeline,
                &mut world,
                row,
                &changes,
                Order::END,
                &mut builder.passage,
            );
        }
        verdicts.set(at, &difference);
    }
    if !untouched.is_empty() {
        scan::each_of(tracked, past.snapshot(), &untouched, |row, actual| {
            builder.spread.taint.add_rows(tracked.table.id, START);
            builder
                .passage
                .apart(row, START, NOBODY, None, Some(&actual.image));
            let version =
                prov_value::anchor_of(&actual.prov_value).map_or(0, |anchor| anchor.version);
            let difference = Difference {
                row,
                version,
                actual: Some(actual),
                hypothetical: None,
                made_by: None,
            };
            if keeps_values {
                differences.push(&difference);
            }
            let at = verdicts.index_of(row).expect("one of the rows asked for");
            verdicts.set(at, &difference);
        });
    }
    Outcome {
        tracked: Rc::clone(tracked),
        differences,
        passing: builder.passing,
        passage: builder.passage,
        verdicts,
    }
}
