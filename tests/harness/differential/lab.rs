//! Runs scripts on a tracked database and its untracked copy.

use super::keys::Keys;
use super::recording::{Fate, Recording};
use super::replay::{self, Replayed};
use super::script::{CREATE_ROLE, CREATE_SCHEMAS, Episode, GRANT, Script};
use super::step::{Action, Command, Step, Transaction, happening};
use super::tables::{self, World};
use super::verdict::{Verdict, is_intended, judge};
use crate::{Db, Report};
use std::ops::{AddAssign, ControlFlow};

/// Dropped tables leave dead rows in the catalogs, which slow everything down.
const SCRIPTS_PER_DATABASE: usize = 20;

/// One what-if, judged.
pub struct Trial {
    /// The last step before it.
    pub after: usize,
    pub off: Vec<usize>,
    pub verdict: Verdict,
    pub explanation: String,
    /// Whether the replay differs from the live tables.
    pub matters: bool,
}

/// How many of these steps took place.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mix {
    pub undos: usize,
    pub undos_of_undos: usize,
    pub rollbacks: usize,
    pub forgettings: usize,
}

impl AddAssign for Mix {
    fn add_assign(&mut self, other: Self) {
        self.undos += other.undos;
        self.undos_of_undos += other.undos_of_undos;
        self.rollbacks += other.rollbacks;
        self.forgettings += other.forgettings;
    }
}

#[derive(Default)]
pub struct Outcome {
    pub trials: Vec<Trial>,
    pub mix: Mix,
    /// The undos that were not tried.
    pub left_out: Vec<usize>,
}

pub struct Lab {
    pub db: Db,
    pub copy: Db,
    scripts: usize,
}

impl Lab {
    pub fn prepare_cluster() {
        Db::bare("").run(CREATE_ROLE);
    }

    pub fn new() -> Self {
        Self {
            db: Db::new(),
            copy: Db::bare(""),
            scripts: 0,
        }
    }

    pub fn set_up(&mut self, script: &Script) {
        if self.scripts == SCRIPTS_PER_DATABASE {
            *self = Self::new();
        }
        self.scripts += 1;
        for db in [&self.db, &self.copy] {
            db.run("DISCARD TEMP; DROP SCHEMA IF EXISTS app, aside CASCADE");
            let setup = script.setup.join(";");
            db.run(&format!("{CREATE_SCHEMAS}; {setup}; {GRANT}"));
        }
    }

    /// Stops at an undo that leaves the wrong rows, since no replay could follow it.
    pub fn run(&mut self, script: &Script) -> Outcome {
        self.set_up(script);
        let recording = Recording::start(&self.db, script.tracking);
        let mut run = Run {
            lab: self,
            script,
            tables: [recording.tables.clone(), tables::untracked(&self.copy)].concat(),
            recording,
            keys: Keys::read(&self.copy),
            done: Vec::new(),
            outcome: Outcome::default(),
        };
        let _ = script.episodes.iter().try_for_each(|e| run.episode(e));
        run.outcome
    }
}

/// The copy stays at the start of the episode until that ends, since an undo may reach back there.
struct Run<'a> {
    lab: &'a Lab,
    script: &'a Script,
    recording: Recording<'a>,
    /// Tracked or not.
    tables: Vec<String>,
    keys: Keys,
    /// The episode's transactions and undos that committed.
    done: Vec<&'a Step>,
    outcome: Outcome,
}

impl<'a> Run<'a> {
    fn episode(&mut self, episode: &'a Episode) -> ControlFlow<()> {
        self.done.clear();
        for step in &episode.steps {
            match &step.action {
                Action::Write(transaction) | Action::Migrate(transaction) => {
                    self.write(step, transaction)
                }
                Action::Undo(undone) => self.undo(step, undone)?,
                Action::Forget(first) => {
                    self.outcome.mix.forgettings += self.recording.forget(*first..step.number);
                }
            }
        }
        let last = episode.steps.last().expect("an episode has steps").number;
        let live = self.live();
        for off in self.askable(&episode.what_ifs) {
            self.ask(last, off, &live);
        }
        self.verify(last)?;
        for (number, transaction) in happening(&self.done, &[]) {
            if let Err(report) = replay::commit(&self.lab.copy, transaction) {
                self.diverged(last, &format!("only untracked, p{number} has {report:?}"));
            }
        }
        if live != tables::read(&self.lab.copy, &self.tables) {
            self.diverged(last, &format!("only tracked, the tables end as {live:?}"));
        }
        ControlFlow::Continue(())
    }

    /// A migration can part history from the table without changing any of these answers.
    fn verify(&mut self, after: usize) -> ControlFlow<()> {
        let migrates = |step: &Step| matches!(step.action, Action::Migrate(_));
        let problems = match self.script.steps().any(migrates) {
            true => self.recording.problems(),
            false => Vec::new(),
        };
        if problems.is_empty() {
            return ControlFlow::Continue(());
        }
        self.outcome.trials.push(Trial {
            after,
            off: Vec::new(),
            verdict: Verdict::Inconsistent,
            explanation: format!("prov_verify gives {problems:?}"),
            matters: true,
        });
        ControlFlow::Break(())
    }

    fn diverged(&self, last: usize, how: &str) -> ! {
        let made = self
            .script
            .retain(|step| !self.outcome.left_out.contains(&step.number));
        panic!("{how}, in\n{}", made.only(last, &[]).for_psql());
    }

