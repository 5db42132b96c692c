//! Has PostgreSQL run a recorded command again: first in the recorded world, where it must do what
//! it did, and then in another.

pub mod constants;
mod copy;
mod draws;
pub mod effect;
mod forced;
mod pairing;
pub mod rewind;
pub mod run;
pub mod transaction;

use super::overwrite::Overwrite;
use super::supply::Supply;
use crate::history::context::CommandKind;
use crate::history::reader::Record;
use crate::history::{Order, TableId};
use crate::past::command::Command;
use crate::past::environment::Environment;
use crate::past::snapshot::{self, HistorySnapshot};
use crate::pg::overlay::{Assignment, Assignments, Deferred, Job, Layer, Timing, View, Work};
use crate::pg::overlay::{Met, Stop};
use crate::pg::{Oid, scratch};
use constants::{Constants, Seen};
use draws::{Giver, Known};
use effect::{Effect, Inserted, RowKey};
use forced::Forced;
use rewind::Rewind;
use run::{Halt, MAX_OVERLAY, Run, check_size};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// Something for the recorded world, and for the hypothetical one.
pub type Both<T> = [T; 2];

pub struct Task<'t> {
    pub command: &'t Command,
    /// The tables are taken as they were just before this.
    pub start: Order,
    pub records: &'t [Record],
    pub recorded: &'t Effect,
    /// The rows that undos have found it to insert, beside the recorded ones.
    pub born: &'t [Inserted],
    /// What its transaction has deferred so far.
    pub deferred: &'t Both<Vec<Deferred>>,
    pub timing: &'t Both<Timing>,
    /// Whether those triggers run, in place of the command's text.
    pub is_end: bool,
    /// The worlds in which it runs at all.
    pub runs: Both<bool>,
    /// The tables to which it writes, in the hypothetical world, the values that it really wrote.
    pub forced: &'t [TableId],
    pub lists_overwrites: bool,
    pub ignores_write_backs: bool,
}

pub struct Rerun {
    /// In the hypothetical world.
    pub effect: Effect,
    /// If it sets constraints, all that still wait. Otherwise those that it added.
    pub deferred: Both<Vec<Deferred>>,
    pub timing: Both<Timing>,
    pub tables_met: Vec<TableId>,
    pub untracked_written: Vec<Oid>,
    /// Whether it was one query in both worlds, whose triggers and functions ran no others.
    pub is_one_query: bool,
    /// How many queries named a table in the hypothetical world.
    pub queries: usize,
    pub overwrites: Vec<(RowKey, Overwrite)>,
}

/// What the scripts that the caller gave have met.
#[derive(Default)]
pub struct Admitted(pub RefCell<FxHashSet<Met>>);

pub struct Rerunner<'a> {
    past: &'a HistorySnapshot,
    rewinds: BTreeMap<TableId, Rewind>,
    untracked: FxHashSet<Oid>,
}

/// Whether history holds all that running it again takes. If not, why.
pub fn check(past: &HistorySnapshot, command: &Command) -> Result<Rc<Environment>, String> {
    let environment = Environment::of(past, command.context).map_err(|why| why.to_string())?;
    if environment.kind != CommandKind::Triggers {
        scratch(|memory| command.sql(memory, &environment).map(drop))?;
    }
    Ok(environment)
}

