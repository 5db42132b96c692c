//! What becomes of a command that could see a difference.

use super::Forward;
use super::turn::{Deferrals, Turn};
use crate::history::flow::{NO_TABLE, Untracked};
use crate::history::reruns::{KeptRerun, Outcome, Sight};
use crate::history::{Image, TableId, Version, clock};
use crate::past::command::Command;
use crate::past::snapshot;
use crate::pg::{Lock, State};
use crate::replay::rerun::effect::{Effect, Inserted, RowKey};
use crate::replay::rerun::run::{Halt, check_size};
use crate::replay::rerun::{Both, Rerun, Task};
use crate::replay::watcher::{CaveatCause, Event};
use crate::table::scan;
use crate::table::triggers::is_users;
use crate::what_if::caveat::Kind;
use crate::what_if::outcome::Scope;
use std::collections::{BTreeMap, BTreeSet};

/// Provisional rows are numbered from here, far above any real one.
const PROVISIONAL: u64 = 1 << 60;

/// How a command leaves a row in the hypothetical world.
struct Correction {
    version: Option<Image>,
    is_born: bool,
    /// The row as the run found it.
    live: Option<Version>,
    /// Whether the run wrote it. An undo does not keep that.
    is_written: Option<bool>,
}

type Corrections = BTreeMap<RowKey, Correction>;

impl Correction {
    fn to(version: Option<Image>) -> Self {
        Self {
            version,
            is_born: false,
            live: None,
            is_written: None,
        }
    }
}

impl Forward<'_, '_> {
    /// Returns whether nothing is left in doubt. A command that is not `wanted` runs only to queue
    /// its deferred triggers.
    pub(super) fn decide(
        &mut self,
        turn: &mut Turn,
        command: &Command,
        deferrals: &mut Deferrals,
        is_wanted: bool,
    ) -> bool {
        let is_alone = deferrals.is_alone();
        if is_alone && self.take_kept(turn, command) {
            return true;
        }
        let records = turn.transaction.records(self.past, &turn.statements);
        let recorded = Effect::recorded(self.past, records);
        let why = match self.rerun(turn, command, &recorded, deferrals) {
            Ok(mut rerun) => {
                deferrals.add(turn, &mut rerun, is_wanted);
                if is_wanted || turn.sees_difference() {
                    self.take_rerun(turn, command, &recorded, rerun);
                }
                return true;
            }
            Err(Halt::Failed { state, message }) => {
                deferrals.have_failed = true;
                self.take_failure(turn, command, state, &message);
                return true;
            }
            Err(Halt::Impossible(why)) => why,
            Err(Halt::Needs(_)) => unreachable!("the table has been provided"),
        };
        deferrals.miss(turn, &why);
        if !is_alone && self.take_kept(turn, command) {
            deferrals.may_differ |= is_wanted && deferrals.are_awaited;
            return true;
        }
        self.spread.commands.hinder(turn.start(), turn.end(), &why);
        let step = turn.step(command, 0);
        if turn.may_fire() && deferrals.may_differ {
            let what = || "left deferred triggers that could have done something else".into();
            self.spread.user_code(NO_TABLE, step, &what);
        }
        // The replay does not even give today's rows.
        let kept = self.kept.of(turn.key()).filter(|_| is_wanted);
        let tables = kept.flat_map(|own| &own.rows).map(|row| row.table);
        for table in tables.collect::<BTreeSet<_>>() {
            let what = || "could see other rows than when an undo ran it again".into();
            self.spread.doubt(Kind::ByEffect, table, table, step, &what);
        }
        false
    }

