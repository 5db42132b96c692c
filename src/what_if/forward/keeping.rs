//! Commands that run again, and write a table which the world keeps as it really was.

use super::Forward;
use super::turn::{Deferrals, Turn};
use crate::history::TableId;
use crate::history::choices::Script;
use crate::past::command::Command;
use crate::replay::rerun::Rerun;
use crate::replay::rerun::effect::Effect;
use crate::replay::rerun::run::Halt;
use crate::what_if::{script, spread};
use rustc_hash::FxHashSet;
use std::collections::BTreeSet;

impl Forward<'_, '_> {
    pub(super) fn is_kept(&self, table: TableId, turn: &Turn) -> bool {
        (self.world.choices.kept_until(table)).is_some_and(|until| turn.start() < until)
    }

    /// The kept tables that a run left otherwise than they really were, while other code ran.
    fn astray(&self, turn: &Turn, recorded: &Effect, rerun: &Rerun) -> BTreeSet<TableId> {
        let written = recorded.tables().chain(rerun.effect.tables());
        let mut tables: BTreeSet<TableId> = written.filter(|_| !rerun.is_one_query).collect();
        tables.retain(|id| self.is_kept(*id, turn) && !rerun.effect.equals_in(recorded, *id));
        tables
    }

    /// Runs a command again. If it writes other values to a kept table, it runs once more with the
    /// real ones in their place, so that its triggers and its own later steps see those.
    pub(super) fn rerun(
        &mut self,
        turn: &mut Turn,
        command: &Command,
        recorded: &Effect,
        deferrals: &Deferrals,
    ) -> Result<Rerun, Halt> {
        let born = self.kept.born(self.past, turn.key());
        let mut rerun = self.rerun_in([true; 2], turn, command, (recorded, &born), deferrals)?;
        let mut astray = self.astray(turn, recorded, &rerun);
        turn.forced = (astray.iter().copied())
            .filter(|table| self.writes_rows_once(turn, *table))
            .collect();
        if !turn.forced.is_empty() {
            rerun = self.rerun_in([true; 2], turn, command, (recorded, &born), deferrals)?;
            astray = self.astray(turn, recorded, &rerun);
        }
        for table in astray {
            if spread::has_reaction(table) || self.kept_reads.contains(&(turn.end(), table)) {
                self.doubt_what_followed(turn, command, table);
            }
        }
        Ok(rerun)
    }

    /// A script's writes to a kept table are dropped, but its triggers and later statements saw them.
    pub(super) fn doubt_dropped_writes(
        &mut self,
        turn: &Turn,
        command: &Command,
        script: &Script,
        rerun: &Rerun,
    ) {
        let ran_code = rerun.queries > script.sql.len();
        for table in rerun.effect.tables().collect::<BTreeSet<_>>() {
            let is_seen =
                || script::may_see_own_write(script, self.past.tracked(table).relation, ran_code);
            if self.is_kept(table, turn) && (spread::has_reaction(table) || is_seen()) {
                self.doubt_what_followed(turn, command, table);
            }
        }
    }

    fn doubt_what_followed(&mut self, turn: &Turn, command: &Command, table: TableId) {
        let name = self.past.table_name(table);
        self.spread.user_code(table, turn.step(command, 0), &|| {
            format!(
                "would have written other rows of the kept table {name}, \
                 and ran code that depends on those"
            )
        });
    }

    /// Only a row's last version can be put in place of a write.
    fn writes_rows_once(&self, turn: &Turn, table: TableId) -> bool {
        let records = turn.transaction.records(self.past, &turn.statements).iter();
        let mut changes =
            (records.filter(|own| own.table == table)).flat_map(|own| self.past.changes(own));
        let mut rows = FxHashSet::default();
        changes.all(|change| rows.insert(change.row))
    }
}
