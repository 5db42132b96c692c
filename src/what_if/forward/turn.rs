//! The command whose turn it is, and what its transaction has deferred so far.

use crate::history::{Order, TableId};
use crate::past::command::Command;
use crate::pg::overlay::Deferred;
use crate::replay::rerun::Both;
use crate::replay::rerun::effect::RowKey;
use crate::replay::rerun::transaction::Transaction;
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
        }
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
    /// Whether any left a trace when they ran. All commands must then run again, to queue them.
    pub are_recorded: bool,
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

    pub fn add(&mut self, queued: &mut Both<Vec<Deferred>>, may_differ: bool) {
        for (all, own) in self.events.iter_mut().zip(queued) {
            self.may_differ |= may_differ && !own.is_empty();
            all.append(own);
        }
    }

    /// Why they cannot be fired. If they `are_noted` as a command, some must have been queued.
    pub fn hindrance(&self, are_noted: bool) -> Option<String> {
        match &self.hindrance {
            Some(why) if are_noted => Some(format!("follows a command that {why}")),
            _ if are_noted && self.events[0].is_empty() => {
                Some("ran triggers that no recorded command queued".into())
            }
            _ => None,
        }
    }
}