    /// In the worlds where it `runs`. It keeps the identities of the `born` rows too.
    pub(super) fn rerun_in(
        &mut self,
        runs: Both<bool>,
        turn: &mut Turn,
        command: &Command,
        (recorded, born): (&Effect, &[Inserted]),
        deferrals: &Deferrals,
    ) -> Result<Rerun, Halt> {
        let records = turn.transaction.records(self.past, &turn.statements);
        let mut parts = records.iter().map(|own| own.part).chain([command.part]);
        let is_on = command.script.is_some() || parts.all(|part| self.world.transaction(part));
        let is_cut = runs[1]
            && records
                .iter()
                .any(|own| self.world.is_left_out(own.part, own.body().statement));
        let forced = turn.forced.clone();
        let hindrance = match is_on && !is_cut {
            true => deferrals.hindrance(turn),
            false => Some("is partly switched off".into()),
        };
        if let Some(why) = hindrance {
            return Err(Halt::Impossible(why));
        }
        let task = Task {
            command,
            start: turn.start(),
            records,
            recorded,
            born,
            runs,
            forced: &forced,
            deferred: &deferrals.events,
            timing: &deferrals.timing,
            is_end: turn.is_deferred,
            lists_overwrites: self.scope.lists_overwrites(),
            ignores_write_backs: self.world.ignores_write_backs(turn.start()),
        };
        loop {
            check_size(self.bytes() + self.rerunner.bytes());
            let tables = &mut self.tables;
            let mut differences = |id| tables.get_mut(&id).expect("provided").layer();
            let relation = match self.rerunner.rerun(&task, &mut differences) {
                Err(Halt::Needs(relation)) => relation,
                Ok(rerun)
                    if let Some(why) = &deferrals.unknown_timing
                        && self.may_defer(&rerun) =>
                {
                    let why = format!("follows a SET CONSTRAINTS in a command that {why}");
                    return Err(Halt::Impossible(why));
                }
                outcome => return outcome,
            };
            let is_callers = command.script.as_ref().is_some_and(|own| own.is_new());
            if is_callers && self.past.tables.iter().any(|own| own.relation == relation) {
                snapshot::require_reader(relation);
            }
            let provided = self.rerunner.provide(relation, task.start, self.bytes());
            if let Some(table) = provided.map_err(Halt::Impossible)? {
                self.follow(table, task.start);
                self.replay(turn);
            }
        }
    }

    fn may_defer(&self, rerun: &Rerun) -> bool {
        let tables = rerun.tables_met.iter().map(|own| self.past.tracked(*own));
        let leaves = tables.flat_map(|own| scan::leaves(&own, Lock::AccessShare));
        (leaves.flat_map(|(leaf, _)| leaf.triggers()))
            .any(|own| own.is_deferrable && is_users(&own))
    }

    /// The differences that the command can see in `tables`.
    fn sight(&self, turn: &Turn, is_narrow: bool, tables: impl Iterator<Item = TableId>) -> Sight {
        let digest = |id: TableId| {
            let table = self.tables.get(&id)?;
            let rows = turn.rows.keys().filter(|(own, _)| *own == id);
            let narrow = || {
                rows.fold(0_u64, |sum, (_, row)| {
                    sum.wrapping_add(table.digest_of(*row))
                })
            };
            Some(if is_narrow { narrow() } else { table.digest })
        };
        Sight {
            is_narrow,
            digests: tables.map(|id| (id, digest(id).unwrap_or(0))).collect(),
        }
    }

    /// Takes what an undo's re-run gave, if that saw the same.
    pub(super) fn take_kept(&mut self, turn: &mut Turn, command: &Command) -> bool {
        let sees_alike = |kept: &&KeptRerun| {
            kept.sight.as_ref().is_some_and(|then| {
                let tables = || then.digests.iter().map(|(table, _)| *table);
                turn.tables().all(|own| tables().any(|table| table == own))
                    && (!then.is_narrow || turn.reads.is_empty())
                    && self.sight(turn, then.is_narrow, tables()) == *then
            })
        };
        let alike = (self.kept).made_under(&self.world.choices, command.part, turn.key());
        let Some(kept) = alike.into_iter().find(sees_alike) else {
            return false;
        };
        if command.script.is_some() {
            let seen = kept.sight.iter().flat_map(|sight| &sight.digests);
            let tables = seen.map(|(table, _)| *table).collect();
            (self.spread.commands.reruns).push((turn.step(command, 0), tables));
        }
        self.apply_kept(turn, command, kept);
        true
    }

