//! The writes that make one table's differences true, in an order that no unique index objects to.
//!
//! Deletions come first, then updates, then insertions. A row whose key an update needs, or which
//! moves to another partition, is deleted and inserted again. So rows can swap keys.

use crate::history::Reader;
use crate::history::{Image, Version};
use crate::past::statements;
use crate::pg::backend::transaction;
use crate::pg::catalog::session;
use crate::pg::modify::result_relation::Executor;
use crate::pg::modify::writer::Writer;
use crate::pg::storage::spi;
use crate::pg::storage::tuple::{Place, Tuple};
use crate::pg::{Error, Lock, Oid, Relation, State, Value, scratch};
use crate::table::progress::Progress;
use crate::table::{TrackedTable, scan};
use crate::what_if::constraints;
use crate::what_if::outcome::{Difference, Outcome};
use std::cell::Cell;
use std::rc::Rc;
use upprov_algebra::{Anchor, prov_value};

/// Looking a row up by its key costs about as much as reading this many blocks in a scan.
const BLOCKS_PER_LOOK_UP: usize = 2;

pub enum Write<'a> {
    Delete(Place),
    Update(Place, &'a [Value<'a>]),
    Insert(&'a [Value<'a>]),
}

pub struct Leaf {
    pub writer: Writer,
    tracked: TrackedTable,
}

/// For each row that the hypothesis reached, its leaf and its place there.
type Places = Vec<Option<(u16, Place)>>;

pub struct Target<'a> {
    pub outcome: &'a Outcome,
    pub leaves: Vec<Leaf>,
    pub executor: Rc<Executor>,
    pub owner: Oid,
    reader: &'a Reader,
    last_leaf: Cell<u16>,
}

pub fn new_stamp(difference: &Difference) -> Vec<u8> {
    let mut bytes = Vec::new();
    prov_value::bare(
        &mut bytes,
        Anchor {
            row: difference.row,
            version: difference.version + 1,
        },
    );
    bytes
}

impl<'a> Target<'a> {
    pub fn open(reader: &'a Reader, outcome: &'a Outcome, lock: Lock) -> Self {
        let executor = Executor::new(&reader.snapshot);
        let open = |(relation, tracked): (Relation, TrackedTable)| {
            relation.refuse_if_in_use(c"prov_undo()");
            Leaf {
                writer: Writer::new(&executor, relation),
                tracked,
            }
        };
        let owner = Relation::open(outcome.tracked.relation, Lock::AlreadyHeld).owner();
        spi::refuse_stand_ins(owner);
        // Opening an index simplifies its expressions, which can run the owner's functions.
        let leaves = session::as_owner(owner, || {
            let leaves = scan::leaves(&outcome.tracked, lock);
            leaves.into_iter().map(open).collect()
        });
        Self {
            outcome,
            leaves,
            executor,
            owner,
            reader,
            last_leaf: 0.into(),
        }
    }

    /// Shows `take` each step and the position of its leaf, as the table's owner.
    pub fn each_step(&self, progress: &mut Progress, mut take: impl FnMut(u16, &Writer, Write)) {
        self.reader.snapshot.run(|| {
            let displaced = constraints::displaced_rows(self.reader, self.outcome);
            session::as_owner(self.owner, || {
                self.walk(&displaced, progress, |at, step| {
                    take(at, &self.leaf(at).writer, step)
                })
            })
        });
    }

    fn walk(&self, displaced: &[u64], progress: &mut Progress, mut take: impl FnMut(u16, Write)) {
        let differences = &self.outcome.differences;
        let (name, total) = (self.outcome.tracked.table.name(), Some(differences.len()));
        progress.begin(format!("rows of {name} found"), total);
        let mut places = self.locate(progress);

        // Afterwards only the rows to be updated have a place.
        let (mut any_update, mut any_insert) = (false, false);
        progress.begin(format!("rows of {name} checked for deletion"), total);
        differences.each(|difference| {
            let place = &mut places[self.index_of(&difference)];
            let found = place.take();
            if let Some(actual) = &difference.actual {
                let (at, old) = self.verified(found, difference.row, actual);
                let stays = difference.hypothetical.as_ref().is_some_and(|image| {
                    displaced.binary_search(&difference.row).is_err() && self.leaf_for(image) == at
                });
                match stays {
                    true => *place = found,
                    false => scratch(|_| take(at, Write::Delete(old))),
                }
            }
            any_update |= place.is_some();
            any_insert |= place.is_none() && difference.hypothetical.is_some();
            progress.advance();
        });

        if any_update {
            progress.begin(format!("rows of {name} checked for update"), total);
            differences.each(|difference| {
                let place = places[self.index_of(&difference)];
                if let (Some((at, old)), Some(image)) = (place, &difference.hypothetical) {
                    let (tracked, prov_value) = (&self.leaf(at).tracked, new_stamp(&difference));
                    scratch(|memory| {
                        let values = tracked.values(memory, image, Some(&prov_value));
                        take(at, Write::Update(old, &values))
                    });
                }
                progress.advance();
            });
        }

        if any_insert {
            progress.begin(format!("rows of {name} checked for insertion"), total);
            differences.each(|difference| {
                let place = places[self.index_of(&difference)];
                if let (None, Some(image)) = (place, &difference.hypothetical) {
                    let at = self.leaf_for(image);
                    let (tracked, prov_value) = (&self.leaf(at).tracked, new_stamp(&difference));
                    scratch(|memory| {
                        let values = tracked.values(memory, image, Some(&prov_value));
                        take(at, Write::Insert(&values))
                    });
                }
                progress.advance();
            });
        }
    }

