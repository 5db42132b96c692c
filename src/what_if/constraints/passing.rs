//! The statements that a key would have stopped on the way to the final state.

use super::later::{IsOn, Later, START, Trail};
use super::passing_test::{Failure, Test};
use super::versions::View;
use super::{delta, passing_foreign, passing_unique};
use crate::history::shape::KeyDigest;
use crate::history::{Order, Part, Shape, StatementKind};
use crate::past::snapshot::{self, HistorySnapshot};
use crate::past::statements::{self, Summary, Texts};
use crate::pg::backend::transaction;
use crate::pg::{Lock, Oid, Relation, catalog};
use crate::table::{TrackedTable, keys};
use crate::what_if::caveat::{Caveat, Caveats, Kind, LISTED};
use crate::what_if::outcome::Outcome;
use crate::what_if::passage::Passage;
use rustc_hash::FxHashSet;
use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// How many commands one test looks at. Not all of them turn out to have failed.
const EXAMINED: usize = 4 * LISTED;
const SHOWN_CHARACTERS: usize = 200;

/// Call it after the final state has been tested.
pub fn check(
    past: &HistorySnapshot,
    outcomes: &[Outcome],
    scope: Option<Oid>,
    is_on: IsOn,
    caveats: &mut Caveats,
) {
    let mut tests = passing_unique::tests(outcomes, scope);
    tests.extend(passing_foreign::tests(outcomes, scope));
    if tests.is_empty() {
        return;
    }
    let outcome = |root: Oid| outcomes.iter().find(|it| it.tracked.relation == root);
    let roots: BTreeSet<u32> = (tests.iter())
        .flat_map(|test| [Some(test.relation), test.referenced])
        .filter_map(|root| Some(root?.to_u32()))
        .collect();
    let unreached: Vec<(Rc<TrackedTable>, Passage)> = (roots.iter().map(|root| Oid::from(*root)))
        .filter(|root| outcome(*root).is_none() && snapshot::may_read(*root))
        .filter_map(|root| past.tables.iter().find(|table| table.relation == root))
        .filter(|table| past.inputs(table.id).is_some())
        .map(|table| past.tracked(table.id))
        .map(|tracked| (Rc::clone(&tracked), Passage::new(&tracked, true)))
        .collect();
    let tables = (roots.iter().filter_map(|root| outcome(Oid::from(*root))))
        .map(|outcome| (&outcome.tracked, &outcome.passage))
        .chain(
            unreached
                .iter()
                .map(|(tracked, passage)| (tracked, passage)),
        )
        .map(|(tracked, passage)| (Rc::clone(tracked), passage));
    let later = Later::read(past, tables.collect(), is_on);
    let known = (caveats.all.iter())
        .filter_map(|caveat| Some((caveat.kind, caveat.transaction.clone()?, caveat.relation)));
    let mut judge = Judge {
        later: &later,
        is_on,
        known: known.collect(),
        failed: FxHashSet::default(),
        summaries: None,
        texts: Texts::default(),
        caveats,
    };
    for test in &tests {
        if let Some(trail) = later.trail(catalog::partition_root(test.written))
            && trail.is_active
            // Otherwise it is not known what the final state reports.
            && judge.caveats.has_room(test.kind, Some(test.relation), true)
        {
            for is_deferred in [false, true] {
                judge.run(test, trail, is_deferred);
            }
        }
    }
}

/// Tells from a statement's shape whether a key was tested then, at once or deferred.
struct Existence {
    digest: KeyDigest,
    /// Those of all of today's keys.
    today: Vec<KeyDigest>,
    is_so_today: bool,
    /// A statement on the whole table has no digest of a key of one partition.
    is_in_partition: bool,
}

impl Existence {
    fn new(test: &Test, trail: &Trail, is_deferrable: bool) -> Option<Self> {
        let member = Relation::open(test.written, Lock::AccessShare);
        let today = keys::of(&trail.tracked.table, &member);
        let (key, digest) =
            (today.iter()).find(|(key, _)| (key.oid, key.demand) == (test.oid, test.demand))?;
        Some(Self {
            digest: KeyDigest {
                is_deferrable,
                ..*digest
            },
            is_so_today: key.is_enforced && key.is_deferrable == is_deferrable,
            is_in_partition: member.is_partition(),
            today: today.iter().map(|(_, digest)| *digest).collect(),
        })
    }

    /// `None` if the shape does not tell.
    fn under(&self, shape: Option<&Shape>) -> Option<bool> {
        let Some(then) = shape.and_then(|shape| shape.constraints.as_ref()) else {
            return (!self.is_so_today).then_some(false);
        };
        // One of the same form whose name is gone was renamed, or else replaced.
        let may_be_it = |other: &KeyDigest| {
            let name = self.digest.name;
            KeyDigest { name, ..*other } == self.digest
                && self.today.iter().all(|own| own.name != other.name)
        };
        if then.contains(&self.digest) {
            Some(true)
        } else if then.iter().any(may_be_it) || self.is_in_partition && self.is_so_today {
            None
        } else {
            Some(false)
        }
    }

