//! Writes one table's differences, and records them.
//!
//! No trigger fires, and keys were checked on the final state, so order matters only to unique
//! indexes. A row whose key changes is therefore deleted first and inserted last.

use crate::engine::progress::Progress;
use crate::engine::what_if::constraints;
use crate::engine::what_if::outcome::{Difference, Outcome};
use crate::engine::{live, sql_text};
use crate::journal::pending::{self, Statement};
use crate::journal::record::{StoredChange, StoredVersion};
use crate::journal::{Image, Layout, Version};
use crate::pg::tuple::{Place, Tuple};
use crate::pg::writer::Writer;
use crate::pg::{Error, Lock, Relation, Snapshot, State, scratch, session, transaction};
use upprov_algebra::{Anchor, stamp};

/// Looking a row up by its key costs about as much as reading this many blocks in a scan.
const BLOCKS_PER_LOOK_UP: usize = 2;

struct Leaf {
    writer: Writer,
    layout: Layout,
}

struct Target<'a> {
    outcome: &'a Outcome,
    leaves: Vec<Leaf>,
    /// For each row that the hypothesis reached, its leaf and its place there.
    places: Vec<Option<(u16, Place)>>,
    last_leaf: std::cell::Cell<usize>,
}

pub fn apply(
    snapshot: &Snapshot,
    outcome: &Outcome,
    statement: &Statement,
    progress: &mut Progress,
) {
    if outcome.differences.is_empty() {
        return;
    }
    let open = |(relation, layout): (Relation, Layout)| {
        relation.refuse_if_in_use(c"prov_undo()");
        Leaf {
            writer: Writer::new(relation, snapshot),
            layout,
        }
    };
    let keys = snapshot.run(|| constraints::key_columns(&outcome.layout));
    let owner = Relation::open(outcome.layout.relation, Lock::AlreadyHeld).owner();
    let leaves = live::leaves(&outcome.layout, Lock::Exclusive)
        .into_iter()
        .map(open)
        .collect();
    let mut target = Target {
        outcome,
        leaves,
        places: vec![None; outcome.verdicts.rows.len()],
        last_leaf: 0.into(),
    };
    let (name, total) = (outcome.layout.table.name(), Some(outcome.differences.len()));
    session::as_owner(owner, || {
        snapshot.run(|| {
            progress.begin(format!("rows of {name} found"), total);
            target.locate(snapshot, progress);
            progress.begin(format!("rows of {name} changed"), total);
            let mut any_left = false;
            outcome.differences.each(|difference| {
                any_left |= target.remove_or_update(&difference, &keys);
                record(statement, &difference);
                progress.advance();
            });
            progress.begin(format!("rows of {name} checked for insertion"), total);
            if any_left {
                outcome.differences.each(|difference| {
                    target.insert(&difference);
                    progress.advance();
                });
            }
        });
    });
}

fn new_stamp(difference: &Difference) -> Vec<u8> {
    let mut bytes = Vec::new();
    stamp::bare(
        &mut bytes,
        Anchor {
            row: difference.row,
            version: difference.version + 1,
        },
    );
    bytes
}

fn record(statement: &Statement, difference: &Difference) {
    let stamp = new_stamp(difference);
    let new = difference.hypothetical.as_ref().map(|image| StoredVersion {
        cells: image.bytes(),
        stamp: &stamp,
    });
    let change = StoredChange {
        row: difference.row,
        version: difference.version + 1,
        old: difference.actual.as_ref().map(Version::stored),
        new,
    };
    pending::add_change(statement, &change, difference.is_real());
}

