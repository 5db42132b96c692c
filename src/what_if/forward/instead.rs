//! Commands that a world leaves out, and the SQL that it runs in their place.

use super::Forward;
use super::turn::{Deferrals, Turn};
use crate::history::choices::{Choice, Script, Span};
use crate::history::flow::NO_TABLE;
use crate::history::reruns::KeptRerun;
use crate::history::{Image, Order, TableId, Version};
use crate::past::command::Command;
use crate::past::today;
use crate::pg::{Error, State};
use crate::replay::choices::InForce;
use crate::replay::rerun::effect::{Changed, Effect, Inserted};
use crate::replay::rerun::run::Halt;
use crate::replay::rerun::transaction::Transaction;
use crate::what_if::caveat::Kind;
use std::collections::BTreeSet;

impl Forward<'_, '_> {
    /// Whether a choice leaves the command out of a transaction that is on.
    pub(super) fn is_left_out(&self, command: &Command) -> bool {
        (self.world).is_left_out(command.part, *command.statements.end())
    }

    /// The later commands must meet the triggers that it deferred only in the recorded world.
    pub(super) fn leave_out(&mut self, turn: &mut Turn, command: &Command, all: &mut Deferrals) {
        if turn.is_deferred {
            all.events[0].clear();
        } else if all.are_recorded || all.are_awaited && turn.sets_constraints() {
            let records = turn.transaction.records(self.past, &turn.statements);
            let recorded = Effect::recorded(self.past, records);
            match self.rerun_in([true, false], turn, command, (&recorded, &[]), all) {
                Ok(mut rerun) => all.add(turn, &mut rerun, true),
                Err(Halt::Impossible(why) | Halt::Failed { message: why, .. }) => {
                    all.miss(turn, &why);
                    all.may_differ |= all.are_recorded;
                }
                Err(Halt::Needs(_)) => unreachable!("the table has been provided"),
            }
        }
    }

    /// Runs a script just before the statements that it replaces. Returns what stood for it.
    pub(super) fn take_script(
        &mut self,
        transaction: &Transaction,
        in_force: &InForce,
        deferrals: &mut Deferrals,
    ) -> Command {
        let Choice::Instead(span, script) = &*in_force.choice else {
            unreachable!("only scripts are due")
        };
        let mut replaced = transaction.commands.iter();
        let first = replaced.find(|own| span.holds(own.part, *own.statements.end()));
        let clock = first.map_or([transaction.position; 2], Command::clock);
        let command = Command::of_script(self.past, (span, script), transaction.position, clock);
        let mut turn = Turn::before(transaction, &command, span.first);
        let is_alone = deferrals.is_alone();
        if !(is_alone && self.take_kept(&mut turn, &command)) {
            let (known, born) = self.known_rows(&turn, span);
            let rerun = self.rerun_in(
                [false, true],
                &mut turn,
                &command,
                (&known, &born),
                deferrals,
            );
            let start = turn.start();
            match rerun.and_then(|own| self.check_migrations(start, &own.effect).map(|()| own)) {
                Ok(mut rerun) => {
                    deferrals.add(&turn, &mut rerun, true);
                    self.doubt_dropped_writes(&turn, &command, script, &rerun);
                    if script.is_new() {
                        self.doubt_inherited_values(&turn, &command, &rerun.effect);
                    }
                    self.take_rerun(&mut turn, &command, &Effect::default(), rerun);
                }
                Err(halt) if script.is_new() => self.refuse(span, halt),
                Err(_) if !is_alone && self.take_kept(&mut turn, &command) => {
                    deferrals.may_differ |= deferrals.are_awaited || deferrals.are_recorded;
                }
                Err(halt) => self.take_as_it_was(&mut turn, &command, script, halt),
            }
        }
        self.end_turn(turn);
        command
    }

