//! Whether anchored versions exist under a Boolean valuation.

use super::caveat::{self, Caveat};
use super::hypothesis::{self, Hypothesis};
use super::outcome::{Scope, Verdict, Verdicts};
use super::run::WhatIf;
use super::valuation::Valuation;
use crate::history::clock;
use crate::past::snapshot::{self, HistorySnapshot};
use crate::pg::{Error, Oid, Snapshot, State};
use crate::replay::anchors;
use crate::table::progress::Progress;
use std::ops::Range;
use upprov_algebra::{Anchor, Booleans, VarRef, prov_value};

/// After this many look-ups of a row's table, a pending warning is raised whichever it concerns.
const LOOK_UPS_BEFORE_WARNING: u32 = 1000;

struct TrackedTable {
    relation: Oid,
    /// The rows that it started with, whose table is known without a look-up.
    first_rows: Range<u64>,
    is_readable: bool,
}

/// Answers for any number of anchors under one Boolean valuation, from a single what-if.
///
/// It holds nothing of the server's, so it can last from one call to the next.
pub struct World {
    hypothesis: Hypothesis,
    verdicts: Vec<Verdicts>,
    /// Those that have not been warned of yet.
    caveats: Vec<Caveat>,
    look_ups: u32,
    has_warned_of_rerun: bool,
    reaches_hidden_table: bool,
    tables: Vec<TrackedTable>,
    last_row: u64,
}

impl World {
    pub fn new(valuation: &Valuation) -> Self {
        let past = HistorySnapshot::new(Snapshot::active());
        let hypothesis = Hypothesis::lenient(&past, valuation);
        let what_if = WhatIf::run(&past, &hypothesis, Scope::Verdicts, &mut Progress::silent());
        Self {
            hypothesis,
            verdicts: what_if
                .outcomes
                .into_iter()
                .map(|outcome| outcome.verdicts)
                .collect(),
            caveats: what_if
                .caveats
                .into_iter()
                .filter(|caveat| caveat.relation.is_some_and(snapshot::may_read))
                .collect(),
            look_ups: 0,
            has_warned_of_rerun: false,
            reaches_hidden_table: !what_if.hidden.is_empty(),
            tables: past
                .tables
                .iter()
                .map(|table| TrackedTable {
                    relation: table.relation,
                    first_rows: table.first_rows.clone(),
                    is_readable: snapshot::may_read(table.relation),
                })
                .collect(),
            last_row: clock::last_row(),
        }
    }

    /// As [`Self::holds`], for the anchor of a `stored` value, whose path may name what history no
    /// longer knows.
    #[inline]
    pub fn holds_stamped(&mut self, anchor: Anchor, stored: &[u8]) -> bool {
        let holds = self.holds(anchor);
        self.refuse_forgotten(stored);
        holds
    }

    /// Refuses a `prov` value whose path names something that is switched off, but forgotten.
    #[inline]
    fn refuse_forgotten(&self, stored: &[u8]) {
        for name in &self.hypothesis.unknown {
            let (lost, mut is_named) = (VarRef::from_name(name), false);
            prov_value::path_holds(stored, |variable| {
                is_named |= variable == lost;
                true
            });
            if is_named {
                hypothesis::refuse_unknown(&HistorySnapshot::new(Snapshot::active()), name);
            }
        }
    }

    #[inline]
    pub fn holds(&mut self, anchor: Anchor) -> bool {
        let origin = self
            .tables
            .iter()
            .find(|table| table.first_rows.contains(&anchor.row));
        let is_suspect = match origin {
            Some(table) => !table.is_readable,
            None => self.reaches_hidden_table || anchor.row > self.last_row || anchor.row == 0,
        };
        if is_suspect || !self.caveats.is_empty() {
            self.examine_table(anchor, origin.map(|table| table.relation), is_suspect);
        }
        match self
            .verdicts
            .iter()
            .find_map(|verdicts| verdicts.on(anchor))
        {
            None | Some(Verdict::Same) => true,
            Some(Verdict::Differs) => false,
            Some(Verdict::NotLive) => {
                let past = HistorySnapshot::new(Snapshot::active());
                self.warn_of_rerun(&past, anchor);
                anchors::annotation(&past, Booleans, &self.hypothesis, anchor, &mut ()).1
            }
        }
    }

    /// An earlier version is judged by the replay alone.
    fn warn_of_rerun(&mut self, past: &HistorySnapshot, anchor: Anchor) {
        let has_row = |own: &Verdicts| own.overruled.binary_search(&anchor.row).is_ok();
        let is_kept = || {
            let choices = self.hypothesis.annotations(past).choices;
            (choices.kept_until(anchors::table_of(past, anchor).table.id)).is_some()
        };
        if !self.has_warned_of_rerun && (self.verdicts.iter().any(has_row) || is_kept()) {
            self.has_warned_of_rerun = true;
            let message = format!("the evaluation of anchor {anchor} may be inexact");
            Error::new(State::ERRCODE_WARNING, message)
                .detail(
                    "It names an earlier version of a row. No command is run again and no table \
                     is kept for that, which could have left this row otherwise.",
                )
                .warn();
        }
    }

    /// Refuses an anchor that the caller may not ask about, and warns once of its table's caveats.
    #[cold]
    fn examine_table(&mut self, anchor: Anchor, mut relation: Option<Oid>, is_suspect: bool) {
        let is_ahead = || anchor.row > self.last_row && anchor.row > clock::last_row();
        if relation.is_none() && (anchor.row == 0 || is_ahead()) {
            anchors::refuse_unknown(anchor);
        }
        if relation.is_none() && (is_suspect || self.look_ups < LOOK_UPS_BEFORE_WARNING) {
            self.look_ups += 1;
            let past = HistorySnapshot::new(Snapshot::active());
            relation = past
                .reader
                .table_of(anchor.row)
                .and_then(|table| past.table(table))
                .map(|table| table.relation);
        }
        if is_suspect && let Some(relation) = relation {
            snapshot::require_reader(relation);
        }
        if let Some(relation) = relation.or(self.caveats.first().and_then(|caveat| caveat.relation))
        {
            caveat::warn(&self.caveats, relation);
            self.caveats.retain(|caveat| !caveat.concerns(relation));
        }
    }
}