    pub(super) fn apply_kept(&mut self, turn: &mut Turn, command: &Command, kept: &KeptRerun) {
        let as_recorded = |key: &RowKey| {
            let recorded = self.tables[&key.0].recorded(key.1).cloned();
            (*key, Correction::to(recorded))
        };
        let mut corrections: Corrections = turn.rows.keys().map(as_recorded).collect();
        for row in kept
            .rows
            .iter()
            .filter(|row| self.tables.contains_key(&row.table))
        {
            let correction = Correction {
                is_born: row.is_born,
                ..Correction::to(row.version.clone())
            };
            corrections.insert((row.table, row.row), correction);
        }
        let overwrites = turn.take_overwrites();
        self.correct(turn, command, corrections);
        for (key, mut own) in overwrites {
            let table = &self.tables[&key.0];
            let cells = [table.version(key.1), table.recorded(key.1)];
            let [left, recorded] = cells.map(|row| row.map(|it| it.cell(own.column)));
            own.is_known = true;
            if left == recorded {
                turn.add_overwrite(key, own);
            }
        }
    }

    pub(super) fn take_rerun(
        &mut self,
        turn: &mut Turn,
        command: &Command,
        recorded: &Effect,
        rerun: Rerun,
    ) {
        let is_narrow = rerun.is_one_query && rerun.tables_met.len() == 1 && !turn.reads_any;
        let tables: BTreeSet<TableId> = turn.tables().chain(rerun.tables_met).collect();
        let sight = self.sight(turn, is_narrow, tables.iter().copied());
        if !rerun.is_one_query || command.script.is_some() {
            (self.spread.commands.reruns).push((turn.step(command, 0), tables));
        }
        for table in rerun.untracked_written {
            self.spread.commands.dropped_writes.insert(table.to_u32());
            (self.spread).untracked(Some(&Untracked::of_family(table)), turn.end());
        }
        let corrections = self.corrections(turn, recorded, rerun.effect);
        let rows = self.correct(turn, command, corrections);
        (rerun.overwrites.into_iter()).for_each(|(key, own)| turn.add_overwrite(key, own));
        self.compare_with_kept(turn, command, &rows);
        self.keep(turn, sight, rows);
    }

    /// No undo has told of what becomes of a row that this re-run leaves otherwise than theirs did.
    fn compare_with_kept(&mut self, turn: &Turn, command: &Command, rows: &[Outcome]) {
        let kept = (self.kept).made_under(&self.world.choices, command.part, turn.key());
        let latest = kept.into_iter().take(1).flat_map(|own| &own.rows);
        let known: BTreeMap<u64, _> = latest.map(|own| (own.row, &own.version)).collect();
        for own in rows
            .iter()
            .filter(|own| known.get(&own.row) != Some(&&own.version))
        {
            let table = self.tables.get_mut(&own.table);
            table
                .expect("a table that is followed")
                .foresee(own.row, false);
        }
    }

    /// For every row that either run wrote, or that the replay met.
    fn corrections(&mut self, turn: &Turn, recorded: &Effect, own: Effect) -> Corrections {
        // What really became of each row, and what it was before.
        let changed = (recorded.changed.iter())
            .map(|(key, change)| (*key, (change.new.as_ref(), Some(&change.old.image))));
        let inserted = (recorded.inserted.iter())
            .filter_map(|new| Some(((new.table, new.row?), (Some(&new.image), None))));
        let facts: BTreeMap<RowKey, _> = changed.chain(inserted).collect();
        let unwritten = |key: &RowKey| {
            let table = &self.tables[&key.0];
            let before = table
                .settled(key.1)
                .unwrap_or_else(|| match facts.get(key) {
                    Some((_, before)) => before.cloned(),
                    None => table.recorded(key.1).cloned(),
                });
            let correction = Correction {
                is_written: Some(false),
                ..Correction::to(before)
            };
            (*key, correction)
        };
        let mut all: Corrections = facts
            .keys()
            .chain(turn.rows.keys())
            .map(unwritten)
            .collect();
        for (key, change) in own.changed {
            let correction = Correction {
                live: Some(change.old),
                is_written: Some(true),
                ..Correction::to(change.new)
            };
            all.insert(key, correction);
        }
        for new in own.inserted {
            let key = (new.table, new.row.unwrap_or_else(|| self.new_row()));
            let correction = Correction {
                is_born: !facts.contains_key(&key),
                ..Correction::to(Some(new.image))
            };
            all.insert(key, correction);
        }
        all.retain(|key, own| {
            let is_as_recorded = facts
                .get(key)
                .is_some_and(|(after, _)| *after == own.version.as_ref());
            self.tables[&key.0].has(key.1) || !is_as_recorded
        });
        all
    }