    /// The rows whose identities and drawn values a script keeps: those that undos found it to
    /// write, and those that the replaced statements inserted.
    fn known_rows(&self, turn: &Turn, span: &Span) -> (Effect, Vec<Inserted>) {
        let mut known = Effect::default();
        let rows = self.kept.of(turn.key()).flat_map(|own| &own.rows);
        for row in rows.filter(|row| !row.is_born) {
            known
                .changed
                .entry((row.table, row.row))
                .or_insert(Changed {
                    old: Version {
                        image: Image::new(&[]),
                        prov_value: Vec::new(),
                    },
                    new: row.version.clone(),
                });
        }
        let mut records = (turn
            .transaction
            .records(self.past, &(span.first..=span.last)))
        .to_vec();
        records.retain(|own| {
            span.holds(own.part, own.body().statement) && self.past.may_read(own.table)
        });
        let mut born = self.kept.born(self.past, turn.key());
        born.extend(Effect::recorded(self.past, &records).inserted);
        let mut seen = BTreeSet::new();
        born.retain(|own| {
            let table = self.tables.get(&own.table).zip(own.row);
            let exists = table.is_some_and(|(it, row)| it.has(row) && it.version(row).is_some());
            seen.insert(own.row) && !exists
        });
        (known, born)
    }

    /// A row that stands for a replaced one has that one's excluded values, and not the defaults.
    fn doubt_inherited_values(&mut self, turn: &Turn, command: &Command, effect: &Effect) {
        let mut seen = BTreeSet::new();
        for new in &effect.inserted {
            if let Some(row) = new.row
                && seen.insert(new.table)
                && !self.is_kept(new.table, turn)
                && let Some(columns) = today::lost_columns(&self.past.tracked(new.table))
            {
                let detail = format!(
                    "the SQL in its place inserts row#{row}, which has in {columns} \
                     what the replaced row holds today"
                );
                let step = turn.step(command, row);
                (self.spread).script(Kind::Incomplete, &[new.table].into(), step, &detail);
            }
        }
    }

    fn refuse(&self, span: &Span, halt: Halt) -> ! {
        let name = crate::past::spans::name_of(self.past, span);
        let subject = format!("the SQL in place of \"{name}\"");
        match halt {
            Halt::Failed { state, message } => {
                Error::new(state, format!("{subject} fails: {message}"))
                    .hint("It runs with your rights, on the rows of that moment.")
            }
            Halt::Impossible(why) => Error::new(
                State::ERRCODE_FEATURE_NOT_SUPPORTED,
                format!("{subject} cannot be run: it {why}"),
            )
            .hint(
                "It must read only tracked tables, and leave no trace outside them. \
                 Otherwise use prov_without, and make the correction after the undo.",
            ),
            Halt::Needs(_) => unreachable!("the table has been provided"),
        }
        .raise()
    }

    /// An earlier undo's script that cannot run on these rows keeps the change that it made then.
    fn take_as_it_was(&mut self, turn: &mut Turn, command: &Command, script: &Script, halt: Halt) {
        let then = self
            .kept
            .made_under(&self.world.choices, command.part, turn.key());
        let then: Option<&KeptRerun> = then.first().copied().or(self.kept.of(turn.key()).next());
        let mut tables: BTreeSet<TableId> = (turn.transaction.headers.iter())
            .flat_map(|header| header.tables.clone())
            .collect();
        if let Some(kept) = then {
            tables.extend(kept.rows.iter().map(|row| row.table));
            self.apply_kept(turn, command, kept);
        }
        let undo = self.past.reader.name(script.undo());
        let subject = format!("the SQL that undo {undo} put in its place");
        let step = turn.step(command, 0);
        let (kind, detail) = match halt {
            Halt::Failed { state, message } => (
                Kind::of_error(state),
                format!("{subject} would have failed: {message}"),
            ),
            Halt::Impossible(why) => {
                tables.extend(self.past.tables.iter().map(|table| table.id));
                let what = "could see other rows, and cannot be run again";
                (Kind::ByEffect, format!("{subject} {what}: it {why}"))
            }
            Halt::Needs(_) => unreachable!("the table has been provided"),
        };
        tables.remove(&NO_TABLE);
        self.spread.script(kind, &tables, step, &detail);
    }

    /// The next script of the transaction at `position`, unless it comes after statement `next`.
    pub(super) fn due_script(&mut self, position: i64, next: Option<u32>) -> Option<InForce> {
        let limit = Order {
            position,
            statement: next.unwrap_or(u32::MAX),
        };
        let is_due = |(at, _): &mut (Order, _)| at.position == position && *at <= limit;
        while let Some((_, script)) = self.agenda.pop_if(is_due) {
            if script.is_some() {
                return script;
            }
        }
        None
    }
}
