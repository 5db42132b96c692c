//! A what-if over all the tables that a question needs.

use super::affected_rows::AffectedRows;
use super::caveat::{Caveat, Caveats, Kind};
use super::flows::Flows;
use super::hypothesis::Hypothesis;
use super::outcome::{Outcome, Scope};
use super::spread::{self, Spread};
use super::{constraints, row_wise};
use crate::history::{Header, Order, TableId};
use crate::past::snapshot::HistorySnapshot;
use crate::past::verify;
use crate::pg::Oid;
use crate::replay::timeline::Timeline;
use crate::table::progress::Progress;
use std::collections::BTreeSet;

pub struct WhatIf {
    pub outcomes: Vec<Outcome>,
    pub caveats: Vec<Caveat>,
    /// The tables that the hypothesis reaches, but the caller may not read. They have no outcome.
    pub hidden: Vec<Oid>,
}

/// The tracked tables that the hypothesis reaches.
pub fn tables(past: &HistorySnapshot, hypothesis: &Hypothesis) -> BTreeSet<TableId> {
    AffectedRows::new(past, hypothesis).tables(past, hypothesis)
}

impl WhatIf {
    pub fn run(
        past: &HistorySnapshot,
        hypothesis: &Hypothesis,
        scope: Scope,
        progress: &mut Progress,
    ) -> Self {
        let affected = AffectedRows::new(past, hypothesis);
        let mut tables = affected.tables(past, hypothesis);
        let mut flows = Flows::new(past, affected.from);
        if let Scope::Table(tracked) = scope
            && !flows.are_diffuse()
            && tables.iter().any(|table| *table != tracked.table.id)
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
        let (readable, hidden): (BTreeSet<TableId>, BTreeSet<TableId>) =
            tables.iter().partition(|table| past.may_read(**table));
        let mut spread = Spread::new(past);
        for table in &hidden {
            spread.assume_uncertain(*table, Order::start_of(affected.from));
        }
        let examine = |(table, rows)| {
            let timeline = Timeline::new(past, past.tracked(table), affected.from);
            row_wise::examine(&timeline, hypothesis, rows, scope, &mut spread, progress)
        };
        let outcomes: Vec<Outcome> = affected
            .rows(past, hypothesis, &readable)
            .into_iter()
            .map(examine)
            .collect();
        let mut world = hypothesis.annotations(past);
        for (header, _) in affected.transactions(past).filter(|(_, flips)| *flips) {
            flows.add_flipped(&header, !world.transaction(header.part), &mut spread);
            note_missing_history(&header, &mut spread);
        }
        flows.follow(&mut spread, &mut world);
        let mut caveats = spread.caveats;
        note_idle_triggers(&outcomes, &mut caveats);
        match scope {
            Scope::Table(tracked) => constraints::check(
                past,
                hypothesis,
                &outcomes,
                Some(tracked.relation),
                &mut caveats,
            ),
            Scope::Everything => {
                constraints::check(past, hypothesis, &outcomes, None, &mut caveats)
            }
            Scope::Verdicts => {}
        }
        let hidden = hidden
            .into_iter()
            .filter_map(|table| past.table(table))
            .map(|table| table.relation)
            .collect();
        Self {
            outcomes,
            caveats: caveats.all,
            hidden,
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
        } else {
            "it also wrote a table whose history prov_untrack has removed"
        };
        let name = Some(header.variable().name());
        (spread.caveats).add(Caveat::new(Kind::Incomplete, relation, name, detail.into()));
        spread.assume_uncertain(*table, Order::start_of(header.position));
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
