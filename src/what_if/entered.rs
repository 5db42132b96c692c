//! The worlds that a session can enter, as layers over the live tables.

use super::caveat::{self, Caveat};
use super::hypothesis::Hypothesis;
use super::outcome::Scope;
use super::run::WhatIf;
use super::valuation::Valuation;
use crate::history::inputs::Inputs;
use crate::history::{Image, Table};
use crate::past::as_of;
use crate::past::snapshot::{self, HistorySnapshot};
use crate::pg::overlay::Identify;
use crate::pg::overlay::Layer;
use crate::pg::overlay::visit::{Shown, World};
use crate::pg::{Error, Lock, Oid, Snapshot, State, catalog, scratch};
use crate::replay::rerun::run::MAX_OVERLAY;
use crate::table::identity::Identity;
use crate::table::progress::Progress;
use crate::table::{TrackedTable, scan};
use rustc_hash::FxHashMap;
use std::cell::Cell;
use std::rc::Rc;

/// Tables bear on each other, so one what-if fills the layers of all.
pub struct Hypothetical {
    layers: FxHashMap<Oid, Filled>,
    /// The tables that it reaches, but that the role could not read when it entered.
    hidden: Vec<Oid>,
    caveats: Vec<Caveat>,
}

impl Hypothetical {
    pub fn new(snapshot: &Snapshot, valuation: &Valuation) -> Self {
        let past = HistorySnapshot::new(snapshot.clone());
        let hypothesis = Hypothesis::strict(&past, valuation);
        let what_if = WhatIf::run(
            &past,
            &hypothesis,
            Scope::Everything,
            &mut Progress::silent(),
        );
        let (mut layers, held) = (FxHashMap::default(), Cell::new(0));
        for outcome in &what_if.outcomes {
            let filling = Filling::new(&outcome.tracked, &held);
            outcome.differences.each(|difference| {
                if difference.is_real() {
                    filling.put(difference.row, difference.hypothetical.as_ref(), None);
                }
            });
            layers.insert(outcome.tracked.relation, filling.finish(&past));
        }
        Self {
            layers,
            hidden: what_if.hidden,
            caveats: what_if.caveats,
        }
    }
}

impl World for Hypothetical {
    fn covers(&self, relation: Oid) -> bool {
        is_tracked(relation)
    }

    fn table(&self, root: Oid, snapshot: &Snapshot) -> Shown {
        if self.hidden.contains(&root) {
            snapshot::refuse_reader(root);
        }
        readable(root, snapshot);
        caveat::warn(&self.caveats, root);
        let layer = self.layers.get(&root).cloned();
        let empty = || Filled {
            layer: Rc::new(Layer::new(root)),
            places: None,
        };
        shown(layer.unwrap_or_else(empty))
    }
}

/// Each table's past stands alone, so only those that are read cost anything.
pub struct Past {
    moment: i64,
    held: Cell<usize>,
}

impl Past {
    pub fn new(moment: i64) -> Self {
        let held = Cell::new(0);
        Self { moment, held }
    }
}

impl World for Past {
    fn covers(&self, relation: Oid) -> bool {
        is_tracked(relation)
    }

    fn table(&self, root: Oid, snapshot: &Snapshot) -> Shown {
        let tracked = readable(root, snapshot);
        let past = HistorySnapshot::new(snapshot.clone());
        let filling = Filling::new(&tracked, &self.held);
        let changed = as_of::changed_since(&past, &tracked, self.moment, |row, then| {
            filling.put(
                row,
                then.map(|it| &it.image),
                then.map(|it| &it.prov_value[..]),
            )
        });
        if changed.has_unnamed() {
            scan::each(&tracked, snapshot, |leaf, row| {
                if changed.contains(&past, leaf, row) {
                    filling.hide(leaf.anchor(&past.reader, row).map(|anchor| anchor.row));
                }
            });
        }
        shown(filling.finish(&past))
    }
}

/// Also if it has lost its triggers.
fn is_tracked(relation: Oid) -> bool {
    TrackedTable::of(relation).is_some() || Table::load(catalog::partition_root(relation)).is_some()
}

fn readable(root: Oid, snapshot: &Snapshot) -> Rc<TrackedTable> {
    let tracked = snapshot::tracked(root, Lock::AccessShare);
    snapshot::require_reader(root);
    // Refuses a snapshot from before the table was tracked.
    Inputs::load(&tracked.table, snapshot);
    tracked
}

#[derive(Clone)]
struct Filled {
    layer: Rc<Layer>,
    /// Without the column, the rows that it hides by where they lie: history is not open later.
    places: Option<Rc<FxHashMap<(Oid, u64), u64>>>,
}

fn shown(Filled { layer, places }: Filled) -> Shown {
    let identify = move |leaf: Oid| -> Identify {
        let (identity, places) = (Identity::of(leaf), places.clone());
        Rc::new(move |row, _| match &places {
            Some(places) => places.get(&(leaf, row.place().number())).copied(),
            None => Some(identity?.anchor(row)?.row),
        })
    };
    let identify = Box::new(identify);
    Shown { layer, identify }
}

/// A layer that grows, beside the `held` bytes of the world's others.
struct Filling<'a> {
    tracked: &'a TrackedTable,
    layer: Layer,
    held: &'a Cell<usize>,
}

impl<'a> Filling<'a> {
    fn new(tracked: &'a TrackedTable, held: &'a Cell<usize>) -> Self {
        let layer = Layer::new(tracked.relation);
        Self {
            tracked,
            layer,
            held,
        }
    }

    fn put(&self, row: u64, image: Option<&Image>, prov_value: Option<&[u8]>) {
        scratch(|memory| {
            let values = image.map(|image| self.tracked.values(memory, image, prov_value));
            self.layer.set(row, values.as_deref())
        });
        if self.held.get() + self.layer.bytes() > MAX_OVERLAY.bytes() {
            let table = self.tracked.table.name();
            Error::new(
                State::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
                "that world needs more memory than upprov.max_overlay allows",
            )
            .detail(format!(
                "That memory holds the rows which differ from today's. It ran out at table \"{table}\"."
            ))
            .hint("Raise upprov.max_overlay for this session, or use prov_what_if or prov_as_of.")
            .raise();
        }
    }

    /// Keeps what stands in its place, if anything does.
    fn hide(&self, row: Option<u64>) {
        let Some(row) = row else {
            let table = self.tracked.table.name();
            let message =
                format!("a row that came with a partition of \"{table}\" has no prov value");
            Error::new(State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
                .hint("Use prov_as_of for this table.")
                .raise()
        };
        if !self.layer.hides(row) {
            self.put(row, None, None);
        }
    }

    fn finish(self, past: &HistorySnapshot) -> Filled {
        let mut places = FxHashMap::default();
        if self.tracked.identity.is_none() && !self.layer.is_empty() {
            scan::each(self.tracked, past.snapshot(), |leaf, row| {
                let number = leaf
                    .known_anchor(&past.reader, row)
                    .map(|anchor| anchor.row);
                if let Some(number) = number.filter(|number| self.layer.hides(*number)) {
                    places.insert((leaf.relation, row.place().number()), number);
                }
            });
        }
        let bytes = self.layer.bytes() + places.capacity() * size_of::<((Oid, u64), u64)>();
        self.held.set(self.held.get() + bytes);
        Filled {
            layer: Rc::new(self.layer),
            places: self.tracked.identity.is_none().then(|| Rc::new(places)),
        }
    }
}
