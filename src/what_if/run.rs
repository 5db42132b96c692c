//! A what-if over all the tables that a question needs.

use super::affected_rows::AffectedRows;
use super::caveat::{Caveat, Caveats, Kind};
use super::flows::Flows;
use super::forward::{Forward, Kept};
use super::hypothesis::Hypothesis;
use super::outcome::{Outcome, Scope};
use super::spread::{self, Spread};
use super::{constraints, excluded, row_wise};
use crate::history::reruns::KeptRerun;
use crate::history::{Header, Image, Order, Part, Table, TableId};
use crate::past::partitions::Moves;
use crate::past::snapshot::HistorySnapshot;
use crate::past::verify;
use crate::pg::Oid;
use crate::replay::overwrite::Overwrite;
use crate::replay::supply::Supply;
use crate::replay::timeline::Timeline;
use crate::table::progress::Progress;
use std::collections::BTreeSet;

pub struct WhatIf {
    pub outcomes: Vec<Outcome>,
    pub caveats: Vec<Caveat>,
    /// The transactions that would have failed. A key that the final state breaks hides its own,
    /// unless the scope is these.
    pub failed: Vec<Part>,
    /// The position of the first thing that the hypothesis names.
    pub since: i64,
    /// The tables that the hypothesis reaches, but the caller may not read. They have no outcome.
    pub hidden: Vec<Oid>,
    /// For an undo, what the re-runs gave.
    pub reruns: Vec<KeptRerun>,
    /// The untracked tables that re-runs wrote.
    pub dropped_writes: Vec<Oid>,
    /// Whether the hypothesis names something that has been undone already.
    repeats_undo: bool,
}

/// What every pass over history starts from.
struct Question<'a> {
    past: &'a HistorySnapshot,
    hypothesis: &'a Hypothesis,
    scope: Scope<'a>,
    affected: AffectedRows,
    kept: Kept,
    readable: BTreeSet<TableId>,
    hidden: BTreeSet<TableId>,
}

struct Pass<'a> {
    spread: Spread<'a>,
    outcomes: Vec<Outcome>,
    reruns: Vec<KeptRerun>,
}

/// The tracked tables that the hypothesis reaches without a re-run.
pub fn tables(past: &HistorySnapshot, hypothesis: &Hypothesis) -> BTreeSet<TableId> {
    AffectedRows::new(past, hypothesis).tables(past, hypothesis)
}

impl<'a> Question<'a> {
    fn new(past: &'a HistorySnapshot, hypothesis: &'a Hypothesis, scope: Scope<'a>) -> Self {
        let affected = AffectedRows::new(past, hypothesis);
        let mut tables = affected.tables(past, hypothesis);
        if let Scope::Table(tracked) = scope
            && tables.iter().any(|table| *table != tracked.table.id)
            && !Flows::new(past, affected.from).are_diffuse()
        {
            let linked = past
                .snapshot()
                .run(|| constraints::linked_tables(tracked.relation));
            let is_linked = |id: TableId| {
                past.table(id)
                    .is_some_and(|table| linked.contains(&table.relation))
            };
            tables.retain(|id| {
                *id == tracked.table.id
                    || is_linked(*id)
                    || spread::can_spread(past, *id, affected.from)
            });
        }
        let (readable, hidden) = tables.iter().partition(|table| past.may_read(**table));
        Self {
            past,
            hypothesis,
            scope,
            kept: Kept::new(past, affected.from),
            affected,
            readable,
            hidden,
        }
    }