impl<'a> Rerunner<'a> {
    pub fn new(past: &'a HistorySnapshot) -> Self {
        Self {
            past,
            rewinds: BTreeMap::new(),
            untracked: FxHashSet::default(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.rewinds.values().map(Rewind::bytes).sum()
    }

    /// Makes ready a table that a run [needs](Halt::Needs), and names it if it is tracked.
    /// `held` bytes are in use elsewhere.
    pub fn provide(
        &mut self,
        relation: Oid,
        point: Order,
        held: usize,
    ) -> Result<Option<TableId>, String> {
        let past = self.past;
        let Some(table) = past.tables.iter().find(|own| own.relation == relation) else {
            self.untracked.insert(relation);
            return Ok(None);
        };
        if !snapshot::may_read(relation) {
            return Err("uses a table that you may not read".into());
        } else if self.rewinds.contains_key(&table.id) {
            let name = table.name();
            return Err(format!(
                "uses table {name}, whose history has had a gap since"
            ));
        }
        let held = held + self.bytes();
        let check = |bytes| check_size(held + bytes);
        let rewind = Rewind::new(past, past.tracked(table.id), point, check);
        self.rewinds.insert(table.id, rewind);
        Ok(Some(table.id))
    }

    fn views(
        &mut self,
        point: Order,
        differences: &mut dyn FnMut(TableId) -> Rc<Layer>,
    ) -> Both<FxHashMap<Oid, View>> {
        let untracked = self.untracked.iter().map(|own| (*own, View::Untracked));
        let mut recorded: FxHashMap<Oid, View> = untracked.collect();
        let mut hypothetical = recorded.clone();
        for (id, rewind) in &mut self.rewinds {
            let relation = rewind.tracked.relation;
            if point.position < rewind.since {
                recorded.insert(relation, View::Untracked);
                hypothetical.insert(relation, View::Untracked);
            } else if point > rewind.whole_from {
                rewind.advance(point);
                let past = Rc::clone(&rewind.layer);
                recorded.insert(relation, rewind.view(vec![Rc::clone(&past)]));
                hypothetical.insert(relation, rewind.view(vec![past, differences(*id)]));
            }
        }
        [recorded, hypothetical]
    }

    /// `differences` gives, for a table that has been provided, the rows that differ at the task's start.
    pub fn rerun(
        &mut self,
        task: &Task,
        differences: &mut dyn FnMut(TableId) -> Rc<Layer>,
    ) -> Result<Rerun, Halt> {
        let (past, command) = (self.past, task.command);
        let environment = Environment::of(past, command.context);
        let environment = environment.map_err(|why| Halt::Impossible(why.to_string()))?;
        let views = self.views(task.start, differences);
        let (mut settings, clock) = (command.settings(&environment), command.clock());
        let application = past
            .reader
            .header(command.part)
            .and_then(|own| own.origin.application);
        settings.push(("application_name".into(), application.unwrap_or_default()));
        let is_new = command
            .script
            .as_ref()
            .is_some_and(|script| script.is_new());
        let admitted = past.cache::<Admitted>();
        let admits = |met| {
            admitted.0.borrow_mut().extend(is_new.then_some(met));
            is_new || environment.admits(met)
        };
        let inserted = [&task.recorded.inserted, task.born].concat();
        let mut constants = match task.lists_overwrites || task.ignores_write_backs {
            true => Constants::new(past, task.records),
            false => Constants::default(),
        };
        let [recorded, mut hypothetical] = scratch(|memory| {
            let sql = match task.is_end {
                true => Default::default(),
                false => (command.sql(memory, &environment))
                    .and_then(|sql| copy::as_insert(memory, past, task.records, sql))
                    .map_err(Halt::Impossible)?,
            };
            let run_in = |world: usize, inserted: &[Inserted], constants: &Constants| {
                if !task.runs[world] {
                    let waiting = task.deferred[world]
                        .iter()
                        .filter(|_| command.sets_constraints());
                    return Ok(Run {
                        deferred: waiting.cloned().collect(),
                        timing: task.timing[world].clone(),
                        ..Run::default()
                    });
                }
                let mut run = |given: Giver| {
                    let forced = Forced::new(task.recorded, task.forced);
                    let updates = RefCell::default();
                    let amend = |it: &Assignment| self.amend(task, constants, it, &updates);
                    let (text, parameters, deferred) = (&sql.0, &sql.1, &task.deferred[world][..]);
                    let (work, pending) = match task.is_end {
                        true => (Work::Deferred(deferred), &[][..]),
                        false => (Work::Sql { text, parameters }, deferred),
                    };
                    let job = Job {
                        work,
                        role: environment.role,
                        session_role: environment.session_role,
                        settings: &settings,
                        clock,
                        timing: &task.timing[world],
                        pending: command.sets_constraints().then_some(pending),
                        tables: &views[world],
                        admits: &admits,
                        given,
                        assignments: Some(Assignments {
                            tables: &constants.tables,
                            amend: &amend,
                        }),
                        forcing: (world == 1 && !task.forced.is_empty()).then_some(&forced),
                        most_bytes: MAX_OVERLAY.bytes(),
                    };
                    match past.sandbox().run(&job) {
                        Err(Stop::Failed { state, message }) if is_new => {
                            Err(Halt::Failed { state, message })
                        }
                        outcome => {
                            let run = Run::from(outcome?);
                            Ok(Run {
                                updates: updates.take(),
                                ..run
                            })
                        }
                    }
                };
                let known = Known {
                    recorded: task.recorded,
                    inserted,
                };
                draws::keeping_draws(&mut run, &known, (&Supply::of(past), world == 1), clock[1])
            };
            let mut recorded = match run_in(0, &task.recorded.inserted, &constants) {
                run if task.runs[0] => as_recorded(run, task.recorded)?,
                none => none?,
            };
            constants.learn(std::mem::take(&mut recorded.updates));
            Ok::<_, Halt>([recorded, run_in(1, &inserted, &constants)?])
        })?;
        // Both runs had the asker's value of it, so that they agree proves nothing.
        if hypothetical.reads_unrecorded {
            return Err(Halt::Impossible(UNRECORDED.into()));
        }
        let own = &mut hypothetical.effect.inserted;
        let pairs = pairing::pair(own, &inserted, &FxHashSet::default());
        for (row, partner) in own.iter_mut().zip(pairs) {
            row.row = partner.and_then(|partner| inserted[partner].row);
        }
        let is_met = |relation| {
            recorded.tables_met.contains(relation) || hypothetical.tables_met.contains(relation)
        };
        let met = past.tables.iter().filter(|own| is_met(&own.relation));
        Ok(Rerun {
            overwrites: constants.overwrites(
                past,
                &hypothetical.updates,
                &hypothetical.effect,
                task.ignores_write_backs,
            ),
            tables_met: met.map(|table| table.id).collect(),
            is_one_query: recorded.queries <= 1 && hypothetical.queries <= 1,
            queries: hypothetical.queries,
            effect: hypothetical.effect,
            deferred: [recorded.deferred, hypothetical.deferred],
            timing: [recorded.timing, hypothetical.timing],
            untracked_written: [recorded.untracked_written, hypothetical.untracked_written]
                .concat(),
        })
    }

    /// Adds an update of a run to its `updates`, and returns the columns that it is to leave alone.
    fn amend(
        &self,
        task: &Task,
        constants: &Constants,
        assignment: &Assignment,
        updates: &RefCell<Vec<Seen>>,
    ) -> Vec<i16> {
        let leaf = (self.rewinds.values()).find_map(|own| own.leaves.get(&assignment.leaf));
        let leaf = leaf.expect("a table that has been provided");
        let seen = constants.see(leaf, assignment);
        let left = (constants
            .write_backs(&seen)
            .filter(|_| task.ignores_write_backs))
        .filter_map(|column| Some(leaf.fields[column].as_ref()?.attribute.number))
        .collect();
        updates.borrow_mut().push(seen);
        left
    }
}

const UNRECORDED: &str = "reads a setting that upprov.recorded_settings did not name";

/// A run that does not repeat what happened depends on something that history lacks.
fn as_recorded(run: Result<Run, Halt>, recorded: &Effect) -> Result<Run, Halt> {
    Err(Halt::Impossible(match run {
        Ok(run) if run.effect.equals(recorded) => return Ok(run),
        Ok(run) if run.reads_unrecorded => UNRECORDED.into(),
        Ok(_) => "does not repeat its recorded change, \
                  as when transactions overlapped or the order of rows mattered"
            .into(),
        Err(Halt::Failed { message, .. }) => format!("fails on the recorded rows: {message}"),
        Err(halt) => return Err(halt),
    }))
}