    fn leaf(&self, at: u16) -> &Leaf {
        &self.leaves[usize::from(at)]
    }

    fn positions(&self) -> std::ops::Range<u16> {
        0..u16::try_from(self.leaves.len()).expect("fewer partitions than a query can lock")
    }

    fn index_of(&self, difference: &Difference) -> usize {
        (self.outcome.verdicts.index_of(difference.row)).expect("a row that was reached")
    }

    fn leaf_for(&self, image: &Image) -> u16 {
        let holds = |at: &u16| {
            self.leaves.get(usize::from(*at)).is_some_and(|leaf| {
                scratch(|memory| {
                    leaf.writer
                        .0
                        .holds(|| leaf.tracked.values(memory, image, None))
                })
            })
        };
        let found = [self.last_leaf.get()]
            .into_iter()
            .chain(self.positions())
            .find(holds)
            .unwrap_or_else(|| {
                let tracked = &self.outcome.tracked;
                Error::new(
                    State::ERRCODE_CHECK_VIOLATION,
                    format!(
                        "no partition of table \"{}\" found for a row of the undo",
                        tracked.table.name()
                    ),
                )
                .detail(format!("The row is {}.", statements::row(tracked, image)))
                .raise()
            });
        self.last_leaf.set(found);
        found
    }

    fn locate(&self, progress: &mut Progress) -> Places {
        let (verdicts, differences) = (&self.outcome.verdicts, &self.outcome.differences);
        let mut places = vec![None; verdicts.rows.len()];
        let mut note = |at: u16, tuple: &Tuple| {
            let anchor = self.leaf(at).tracked.known_anchor(self.reader, tuple);
            if let Some(index) = anchor.and_then(|anchor| verdicts.index_of(anchor.row)) {
                places[index] = Some((at, tuple.place()));
                progress.advance();
            }
        };
        let tables = || self.leaves.iter().map(|leaf| &leaf.writer.0);
        let blocks: usize = tables().map(|table| table.relation.blocks() as usize).sum();
        let key_of = |leaf: &Leaf| {
            (leaf.writer.0.primary_key()).filter(|key| leaf.tracked.records_all(key.key_columns()))
        };
        let keys: Option<Vec<Relation>> = self.leaves.iter().map(key_of).collect();
        match keys.filter(|_| differences.len() * BLOCKS_PER_LOOK_UP < blocks) {
            Some(keys) => differences.each(|difference| {
                if let Some(actual) = difference.actual_image() {
                    let at = self.leaf_for(actual);
                    let (leaf, key) = (self.leaf(at), &keys[usize::from(at)]);
                    scratch(|memory| {
                        let values = leaf.tracked.values(memory, actual, None);
                        leaf.writer.0.find(key, &values, |tuple| note(at, tuple))
                    });
                }
            }),
            None => self.positions().zip(tables()).for_each(|(at, table)| {
                table.relation.scan(&self.reader.snapshot, |tuple| {
                    note(at, tuple);
                    true
                })
            }),
        }
        places
    }

    /// Where today's version lies. It must be exactly what history says.
    fn verified(&self, found: Option<(u16, Place)>, row: u64, actual: &Version) -> (u16, Place) {
        let agrees = |(at, place): &(u16, Place)| {
            let leaf = self.leaf(*at);
            leaf.writer.0.read(*place, |tuple| {
                if transaction::predates(tuple.writer()) {
                    Error::new(
                        State::ERRCODE_T_R_SERIALIZATION_FAILURE,
                        "could not serialize access due to concurrent update",
                    )
                    .raise();
                }
                let live = leaf.tracked.version(self.reader, tuple);
                live.prov_value == actual.prov_value
                    && live.image == leaf.tracked.table.visible(&actual.image)
            })
        };
        found.filter(agrees).unwrap_or_else(|| {
            Error::new(
                State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
                format!(
                    "row#{row} of table \"{}\" does not match its history",
                    self.outcome.tracked.table.name()
                ),
            )
            .hint(
                "It was changed with triggers off, or names an object that was renamed. \
                 prov_verify lists such rows.",
            )
            .raise()
        })
    }
}

#[derive(Default)]
pub struct Counts {
    pub inserted: i64,
    pub updated: i64,
    pub deleted: i64,
}
