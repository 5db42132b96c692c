//! The tables that re-runs concern go through history together, a command at a time.
//!
//! Each command is first replayed row by row, which moves the recorded rows on and shows whether it
//! could see a difference. If so it is run again, and that overrules the replay.

mod followed;
mod instead;
mod keeping;
mod kept;
mod migrated;
mod turn;
mod verdict;

use super::affected_rows::AffectedRows;
use super::diff_builder::input_is_off;
use super::flows::Flows;
use super::hypothesis::Hypothesis;
use super::outcome::{Outcome, Scope};
use super::row_wise::fares_alike;
use super::spread::Spread;
use super::taint::Taint;
use crate::history::context::CommandKind;
use crate::history::flow::Source;
use crate::history::reruns::KeptRerun;
use crate::history::undos::Subject;
use crate::history::{BEGINNING, Order, TableId, key};
use crate::past::command::Command;
use crate::past::snapshot::HistorySnapshot;
use crate::replay::annotations::Annotations;
use crate::replay::choices::InForce;
use crate::replay::rerun::Rerunner;
use crate::replay::rerun::run::check_size;
use crate::replay::rerun::transaction::Transaction;
use crate::replay::timeline::Timeline;
use crate::table::progress::Progress;
use crate::table::scan;
use followed::Followed;
pub use kept::Kept;
use std::collections::{BTreeMap, BTreeSet};
use turn::{Deferrals, Turn};

/// The number of the turn for deferred triggers that left no trace.
const END: u32 = u32::MAX - 1;

pub struct Forward<'a, 's> {
    past: &'a HistorySnapshot,
    hypothesis: &'a Hypothesis,
    affected: &'a AffectedRows,
    scope: Scope<'a>,
    world: Annotations<'a, upprov_algebra::Booleans>,
    spread: &'s mut Spread<'a>,
    flows: &'s mut Flows<'a>,
    kept: &'s Kept,
    tables: BTreeMap<TableId, Followed<'a>>,
    /// The reads of those tables that lie ahead: under a command's last number, its first and what it read.
    reads: BTreeMap<(Order, TableId), Vec<(u32, Source)>>,
    /// The reads of kept tables, under their commands' last numbers.
    kept_reads: BTreeSet<(Order, TableId)>,
    /// The places ahead at which statements are left out, the next one last.
    agenda: Vec<(Order, Option<InForce>)>,
    /// Unlike the spread's, it also counts the rows that fare as in today's world.
    taint: Taint,
    rerunner: Rerunner<'a>,
    /// How many rows are new in this world.
    births: u64,
    to_keep: Vec<KeptRerun>,
}

