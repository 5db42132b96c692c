//! The command whose turn it is, and what its transaction has deferred so far.

use crate::history::{Order, TableId};
use crate::past::command::Command;
use crate::pg::overlay::{Deferred, Timing};
use crate::replay::overwrite::Overwrite;
use crate::replay::rerun::effect::RowKey;
use crate::replay::rerun::transaction::Transaction;
use crate::replay::rerun::{Both, Rerun};
use crate::replay::watcher::{Event, Step};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

/// A command, or a statement that belongs to none, as far as it has been replayed row by row.
pub struct Turn<'t> {
    pub transaction: &'t Transaction,
    pub command: Option<&'t Command>,
    pub statements: RangeInclusive<u32>,
    /// Whether it stands for the deferred triggers.
    pub is_deferred: bool,
    pub rows: BTreeMap<RowKey, Vec<Event>>,
    /// The notes of its reads that could have met a difference, and whether it has any at all.
    pub reads: Vec<(TableId, Order)>,
    pub reads_any: bool,
    /// The kept tables to which it is made to write what it really wrote.
    pub forced: Vec<TableId>,
}

fn calls_for_rerun(event: &Event) -> bool {
    matches!(event, Event::Doubt(_, cause) if cause.calls_for_rerun())
}

impl<'t> Turn<'t> {
    pub fn new(transaction: &'t Transaction, command: Option<&'t Command>, statement: u32) -> Self {
        Self {
            transaction,
            command,
            statements: command.map_or(statement..=statement, |own| own.statements.clone()),
            is_deferred: false,
            rows: BTreeMap::new(),
            reads: Vec::new(),
            reads_any: false,
            forced: Vec::new(),
        }
    }

    /// For a script. It has no statements, and so ends before its start, which is `statement`.
    pub fn before(transaction: &'t Transaction, script: &'t Command, statement: u32) -> Self {
        Self {
            statements: statement..=statement - 1,
            reads_any: true,
            ..Self::new(transaction, Some(script), statement)
        }
    }

    /// What an undo files its result under.
    pub fn key(&self) -> Order {
        self.start().max(self.end())
    }

    pub fn start(&self) -> Order {
        self.transaction.order(*self.statements.start())
    }

    pub fn end(&self) -> Order {
        self.transaction.order(*self.statements.end())
    }

    /// The command, by its first statement, as it meets one row.
    pub fn step(&self, command: &Command, row: u64) -> Step {
        Step {
            order: self.start(),
            part: command.part,
            row,
        }
    }

    pub fn sets_constraints(&self) -> bool {
        self.command.is_some_and(Command::sets_constraints)
    }

    /// Whether it can fire what earlier commands have deferred.
    pub fn may_fire(&self) -> bool {
        self.is_deferred || self.sets_constraints()
    }

    pub fn sees_difference(&self) -> bool {
        !self.reads.is_empty() || self.rows.values().flatten().any(calls_for_rerun)
    }

    /// Those in which it is known to see one.
    pub fn tables(&self) -> impl Iterator<Item = TableId> + use<> {
        let met = (self.rows.iter()).filter(|(_, events)| events.iter().any(calls_for_rerun));
        let read = self.reads.iter().map(|(table, _)| *table);
        let all: BTreeSet<TableId> = met.map(|((table, _), _)| *table).chain(read).collect();
        all.into_iter()
    }

    /// Those that the replay found.
    pub fn take_overwrites(&mut self) -> Vec<(RowKey, Overwrite)> {
        let mut all = Vec::new();
        for (key, events) in &mut self.rows {
            for event in events.extract_if(.., |it| matches!(it, Event::Overwrite(_))) {
                if let Event::Overwrite(own) = event {
                    all.push((*key, own));
                }
            }
        }
        all
    }

    /// A row that differed neither before the command nor after it has none.
    pub fn add_overwrite(&mut self, key: RowKey, overwrite: Overwrite) {
        if let Some(events) = self.rows.get_mut(&key) {
            events.push(Event::Overwrite(overwrite));
        }
    }

    /// Lets the replay stand without doubt.
    pub fn drop_calls_for_rerun(&mut self) {
        for events in self.rows.values_mut() {
            events.retain(|event| !calls_for_rerun(event));
        }
    }
}

/// The triggers that a transaction's commands have left for its end.
#[derive(Default)]
pub struct Deferrals {
    pub events: Both<Vec<Deferred>>,
    pub timing: Both<Timing>,
    /// Why a command that set constraints could not be run again.
    pub unknown_timing: Option<String>,
    /// Whether any left a trace when they ran. All commands must then run again, to queue them.
    pub are_recorded: bool,
    /// Whether constraints are set in the transaction, or an undo found triggers to fire at its end.
    pub are_awaited: bool,
    /// Whether a command that could see a difference queued one.
    pub may_differ: bool,
    /// Whether a command would have failed, so that none would have run.
    pub have_failed: bool,
    /// Why a command could not be run again, so that some are not known.
    pub hindrance: Option<String>,
}

impl Deferrals {
    pub fn new(are_recorded: bool) -> Self {
        Self {
            are_recorded,
            ..Self::default()
        }
    }

    /// Whether a kept result can stand for a command. It does not hold the events that it queued.
    pub fn is_alone(&self) -> bool {
        !self.are_recorded && !self.may_differ && !self.are_awaited
    }

    pub fn add(&mut self, turn: &Turn, rerun: &mut Rerun, may_differ: bool) {
        if turn.sets_constraints() {
            (self.events, self.may_differ) = Default::default();
            self.timing = std::mem::take(&mut rerun.timing);
        }
        for (all, own) in self.events.iter_mut().zip(&mut rerun.deferred) {
            self.may_differ |= may_differ && !own.is_empty();
            all.append(own);
        }
    }

    /// A command is not run again, so what it deferred or set is not known.
    pub fn miss(&mut self, turn: &Turn, why: &str) {
        self.hindrance.get_or_insert_with(|| why.into());
        if turn.sets_constraints() {
            self.unknown_timing.get_or_insert_with(|| why.into());
        }
    }

    /// Why the turn cannot fire them. If they left a trace in it, all must have been queued.
    pub fn hindrance(&self, turn: &Turn) -> Option<String> {
        let is_noted = |own: &Command| own.fired_deferred() && own.statements == turn.statements;
        let are_noted = turn.command.is_some_and(is_noted);
        match &self.hindrance {
            Some(why) if are_noted || turn.may_fire() && self.may_differ => {
                Some(format!("follows a command that {why}"))
            }
            _ if are_noted && turn.is_deferred && self.events[0].is_empty() => {
                Some("ran triggers that no recorded command queued".into())
            }
            _ => None,
        }
    }
}
