//! A what-if over all the tables that a question needs.

use super::caveat::{Caveat, Caveats, Kind};
use super::flows::Flows;
use super::influence::{self, Influence};
use super::outcome::Outcome;
use super::reach::Reach;
use super::{constraints, findings};

use crate::engine::archive::Archive;
use crate::engine::hypothesis::Hypothesis;
use crate::engine::progress::Progress;
use crate::engine::replay::timeline::Timeline;

use crate::engine::verify;
use crate::journal::{Header, Layout, Order, TableId};
use crate::pg::Oid;
use std::collections::BTreeSet;

#[derive(Clone, Copy)]
pub enum Scope<'a> {
    Table(&'a Layout),
    Everything,
    /// Every table, but only which rows differ: no values are kept, and no constraints tested.
    Verdicts,
}

pub struct Study {
    pub outcomes: Vec<Outcome>,
    pub caveats: Vec<Caveat>,
    /// The tables that the hypothesis reaches, but the caller may not read. They have no outcome.
    pub hidden: Vec<Oid>,
}

/// The tracked tables that the hypothesis reaches.
pub fn tables(archive: &Archive, hypothesis: &Hypothesis) -> BTreeSet<TableId> {
    Reach::new(archive, hypothesis).tables(archive, hypothesis)
}

impl Study {
    pub fn run(
        archive: &Archive,
        hypothesis: &Hypothesis,
        scope: Scope,
        progress: &mut Progress,
    ) -> Self {
        let reach = Reach::new(archive, hypothesis);
        let mut tables = reach.tables(archive, hypothesis);
        let mut flows = Flows::new(archive, reach.from);
        if let Scope::Table(layout) = scope
            && !flows.are_diffuse()
            && tables.iter().any(|table| *table != layout.table.id)
        {
            let linked = archive
                .snapshot()
                .run(|| constraints::linked_tables(layout.relation));
            let is_linked = |id: TableId| {
                archive
                    .table(id)
                    .is_some_and(|table| linked.contains(&table.relation))
            };
            tables.retain(|id| {
                *id == layout.table.id
                    || is_linked(*id)
                    || influence::can_spread(archive, *id, reach.from)
            });
        }
        let (readable, hidden): (BTreeSet<TableId>, BTreeSet<TableId>) =
            tables.iter().partition(|table| archive.may_read(**table));
        let mut influence = Influence::new(archive);
        for table in &hidden {
            influence.assume_uncertain(*table, Order::start_of(reach.from));
        }
        let examine = |(table, rows)| {
            let timeline = Timeline::new(archive, archive.layout(table), reach.from);
            findings::examine(&timeline, hypothesis, rows, scope, &mut influence, progress)
        };
        let outcomes: Vec<Outcome> = reach
            .rows(archive, hypothesis, &readable)
            .into_iter()
            .map(examine)
            .collect();
        let mut world = hypothesis.annotations(archive);
        for (header, _) in reach.transactions(archive).filter(|(_, flips)| *flips) {
            flows.add_flipped(&header, !world.transaction(header.part), &mut influence);
            note_missing_history(&header, &mut influence);
        }
        flows.follow(&mut influence, &mut world);
        let mut caveats = influence.caveats;
        note_idle_triggers(&outcomes, &mut caveats);
        match scope {
            Scope::Table(layout) => {
                constraints::check(archive, &outcomes, Some(layout.relation), &mut caveats)
            }
            Scope::Everything => constraints::check(archive, &outcomes, None, &mut caveats),
            Scope::Verdicts => {}
        }
        let hidden = hidden
            .into_iter()
            .filter_map(|table| archive.table(table))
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
            .find(|outcome| outcome.layout.table.id == table)
    }
}

/// For a transaction that is on in one world and off in the other.
fn note_missing_history(header: &Header, influence: &mut Influence) {
    let archive = influence.archive;
    let is_gone = |table: &&TableId| !archive.keeps(**table, header.position);
    for table in header.tables.iter().filter(is_gone) {
        let relation = archive.table(*table).map(|table| table.relation);
        let detail = if relation.is_some() {
            "what it did to this table has been forgotten"
        } else {
            "it also wrote a table whose history prov_untrack has removed"
        };
        let name = Some(header.variable().name());
        (influence.caveats).add(Caveat::new(Kind::Incomplete, relation, name, detail.into()));
        influence.assume_uncertain(*table, Order::start_of(header.position));
    }
}

fn note_idle_triggers(outcomes: &[Outcome], caveats: &mut Caveats) {
    for layout in outcomes.iter().map(|outcome| &outcome.layout) {
        for problem in verify::idle_triggers(layout) {
            caveats.add(Caveat::new(
                Kind::Incomplete,
                Some(layout.relation),
                None,
                problem,
            ));
        }
    }
}