    fn live(&self) -> World {
        tables::read(&self.lab.db, &self.tables)
    }

    fn write(&mut self, step: &'a Step, transaction: &Transaction) {
        match self.recording.run(step.number, transaction) {
            Fate::Committed => {
                let rolls_back = |command: &&Command| matches!(command, Command::RolledBack(_));
                self.outcome.mix.rollbacks +=
                    transaction.commands.iter().filter(rolls_back).count();
                self.done.push(step);
            }
            Fate::Failed(report) => self.check_failure(step.number, transaction, &report),
            Fate::Read => {}
        }
    }

    /// A transaction that failed on tracked tables must fail on the copy too.
    fn check_failure(&self, number: usize, transaction: &Transaction, report: &Report) {
        let mut all = happening(&self.done, &[]);
        all.push((number, transaction));
        let failure = replay::explore(&self.lab.copy, &[], &all).failure;
        if !is_intended(report) || failure.is_none_or(|(failed, _)| failed != number) {
            self.diverged(number, &format!("tracked, p{number} has {report:?}"));
        }
    }

    fn undo(&mut self, step: &'a Step, undone: &[usize]) -> ControlFlow<()> {
        let Some(replayed) = self.preview(step.number - 1, undone) else {
            self.outcome.left_out.push(step.number);
            return ControlFlow::Continue(());
        };
        let explanation = match self.recording.undo(step.number, undone) {
            Err(report) => format!("the undo of a right what-if raised {report:?}"),
            Ok(()) if self.live() != replayed => {
                format!("the undo left {:?}, not {replayed:?}", self.live())
            }
            Ok(()) => {
                let is_undo =
                    |s: &&Step| undone.contains(&s.number) && matches!(s.action, Action::Undo(_));
                self.outcome.mix.undos += 1;
                self.outcome.mix.undos_of_undos += usize::from(self.done.iter().any(is_undo));
                self.done.push(step);
                return ControlFlow::Continue(());
            }
        };
        self.outcome.trials.push(Trial {
            after: step.number,
            off: Vec::new(),
            verdict: Verdict::BadUndo,
            explanation,
            matters: true,
        });
        ControlFlow::Break(())
    }

    /// What an undo must leave, if it must be accepted and the copy can follow it.
    fn preview(&mut self, after: usize, undone: &[usize]) -> Option<World> {
        let off = self.askable(&[undone.to_vec()]).pop();
        let (off, live) = (off.filter(|off| off == undone)?, self.live());
        let (verdict, Replayed { world, failure }) = self.ask(after, off, &live);
        // An undo leaves untracked tables as they are, and a replay would not.
        let mut untracked = self.tables[self.recording.tables.len()..].iter();
        let is_level = untracked.all(|table| world[table] == live[table]);
        (verdict == Verdict::Right && failure.is_none() && is_level).then_some(world)
    }

    /// The verdict that it returns makes no allowance for untracked tables.
    fn ask(&mut self, after: usize, off: Vec<usize>, live: &World) -> (Verdict, Replayed) {
        let replayed = replay::explore(&self.lab.copy, &self.tables, &happening(&self.done, &off));
        let answer = self.recording.ask(&off);
        let (verdict, explanation) = judge(&answer, &replayed, &self.keys);
        let is_demanded = verdict.is_measured() && self.migrates(&off) && answer.blames_migration();
        let is_excused = verdict.is_measured() && self.reads_untracked(&off);
        let mut tracked = self.recording.tables.iter();
        self.outcome.trials.push(Trial {
            after,
            off,
            verdict: if is_excused {
                Verdict::ReadsUntracked
            } else if is_demanded {
                Verdict::CrossesMigration
            } else {
                verdict
            },
            explanation,
            matters: tracked.any(|table| replayed.world[table] != live[table]),
        });
        (verdict, replayed)
    }

    /// The steps since that world or the live one has parted from what first happened.
    fn later(&self, off: &[usize]) -> impl Iterator<Item = &&'a Step> {
        let is_named = move |number: &usize| {
            let undoes = |s: &&Step| matches!(&s.action, Action::Undo(u) if u.contains(number));
            off.contains(number) || self.done.iter().any(undoes)
        };
        self.done
            .iter()
            .skip_while(move |step| !is_named(&step.number))
    }

    fn migrates(&self, off: &[usize]) -> bool {
        self.later(off)
            .any(|step| matches!(step.action, Action::Migrate(_)))
    }

    fn reads_untracked(&self, off: &[usize]) -> bool {
        self.later(off).any(|step| match &step.action {
            Action::Write(transaction) => {
                let sql = transaction.for_replay();
                self.script.untracked_reads.iter().any(|t| sql.contains(t))
            }
            _ => false,
        })
    }

    /// The what-ifs, without the steps that left nothing to switch off.
    fn askable(&self, what_ifs: &[Vec<usize>]) -> Vec<Vec<usize>> {
        let recorded = self.recording.recorded();
        let mut what_ifs = what_ifs.to_vec();
        for off in &mut what_ifs {
            off.retain(|number| recorded.contains(number));
        }
        what_ifs.retain(|off| !off.is_empty());
        what_ifs.sort();
        what_ifs.dedup();
        what_ifs
    }
}