    /// The first statement that the key may have applied to.
    fn since(&self, trail: &Trail) -> Option<Order> {
        let shapes = trail.shapes.values();
        let possible = shapes.filter(|(shape, _)| self.under(Some(shape)) != Some(false));
        let unrecorded = trail.shapes.is_empty() && self.is_so_today;
        (possible.map(|(_, first)| *first).min()).or(unrecorded.then_some(START))
    }
}

struct Judge<'a> {
    later: &'a Later<'a>,
    is_on: IsOn<'a>,
    /// What transactions had caveats of before.
    known: FxHashSet<(Kind, String, Option<Oid>)>,
    /// The commands that have one now.
    failed: FxHashSet<Order>,
    summaries: Option<(Part, BTreeMap<u32, Summary>)>,
    texts: Texts,
    caveats: &'a mut Caveats,
}

impl Judge<'_> {
    fn run(&mut self, test: &Test, trail: &Trail, is_deferred: bool) {
        let (later, past) = (self.later, self.later.past);
        let Some(existence) = Existence::new(test, trail, is_deferred) else {
            return;
        };
        let Some(since) = existence.since(trail) else {
            return;
        };
        let view = |is_recorded| View {
            is_deferred,
            since,
            is_recorded,
        };
        let Some(failures) = self.failures(test, view(false)) else {
            let detail = format!("testing {} on the way raised an error", test.constraint);
            let caveat = Caveat::new(Kind::Error, Some(test.relation), None, detail);
            return self.caveats.add(caveat);
        };
        let held_in_fact = LazyCell::new(|| {
            let (search, mut held) = ((test.prepare)(later, view(true)), true);
            let mut stop = |_| {
                held = false;
                false
            };
            transaction::attempt(|| search(&mut stop)).is_some() && held
        });
        for (moment, failure) in failures {
            let (shape, name) = (self.shape(trail, &failure), past.reader.name(failure.part));
            if (self.is_on)(failure.part)
                && !self.is_excused(test, shape, &name)
                && existence.under(shape).unwrap_or_else(|| *held_in_fact)
                && self.caveats.has_room(test.kind, Some(test.relation), false)
                && self.failed.insert(moment)
            {
                self.report(test, &failure, name);
            }
        }
    }

    /// One for each command, but none that the final state reports. `None` if the key's expressions
    /// raise an error on some version.
    fn failures(&self, test: &Test, view: View) -> Option<BTreeMap<Order, Failure>> {
        let is_its = |caveat: &&Caveat| caveat.relation == Some(test.relation);
        let lasting: Vec<&Vec<String>> = (self.caveats.all.iter().filter(is_its))
            .filter_map(|caveat| caveat.violation.as_ref())
            .filter(|violation| violation.constraint == test.constraint)
            .map(|violation| &violation.remedies)
            .collect();
        let mut failures: BTreeMap<Order, Failure> = BTreeMap::new();
        let mut take = |failure: Failure| {
            let moment = self.later.test_after(failure.order, view.is_deferred);
            let rows: Vec<String> = failure.rows.iter().copied().map(delta::row_name).collect();
            if !failures.contains_key(&moment)
                && !(lasting.iter()).any(|named| rows.iter().all(|row| named.contains(row)))
            {
                failures.insert(moment, failure);
            }
            failures.len() < EXAMINED
        };
        let search = (test.prepare)(self.later, view);
        transaction::attempt(|| search(&mut take))?;
        Some(failures)
    }

    /// That of the statement that failed, unless it wrote this table only in that world.
    fn shape<'t>(&mut self, trail: &'t Trail, failure: &Failure) -> Option<&'t Shape> {
        let (past, part) = (self.later.past, failure.part);
        if self.summaries.as_ref().is_none_or(|(own, _)| *own != part) {
            self.summaries = Some((
                part,
                statements::summaries(past, &past.reader.header(part)?),
            ));
        }
        let summary = self.summaries.as_ref()?.1.get(&failure.order.statement)?;
        Some(&trail.shapes.get(&summary.shape)?.0)
    }

    fn is_excused(&self, test: &Test, shape: Option<&Shape>, transaction: &str) -> bool {
        let has = |kind| (self.known).contains(&(kind, transaction.into(), Some(test.relation)));
        has(test.kind)
            || match shape.map(|shape| shape.command) {
                // A truncation takes the children's table with it.
                Some(StatementKind::Undo | StatementKind::Truncate) => true,
                // An upsert that met the other row may well have done something else.
                Some(StatementKind::Mixed) => test.kind != Kind::ForeignKey && has(Kind::ByEffect),
                _ => false,
            }
    }

    fn report(&mut self, test: &Test, failure: &Failure, transaction: String) {
        let text = (self.texts).get(self.later.past, failure.part, failure.order.statement);
        let statement = text.map_or("a statement".into(), |sql| {
            format!(
                "statement \"{}\"",
                statements::shortened(&sql, SHOWN_CHARACTERS)
            )
        });
        let detail = format!(
            "{statement} would have broken {}: {}",
            test.constraint,
            (test.describe)(self.later, failure)
        );
        self.caveats.failed.insert(failure.part);
        self.caveats.add(Caveat {
            referenced: test.referenced,
            ..Caveat::new(test.kind, Some(test.relation), Some(transaction), detail)
        });
    }
}