    fn new_row(&mut self) -> u64 {
        self.births += 1;
        match self.scope {
            Scope::Undo => clock::next_row(),
            _ => PROVISIONAL + self.births,
        }
    }

    /// Overrules the replay. Returns the rows that differ before the command or after it.
    fn correct(&mut self, turn: &mut Turn, command: &Command, all: Corrections) -> Vec<Outcome> {
        let mut outcomes = Vec::new();
        for ((id, row), correction) in all {
            if self.is_kept(id, turn) {
                continue;
            }
            let table = self.tables.get_mut(&id).expect("a table that is followed");
            if !table.has(row) {
                table.join(row, turn.end(), correction.live, correction.is_born);
            }
            // A row that is itself switched off is not inserted by any command.
            let version = correction
                .version
                .filter(|_| self.world.insertion(row, true));
            let step = turn.step(command, row);
            let mut overruling = table.overrule(step, turn.end(), version);
            if table.writes_otherwise(step, turn.end(), correction.is_written) {
                overruling.push(Event::WroteOtherwise(step));
            }
            if table.settled(row).is_some() || table.version(row) != table.recorded(row) {
                outcomes.push(Outcome {
                    table: id,
                    row,
                    version: table.version(row).cloned(),
                    is_born: correction.is_born,
                });
            }
            self.taint.add_events(id, &overruling);
            let events = turn.rows.entry((id, row)).or_default();
            events.retain(|event| {
                matches!(
                    event,
                    Event::Doubt(
                        _,
                        CaveatCause::Gap | CaveatCause::Detached | CaveatCause::Excluded(_)
                    )
                )
            });
            events.append(&mut overruling);
        }
        outcomes
    }

    fn keep(&mut self, turn: &Turn, sight: Sight, mut rows: Vec<Outcome>) {
        if matches!(self.scope, Scope::Undo) {
            // A version may carry a value from before its column was excluded.
            for row in &mut rows {
                let excluded = &self.tables[&row.table].timeline.tracked.table.excluded;
                if let Some(version) = row.version.as_mut().filter(|_| !excluded.is_empty()) {
                    *version = version.without(excluded);
                }
            }
            self.to_keep.push(KeptRerun {
                command: turn.key(),
                sight: Some(sight),
                rows,
            });
        }
    }

    /// The command keeps its recorded change, as the replay has it.
    fn take_failure(&mut self, turn: &mut Turn, command: &Command, state: State, message: &str) {
        let is_forbidden = |own: &Event| matches!(own, Event::Doubt(_, CaveatCause::Forbidden(_)));
        if !turn.rows.values().flatten().any(is_forbidden) {
            let headers = turn.transaction.headers.iter();
            let tables: Vec<TableId> = headers.flat_map(|header| header.tables.clone()).collect();
            let first = turn
                .transaction
                .records(self.past, &turn.statements)
                .first();
            let own = first.map_or(NO_TABLE, |record| record.table);
            (self.spread).failure(
                Kind::of_error(state),
                own,
                &tables,
                turn.step(command, 0),
                message,
            );
        }
        turn.drop_calls_for_rerun();
        let outcome = |(table, row): &RowKey| Outcome {
            table: *table,
            row: *row,
            version: self.tables[table].version(*row).cloned(),
            is_born: false,
        };
        let rows = turn.rows.keys().map(outcome).collect();
        let followed = self.tables.keys().copied();
        self.keep(turn, self.sight(turn, false, followed), rows);
    }
}
