//! Runs a table's `BEFORE` row triggers on versions that it never held, as a statement ran them.
//!
//! That takes no SQL and no other rows, so it serves only triggers that are functions of their row.
//! The sandbox stops any other, and the caller is then left to run the whole command again.

mod clock;
mod leaves;
mod occasions;

use super::overwrite::Written;
use crate::history::{Image, Order, Shape, StatementKind};
use crate::past::environment::Environment;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::modify::before_triggers::BeforeTriggers;
use crate::pg::overlay::{Job, Met, Timing, Work};
use crate::pg::{Lock, Oid, Relation, scratch};
use crate::statement::program::Program;
use crate::table::TrackedTable;
use clock::Clock;
use leaves::Leaves;
use occasions::{Occasion, Occasions};
use rustc_hash::FxHashMap;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

/// How many combinations of shape, context and partition keep their triggers ready.
const MOST_READY: usize = 256;
/// After so many tries in a row that came to nothing, a shape is not tried any more in a context.
const MOST_MISSES: u32 = 32;

/// An `UPDATE` or `DELETE` that is row-local but for its triggers.
pub struct Statement<'s> {
    pub order: Order,
    pub shape_id: i64,
    pub shape: &'s Shape,
    pub program: &'s Program,
    pub constants: &'s [u8],
    /// Its write-backs leave their columns alone.
    pub ignored: Option<&'s Written>,
}

/// What becomes of a row that a statement matches.
#[derive(PartialEq, Eq)]
pub enum Fate {
    Skipped,
    Deleted,
    Updated(Image),
}

/// The triggers of one table or partition, for one shape in one context.
struct Ready {
    tracked: Rc<TrackedTable>,
    triggers: BeforeTriggers,
}

pub struct Triggers<'a> {
    past: &'a HistorySnapshot,
    tracked: Rc<TrackedTable>,
    occasions: RefCell<Occasions>,
    /// `None` unless the table is partitioned.
    leaves: OnceCell<Option<Leaves>>,
    ready: RefCell<FxHashMap<(i64, i64, Oid), Rc<Ready>>>,
    misses: RefCell<FxHashMap<(i64, i64), u32>>,
}

impl<'a> Triggers<'a> {
    pub fn new(past: &'a HistorySnapshot, tracked: &Rc<TrackedTable>) -> Self {
        Self {
            past,
            tracked: Rc::clone(tracked),
            occasions: RefCell::default(),
            leaves: OnceCell::new(),
            ready: RefCell::default(),
            misses: RefCell::default(),
        }
    }

    /// Whether the statement at `order` is the whole of its command.
    pub fn is_alone(&self, order: Order) -> bool {
        (self.occasions.borrow_mut()).of(self.past, order).is_some()
    }

    /// The fate of `version`, if it can be known in this way. Where the statement matched the
    /// `recorded` version, that must first meet the fate that it did.
    pub fn fate(
        &self,
        statement: &Statement,
        version: &Image,
        recorded: Option<(&Image, &Fate)>,
    ) -> Option<Fate> {
        let occasion = (self.occasions.borrow_mut()).of(self.past, statement.order)?;
        let environment = Environment::of(self.past, occasion.context).ok()?;
        let write = match statement.shape.command {
            StatementKind::Update => Met::Updated(self.tracked.relation),
            _ => Met::Deleted(self.tracked.relation),
        };
        let key = (statement.shape_id, occasion.context);
        if !environment.admits(write) || self.misses.borrow().get(&key) == Some(&MOST_MISSES) {
            return None;
        }
        let fate = self.try_out(statement, (&occasion, &environment), version, recorded);
        if fate.is_some() {
            self.misses.borrow_mut().remove(&key);
        } else {
            *self.misses.borrow_mut().entry(key).or_default() += 1;
            // An error may have left them half made, and the fence sees a `WHEN` only as it is made.
            (self.ready.borrow_mut()).retain(|(shape, context, _), _| (*shape, *context) != key);
        }
        fate
    }