impl Target<'_> {
    fn index_of(&self, row: u64) -> Option<usize> {
        self.outcome.verdicts.index_of(row)
    }

    fn leaf_for(&self, image: &Image) -> usize {
        let holds = |at: &usize| {
            self.leaves.get(*at).is_some_and(|leaf| {
                scratch(|| leaf.writer.holds(|| leaf.layout.values(image, None)))
            })
        };
        let found = [self.last_leaf.get()]
            .into_iter()
            .chain(0..self.leaves.len())
            .find(holds)
            .unwrap_or_else(|| {
                let layout = &self.outcome.layout;
                Error::new(
                    State::ERRCODE_CHECK_VIOLATION,
                    format!(
                        "no partition of table \"{}\" found for a row of the undo",
                        layout.table.name()
                    ),
                )
                .detail(format!("The row is {}.", sql_text::row(layout, image)))
                .raise()
            });
        self.last_leaf.set(found);
        found
    }

    fn locate(&mut self, snapshot: &Snapshot, progress: &mut Progress) {
        let blocks: usize = self
            .leaves
            .iter()
            .map(|leaf| leaf.writer.relation.blocks() as usize)
            .sum();
        let mut places = std::mem::take(&mut self.places);
        let mut note = |at: usize, tuple: &Tuple| {
            if let Some(index) = self.leaves[at]
                .layout
                .anchor(tuple)
                .and_then(|anchor| self.index_of(anchor.row))
            {
                places[index] = Some((
                    u16::try_from(at).expect("fewer partitions than a query can lock"),
                    tuple.place(),
                ));
                progress.advance();
            }
        };
        if self.outcome.differences.len() * BLOCKS_PER_LOOK_UP < blocks
            && self.leaves.iter().all(|leaf| leaf.writer.has_primary_key())
        {
            self.outcome.differences.each(|difference| {
                if let Some(actual) = difference.actual_image() {
                    let at = self.leaf_for(actual);
                    scratch(|| {
                        self.leaves[at]
                            .writer
                            .find(&self.leaves[at].layout.values(actual, None), |tuple| {
                                note(at, tuple)
                            })
                    });
                }
            });
        } else {
            for (at, leaf) in self.leaves.iter().enumerate() {
                leaf.writer.relation.scan(snapshot, |tuple| {
                    note(at, tuple);
                    true
                });
            }
        }
        self.places = places;
    }

    /// Where today's version lies. It must be exactly what history says.
    fn place_of(&self, difference: &Difference, actual: &Version) -> (usize, Place) {
        let found = self
            .index_of(difference.row)
            .and_then(|index| self.places[index])
            .map(|(at, place)| (usize::from(at), place));
        let agrees = |(at, place): &(usize, Place)| {
            let leaf = &self.leaves[*at];
            leaf.writer.read(*place, |tuple| {
                if transaction::predates(tuple.writer()) {
                    Error::new(
                        State::ERRCODE_T_R_SERIALIZATION_FAILURE,
                        "could not serialize access due to concurrent update",
                    )
                    .raise();
                }
                leaf.layout.stamp(tuple) == actual.stamp && leaf.layout.image(tuple) == actual.image
            })
        };
        found.filter(agrees).unwrap_or_else(|| {
            Error::new(
                State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                format!(
                    "row#{} of table \"{}\" does not match its history",
                    difference.row,
                    self.outcome.layout.table.name()
                ),
            )
            .hint("It was changed with triggers off. prov_verify lists such rows.")
            .raise()
        })
    }

    /// Returns whether the row is yet to be inserted.
    fn remove_or_update(&mut self, difference: &Difference, keys: &[usize]) -> bool {
        let Some(actual) = &difference.actual else {
            return true;
        };
        let (at, place) = self.place_of(difference, actual);
        let leaf = &self.leaves[at];
        if let Some(image) = difference
            .hypothetical
            .as_ref()
            .filter(|image| !difference.touches(keys) && self.leaf_for(image) == at)
        {
            scratch(|| {
                leaf.writer.update(
                    place,
                    &leaf.layout.values(image, Some(&new_stamp(difference))),
                )
            });
            return false;
        }
        scratch(|| leaf.writer.delete(place));
        if let Some(index) = self.index_of(difference.row) {
            self.places[index] = None;
        }
        difference.hypothetical.is_some()
    }

    fn insert(&self, difference: &Difference) {
        let is_in_place = difference.actual.is_some()
            && self
                .index_of(difference.row)
                .is_some_and(|index| self.places[index].is_some());
        if let Some(image) = difference.hypothetical.as_ref().filter(|_| !is_in_place) {
            let leaf = &self.leaves[self.leaf_for(image)];
            scratch(|| {
                leaf.writer
                    .insert(&leaf.layout.values(image, Some(&new_stamp(difference))))
            });
        }
    }
}