impl<'a, 's> Forward<'a, 's> {
    pub fn new(
        (hypothesis, affected, scope): (&'a Hypothesis, &'a AffectedRows, Scope<'a>),
        spread: &'s mut Spread<'a>,
        flows: &'s mut Flows<'a>,
        kept: &'s Kept,
    ) -> Self {
        let past = spread.past;
        Self {
            past,
            hypothesis,
            affected,
            scope,
            world: hypothesis.annotations(past),
            spread,
            flows,
            kept,
            tables: BTreeMap::new(),
            reads: BTreeMap::new(),
            kept_reads: BTreeSet::new(),
            agenda: affected.agenda(past),
            taint: Taint::default(),
            rerunner: Rerunner::new(past),
            births: 0,
            to_keep: Vec::new(),
        }
    }

    /// Starts from `tables`, and takes up any other that a re-run meets. For an undo, also returns
    /// what the re-runs gave.
    pub fn run(
        mut self,
        tables: &BTreeSet<TableId>,
        progress: &mut Progress,
    ) -> (Vec<Outcome>, Vec<KeptRerun>) {
        for table in tables {
            self.follow(*table, Order::start_of(BEGINNING));
        }
        progress.begin("later transactions replayed".into(), None);
        while let Some(next) = (self.next_order().into_iter())
            .chain(self.agenda.last().map(|own| own.0))
            .min()
        {
            self.take_transaction(&Transaction::at(self.past, next.position));
            progress.advance();
        }
        let written = self.affected.tables(self.past, self.hypothesis);
        let outcomes =
            (self.tables.into_iter()).filter_map(|(id, own)| own.finish(written.contains(&id)));
        (outcomes.collect(), self.to_keep)
    }

    fn bytes(&self) -> usize {
        self.tables.values().map(Followed::bytes).sum()
    }

    fn next_order(&self) -> Option<Order> {
        let read = self.reads.first_key_value().map(|((order, _), _)| *order);
        let steps = self.tables.values().filter_map(Followed::next_order);
        steps.chain(read).min()
    }

    /// Takes up a table, and brings its rows to just before `point`. No re-run was wanted for it so far.
    fn follow(&mut self, id: TableId, point: Order) {
        let (past, from) = (self.past, self.affected.from);
        if !self.spread.commands.followed.insert(id) {
            return;
        }
        let timeline = Timeline::new(past, past.tracked(id), from).under(&self.world.choices);
        let mut table = Followed::new(timeline, self.scope);
        let is_kept = self.world.choices.kept_until(id).is_some();
        self.start_rows(&mut table);
        while let Some(order) = table.next_order().filter(|next| *next < point)
            && let Some((row, events)) = table.step(&mut self.world)
        {
            self.taint.add_events(id, &events);
            table.settle(row, order, events, self.spread);
        }
        for note in past.reader.with_key(key::of_reads(id), from) {
            let (body, flow) = (note.body(), self.flows.flow_of(&note, id));
            self.kept_reads
                .extend(is_kept.then_some((note.order(), id)));
            if note.order() < point || flow.is_inherited {
                self.spread.commands.unsettled.insert((id, note.order()));
            } else if self.world.statement(body.part, body.statement) {
                let read = (body.first.unwrap_or(body.statement), flow.source.clone());
                self.reads.entry((note.order(), id)).or_default().push(read);
            }
        }
        self.tables.insert(id, table);
    }

    fn start_rows(&mut self, table: &mut Followed) {
        let (past, id) = (self.past, table.timeline.tracked.table.id);
        let mut all = self.affected.rows(past, self.hypothesis, &[id].into());
        let rows = all.remove(&id).expect("the table that was asked for");
        let no_hypothesis = Hypothesis::default();
        let (mut today, mut untouched) = (no_hypothesis.annotations(past), Vec::new());
        let (held, start) = (
            self.bytes() + self.rerunner.bytes(),
            Order::start_of(BEGINNING),
        );
        for row in rows.all {
            let changes = table.timeline.history(row);
            if changes.is_empty() {
                untouched.extend((!self.world.of(Subject::Row(row))).then_some(row));
                continue;
            }
            let is_foreseen = rows.incidental.binary_search(&row).is_ok()
                && fares_alike(
                    &table.timeline,
                    (&mut self.world, &mut today),
                    (row, &changes),
                    rows.last_flip,
                );
            let is_as_today = is_foreseen && !self.kept.concerns(row);
            let events =
                Vec::from_iter(table.start(&mut self.world, (row, changes), None, is_as_today));
            table.foresee(row, is_foreseen);
            self.taint.add_events(id, &events);
            table.settle(row, start, events, self.spread);
            check_size(held + table.bytes());
        }
        if !untouched.is_empty() {
            scan::each_of(
                &past.tracked(id),
                &past.reader,
                &untouched,
                |row, actual| {
                    let events = vec![input_is_off(row, &actual.image)];
                    table.start(&mut self.world, (row, Vec::new()), Some(actual), false);
                    self.taint.add_events(id, &events);
                    table.settle(row, start, events, self.spread);
                },
            );
        }
    }

    fn take_transaction(&mut self, transaction: &Transaction) {
        let is_triggers = |own: &Command| own.definition.kind == CommandKind::Triggers;
        let has_any = transaction
            .commands
            .iter()
            .any(|own| !self.is_left_out(own));
        let any = |test| has_any && transaction.commands.iter().any(test);
        let mut deferrals = Deferrals::new(any(Command::fired_deferred as fn(&_) -> _));
        let is_end_kept = self.kept.of(transaction.order(END)).next().is_some();
        deferrals.are_awaited = is_end_kept || any(Command::sets_constraints);
        let takes_all = deferrals.are_recorded || deferrals.are_awaited;
        let (mut ahead, mut last) = (transaction.commands.iter().peekable(), None);
        let mut script = None;
        loop {
            let next = self
                .next_order()
                .filter(|own| own.position == transaction.position);
            let next = next.map(|order| order.statement);
            let start = ahead
                .peek()
                .filter(|_| takes_all)
                .map(|own| *own.statements.start());
            if let Some(due) =
                self.due_script(transaction.position, next.into_iter().chain(start).min())
            {
                let queued = deferrals.events[1].len();
                let own = self.take_script(transaction, &due, &mut deferrals);
                if deferrals.events[1].len() > queued || script.is_none() && last.is_none() {
                    script = Some(own);
                }
                continue;
            }
            let is_due = |own: &&Command| next.is_none_or(|next| *own.statements.start() <= next);
            let command = match takes_all {
                true => ahead.next_if(is_due),
                false => next.and_then(|next| transaction.command_of(next)),
            };
            if command.is_none() && next.is_none() {
                break;
            }
            let mut turn = Turn::new(transaction, command, next.unwrap_or_default());
            turn.is_deferred = command.is_some_and(is_triggers);
            self.take_turn(turn, &mut deferrals);
            last = command.filter(|own| !self.is_left_out(own)).or(last);
        }
        let last = script.as_ref().or(last);
        // Triggers that left no trace when they ran, or that are queued only in this world.
        if deferrals.may_differ && last.is_some() {
            let turn = Turn {
                statements: END..=END,
                is_deferred: true,
                ..Turn::new(transaction, last, 0)
            };
            self.take_turn(turn, &mut deferrals);
        }
    }

    fn take_turn(&mut self, mut turn: Turn, deferrals: &mut Deferrals) {
        self.replay(&mut turn);
        let is_left_out = |own: &&Command| own.script.is_none() && self.is_left_out(own);
        if let Some(command) = turn.command.filter(is_left_out) {
            self.leave_out(&mut turn, command, deferrals);
            return self.end_turn(turn);
        }
        let is_wanted = turn.sees_difference() || turn.may_fire() && deferrals.may_differ;
        let is_queueing = (deferrals.are_recorded || turn.sets_constraints()) && !turn.is_deferred;
        let is_on = |own: &&Command| is_wanted || self.world.transaction(own.part);
        let command = turn.command.filter(is_on);
        if command.is_none() && turn.command.is_some() {
            deferrals.miss(&turn, "is partly switched off");
        }
        let is_settled = match command.filter(|_| is_wanted || is_queueing) {
            Some(_) if turn.may_fire() && deferrals.have_failed => {
                turn.drop_calls_for_rerun();
                true
            }
            Some(command) => self.decide(&mut turn, command, deferrals, is_wanted),
            None => false,
        };
        if turn.is_deferred {
            *deferrals = Deferrals::new(deferrals.are_recorded);
        }
        if !is_settled {
            self.spread.commands.unsettled.extend(&turn.reads);
        }
        self.end_turn(turn);
    }

    fn end_turn(&mut self, turn: Turn) {
        let end = turn.end();
        for ((id, row), events) in turn.rows {
            let table = self.tables.get_mut(&id).expect("a table that is followed");
            table.settle(row, end, events, self.spread);
        }
    }

    /// Takes every row through the turn's statements, and looks at its reads. It can be called again
    /// for tables that have been taken up meanwhile.
    fn replay(&mut self, turn: &mut Turn) {
        let end = turn.end();
        for (id, table) in &mut self.tables {
            while table.next_order().is_some_and(|next| next <= end)
                && let Some((row, mut events)) = table.step(&mut self.world)
            {
                self.taint.add_events(*id, &events);
                turn.rows.entry((*id, row)).or_default().append(&mut events);
            }
        }
        while let Some(entry) = self.reads.first_entry().filter(|own| own.key().0 <= end) {
            let ((order, id), reads) = entry.remove_entry();
            turn.reads_any = true;
            let is_moving = turn.rows.range((id, 0)..=(id, u64::MAX)).next().is_some();
            let could_see = |(first, source): &(u32, Source)| {
                let start = turn.transaction.order(*first);
                self.taint.since(source).is_some_and(|since| since < order)
                    && (is_moving || self.tables[&id].has_differed_since(start))
            };
            if reads.iter().any(could_see) {
                turn.reads.push((id, order));
            }
        }
    }
}