    fn try_out(
        &self,
        statement: &Statement,
        how: (&Occasion, &Environment),
        version: &Image,
        recorded: Option<(&Image, &Fate)>,
    ) -> Option<Fate> {
        let clock = Clock::new(how.0.clock[1]);
        let leaves = (self.leaves).get_or_init(|| Leaves::of(self.past, &self.tracked));
        let ready_for = |row: &Image| {
            let leaf = match leaves {
                Some(leaves) => self.fenced(how, &clock, || leaves.find(row))?,
                None => Rc::clone(&self.tracked),
            };
            Some(self.ready(statement, how.0.context, leaf))
        };
        let own = ready_for(version)?;
        let check = match recorded {
            Some((row, fate)) => Some((ready_for(row)?, row, fate)),
            None => None,
        };
        self.fenced(how, &clock, || {
            let fire = |ready: &Ready, row| {
                clock.rewind();
                ready.fire(statement, row)
            };
            if let Some((ready, row, fate)) = &check {
                match (fire(ready, row)?, fate) {
                    (found, _) if found == **fate => {}
                    (Fate::Updated(found), Fate::Updated(real))
                        if clock.learn(&self.tracked, &found, real)
                            && fire(ready, row)? == **fate => {}
                    _ => return None,
                }
            }
            fire(&own, version)
        })
    }

    fn ready(&self, statement: &Statement, context: i64, tracked: Rc<TrackedTable>) -> Rc<Ready> {
        let mut all = self.ready.borrow_mut();
        if all.len() > MOST_READY {
            all.clear();
        }
        let key = (statement.shape_id, context, tracked.relation);
        Rc::clone(all.entry(key).or_insert_with(|| {
            let assigned: Vec<i16> = (tracked.live_fields())
                .filter(|(column, _)| statement.shape.writes.contains(column))
                .map(|(_, field)| field.attribute.number)
                .collect();
            let relation = Relation::open(tracked.relation, Lock::AccessShare);
            let triggers = BeforeTriggers::new(self.past.snapshot(), relation, &assigned);
            Rc::new(Ready { tracked, triggers })
        }))
    }

    /// What `body` gives in the sandbox, with no table to see, if it depends on nothing unknown.
    fn fenced<R>(
        &self,
        (occasion, environment): (&Occasion, &Environment),
        clock: &Clock,
        body: impl Fn() -> Option<R>,
    ) -> Option<R> {
        let result = Cell::new(None);
        let job = Job {
            work: Work::Call(&|| result.set(body())),
            role: environment.role,
            session_role: environment.session_role,
            settings: occasion
                .settings
                .as_deref()
                .unwrap_or(&environment.settings),
            clock: occasion.clock,
            timing: &Timing::default(),
            pending: None,
            forcing: None,
            tables: &FxHashMap::default(),
            admits: &|met| matches!(met, Met::Function(_)) && environment.admits(met),
            given: &|source, _| clock.give(source),
            assignments: None,
            most_bytes: 1 << 20,
        };
        let report = self.past.sandbox().run(&job).ok()?;
        let is_known =
            !report.reads_unrecorded && report.drawn.iter().all(|own| Clock::is(own.source));
        result.into_inner().filter(|_| is_known)
    }
}

impl Ready {
    /// `None` if the row would leave its partition, which fires other triggers.
    fn fire(&self, statement: &Statement, row: &Image) -> Option<Fate> {
        let Statement {
            program, constants, ..
        } = statement;
        scratch(|memory| {
            let values = |row: &Image| self.tracked.values(memory, row, None);
            if statement.shape.command != StatementKind::Update {
                return Some(match self.triggers.delete(&values(row)) {
                    true => Fate::Deleted,
                    false => Fate::Skipped,
                });
            }
            let assigned = Written::ignore(statement.ignored, row, program.set(row, constants));
            let made = self
                .triggers
                .update(&values(row), &values(&assigned), |made| {
                    assigned.patched(self.tracked.image(made).bytes())
                });
            let Some(new) = made.map(|made| program.generate(made, constants)) else {
                return Some(Fate::Skipped);
            };
            (self.triggers.holds(|| values(&new))).then_some(Fate::Updated(new))
        })
    }
}