    /// The `concerned` tables go forward together, and the others row by row. Without any, the pass
    /// only finds out which those are.
    fn pass(&'a self, concerned: Option<&BTreeSet<TableId>>, progress: &mut Progress) -> Pass<'a> {
        let (past, hypothesis, affected) = (self.past, self.hypothesis, &self.affected);
        let mut flows = Flows::new(past, affected.from);
        let mut spread = Spread::new(past, concerned.is_none(), affected.choices());
        for table in &self.hidden {
            spread.assume_uncertain(*table, Order::start_of(affected.from));
        }
        let (mut outcomes, reruns) = concerned.map_or_else(Default::default, |tables| {
            let question = (hypothesis, affected, self.scope);
            Forward::new(question, &mut spread, &mut flows, &self.kept).run(tables, progress)
        });
        let rest = &self.readable - &spread.commands.followed;
        for (table, rows) in affected.rows(past, hypothesis, &rest) {
            let timeline =
                Timeline::new(past, past.tracked(table), affected.from).under(affected.choices());
            let (scope, spread) = (self.scope, &mut spread);
            outcomes.push(row_wise::examine(
                &timeline, hypothesis, rows, scope, spread, progress,
            ));
        }
        outcomes.sort_by_key(|outcome| outcome.tracked.table.id);
        let mut world = hypothesis.annotations(past);
        for (header, _) in affected.transactions(past).filter(|(_, flips)| *flips) {
            let is_off = !world.statement(header.part, u32::MAX);
            flows.add_flipped(&header, is_off, &mut spread);
            note_missing_history(&header, &mut spread);
        }
        note_schema_changes(&outcomes, affected.from, &mut spread);
        flows.follow(&mut spread, &mut world);
        Pass {
            spread,
            outcomes,
            reruns,
        }
    }
}

impl WhatIf {
    pub fn run(
        past: &HistorySnapshot,
        hypothesis: &Hypothesis,
        scope: Scope,
        progress: &mut Progress,
    ) -> Self {
        if matches!(scope, Scope::Undo) {
            Supply::of(past).make_real();
        }
        let question = Question::new(past, hypothesis, scope);
        let mut pass = question.pass(None, progress);
        let mut concerned = &pass.spread.commands.wanted | &question.kept.tables;
        let agenda = question.affected.agenda(past);
        let parts = agenda
            .iter()
            .flat_map(|(order, _)| past.reader.headers_at(order.position));
        concerned.extend(
            parts
                .flat_map(|own| own.tables)
                .filter(|own| past.may_read(*own)),
        );
        if !concerned.is_empty() || !agenda.is_empty() {
            drop(pass);
            pass = question.pass(Some(&concerned), progress);
        }
        past.close_sandbox();
        let Pass {
            spread,
            mut outcomes,
            reruns,
        } = pass;
        let mut caveats = spread.caveats;
        (outcomes.iter_mut())
            .for_each(|outcome| excluded::fill(past, outcome, scope, &mut caveats));
        note_idle_triggers(&outcomes, &mut caveats);
        match scope {
            Scope::Table(tracked) => constraints::check(
                past,
                hypothesis,
                &outcomes,
                Some(tracked.relation),
                &mut caveats,
            ),
            Scope::Everything | Scope::Survey | Scope::Undo => {
                constraints::check(past, hypothesis, &outcomes, None, &mut caveats)
            }
            Scope::Failures => {
                constraints::find_failures(past, hypothesis, &outcomes, &mut caveats)
            }
            Scope::Verdicts => {}
        }
        (spread.failures.into_iter()).for_each(|failure| caveats.add_if_new(failure));
        let hidden = question
            .hidden
            .iter()
            .filter_map(|table| past.table(*table));
        Self {
            outcomes,
            caveats: caveats.all,
            failed: caveats.failed.into_iter().collect(),
            since: question.affected.since,
            repeats_undo: question.affected.repeats_undo,
            hidden: hidden.map(|table| table.relation).collect(),
            reruns,
            dropped_writes: (spread.commands.dropped_writes.into_iter().map(Oid::from)).collect(),
        }
    }

    /// Shows `visit` each overwrite, with its row as that ends in the hypothetical world. Those that
    /// an undo has told of are left out, unless the question is about that undo's subject.
    pub fn each_overwrite(&self, mut visit: impl FnMut(&Outcome, &Image, Overwrite)) {
        for outcome in &self.outcomes {
            outcome.overwrites.each(|row, own| {
                if self.repeats_undo || !own.is_known {
                    visit(outcome, row, own);
                }
            });
        }
    }

    pub fn outcome(&self, table: TableId) -> Option<&Outcome> {
        self.outcomes
            .iter()
            .find(|outcome| outcome.tracked.table.id == table)
    }
}

/// For a transaction that is on in one world and off in the other.
fn note_missing_history(header: &Header, spread: &mut Spread) {
    let past = spread.past;
    let is_gone = |table: &&TableId| !past.keeps(**table, header.position);
    for table in header.tables.iter().filter(is_gone) {
        let relation = past.table(*table).map(|table| table.relation);
        let detail = if relation.is_some() {
            "what it did to this table has been forgotten"
        } else if (Table::left_out().iter()).any(|it| it.id == *table && it.was_dropped()) {
            continue;
        } else {
            "it also wrote a table whose history prov_untrack has removed"
        };
        let name = Some(header.variable().name());
        (spread.caveats).add(Caveat::new(Kind::Incomplete, relation, name, detail.into()));
        spread.assume_uncertain(*table, Order::start_of(header.position));
    }
}

fn note_schema_changes(outcomes: &[Outcome], from: i64, spread: &mut Spread) {
    for outcome in outcomes {
        let (table, relation) = (outcome.tracked.table.id, outcome.tracked.relation);
        for (kind, detail) in &outcome.unconverted {
            (spread.caveats).add(Caveat::new(*kind, Some(relation), None, detail.clone()));
        }
        if Moves::new(&spread.past.reader, &outcome.tracked, from).are_vague() {
            let detail = "a partition came or went with rows, and its bound cannot be evaluated";
            spread.incomplete(Some(table), Order::start_of(from), detail);
        }
    }
}

fn note_idle_triggers(outcomes: &[Outcome], caveats: &mut Caveats) {
    for tracked in outcomes.iter().map(|outcome| &outcome.tracked) {
        for problem in verify::trigger_problems(tracked) {
            caveats.add(Caveat::new(
                Kind::Incomplete,
                Some(tracked.relation),
                None,
                problem,
            ));
        }
    }
}
