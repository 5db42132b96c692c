//! A table that no re-run concerns: each of its affected rows goes through all of history in turn,
//! so memory holds one at a time.

use super::affected_rows::Rows;
use super::diff_builder::{Course, DiffBuilder, Live, input_is_off};
use super::hypothesis::Hypothesis;
use super::outcome::{Outcome, Scope};
use super::spread::Spread;
use crate::history::reason::ByEffectReason;
use crate::history::undos::Subject;
use crate::history::{Change, Image, Order};
use crate::replay::annotations::Annotations;
use crate::replay::timeline::Timeline;
use crate::replay::walk::{Walk, walk};
use crate::replay::watcher::{CaveatCause, Step, Watcher};
use crate::table::progress::Progress;
use crate::table::scan;
use std::hash::Hash;
use upprov_algebra::Booleans;
use upprov_algebra::rules::Move;

/// A digest of all that happened to a row.
#[derive(Default)]
struct Trace {
    digest: xxhash_rust::xxh3::Xxh3Default,
    /// The first position at which its triggers could not be run, and its version is a guess.
    lost_at: Option<i64>,
}

impl Watcher for Trace {
    const SURVIVES_ERRORS: bool = true;

    fn moved(&mut self, step: Step, moves: &[Move<Image>], _: Option<&Image>, _: bool) {
        if !moves.is_empty() {
            (step.order, moves).hash(&mut self.digest);
        }
    }

    fn doubt(&mut self, step: Step, cause: CaveatCause) {
        if matches!(cause, CaveatCause::ByEffect(ByEffectReason::BeforeTrigger)) {
            self.lost_at.get_or_insert(step.order.position);
        } else if matches!(cause, CaveatCause::Failed(_)) {
            step.order.hash(&mut self.digest);
        }
    }
}

/// Whether the statements treat a row alike in two worlds.
///
/// An undo may have run triggers that cannot be run any more. What the worlds did from there up to
/// their `last_flip` is then not known.
pub fn fares_alike(
    timeline: &Timeline,
    (one, other): (&mut Annotations<Booleans>, &mut Annotations<Booleans>),
    (row, changes): (u64, &[Change]),
    last_flip: Option<i64>,
) -> bool {
    let trace = |world: &mut Annotations<Booleans>| {
        let mut trace = Trace::default();
        let versions = walk(timeline, world, row, changes, Order::END, &mut trace);
        (versions.keys()).for_each(|version| version.hash(&mut trace.digest));
        let is_lost = trace.lost_at.is_some() && trace.lost_at <= last_flip;
        (!is_lost).then(|| trace.digest.digest128())
    };
    trace(one).is_some_and(|own| Some(own) == trace(other))
}

/// Stops early, with an outcome that is of no use, once the table wants a re-run.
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
    let (mut builder, mut events) = (DiffBuilder::new(past, tracked, scope), Vec::new());
    let (count, mut untouched) = (rows.all.len(), Vec::new());
    builder.expect(rows.all);
    let stage = format!("rows of {} examined", tracked.table.name());
    progress.begin(stage, Some(count));
    for at in 0..count {
        if spread.commands.wanted.contains(&tracked.table.id) {
            return builder.finish();
        }
        progress.advance();
        let row = builder.rows()[at];
        let changes = timeline.history(row);
        let Some(last) = changes.last() else {
            untouched.extend((!world.of(Subject::Row(row))).then_some(row));
            continue;
        };
        let mut course = Course::default();
        course.is_as_today = rows.incidental.binary_search(&row).is_ok()
            && fares_alike(
                timeline,
                (&mut world, &mut today),
                (row, &changes),
                rows.last_flip,
            );
        let mut walk = Walk::new(timeline, &mut world, row, changes[0].old_image());
        let input = walk.recorded().filter(|_| walk.is_apart());
        events.extend(input.map(|input| input_is_off(row, input)));
        while walk.next_order(&changes).is_some() {
            walk.advance(timeline, &mut world, &changes, &mut events);
            (events.drain(..)).for_each(|event| builder.take(event, &mut course, spread));
        }
        builder.conclude(at, Live::after(tracked, last), walk.version(), course);
    }
    if !untouched.is_empty() {
        scan::each_of(tracked, &past.reader, &untouched, |row, actual| {
            let (mut course, input) = (Course::default(), actual.image.clone());
            let mut walk = Walk::new(timeline, &mut world, row, Some(&input));
            events.push(input_is_off(row, &input));
            while walk.next_order(&[]).is_some() {
                walk.advance(timeline, &mut world, &[], &mut events);
            }
            (events.drain(..)).for_each(|event| builder.take(event, &mut course, spread));
            let at = builder.rows().binary_search(&row);
            let at = at.expect("one of the rows asked for");
            builder.conclude(at, Live::unchanged(actual), None, course);
        });
    }
    builder.finish()
}
