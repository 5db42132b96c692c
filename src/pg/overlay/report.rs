//! What a run did.

use super::job::{Deferred, Drawn};
use super::read::row::{Address, Row};
use super::run::{Run, refuse};
use super::timing::Timing;
use super::write::table::{self, Event, LATEST, Table};
use super::{draws, queue};
use crate::pg::backend::error::check_interrupts;
use crate::pg::storage::tuple::Slot;
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Lock, Oid, Relation, catalog, scratch};
use pgrx::pg_sys;
use rustc_hash::FxHashMap;
use std::rc::Rc;

pub struct Report {
    /// In order.
    pub drawn: Vec<Drawn>,
    /// The events that still wait, the job's pending ones too. Those of keys are dropped.
    pub deferred: Vec<Deferred>,
    pub timing: Timing,
    /// The roots of the tracked tables that a query named, other than a foreign key's check.
    pub tables_met: Vec<Oid>,
    pub untracked_written: Vec<Oid>,
    /// How many queries named a table, those checks aside.
    pub queries: usize,
    /// Whether it read a setting that neither the job nor the run itself had made.
    pub reads_unrecorded: bool,
    changes: Vec<Change>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RowId {
    Old(u64),
    /// Counted from 0 over all tables, in the order of insertion.
    New(usize),
}

/// Each version comes with the table or partition whose layout it has.
pub struct Written<'a> {
    pub row: RowId,
    pub old: Option<(Oid, &'a Tuple)>,
    pub new: Option<(Oid, &'a Tuple)>,
}

struct Change {
    row: RowId,
    old: Option<Rc<Row>>,
    new: Option<Rc<Row>>,
}

impl Report {
    /// To be called before the run is rolled back.
    pub(super) fn of(run: &Run) -> Self {
        let (mut changes, mut untracked_written) = (Vec::<Change>::new(), Vec::new());
        let mut places = FxHashMap::default();
        for (table, event) in table::take_log() {
            check_interrupts();
            if !table.is_tracked {
                if !untracked_written.contains(&table.root) {
                    untracked_written.push(table.root);
                }
                continue;
            }
            let address = match event {
                Event::Began(slot) => Address::Own(slot),
                Event::Ended(address) => address,
            };
            // A row's first event is the end of its old version, or else its insertion.
            let at = *places.entry(table.origin(address)).or_insert_with(|| {
                let old = matches!(event, Event::Ended(_)).then(|| whole(run, &table, address));
                changes.push(Change {
                    row: old
                        .as_ref()
                        .map_or(RowId::New(0), |it| RowId::Old(it.number)),
                    old,
                    new: None,
                });
                changes.len() - 1
            });
            if table.is_visible(address, LATEST) {
                changes[at].new = Some(whole(run, &table, address));
            }
        }
        changes.retain(|change| change.old.is_some() || change.new.is_some());
        for (number, change) in changes.iter_mut().filter(|it| it.old.is_none()).enumerate() {
            change.row = RowId::New(number);
        }
        let (deferred, timing) = queue::left();
        Self {
            drawn: draws::take(),
            deferred,
            timing,
            tables_met: run.tables_met.take(),
            untracked_written,
            queries: run.queries.get(),
            reads_unrecorded: run.reads_unrecorded.get(),
            changes,
        }
    }

    /// The net change of each row of a tracked table that the run wrote, even if it is none, in the
    /// order in which they were first written. A row that was inserted and deleted again is left out.
    pub fn each_written(&self, mut visit: impl FnMut(Written)) {
        scratch(|_| {
            let mut slots = FxHashMap::<Oid, ([Slot; 2], Relation)>::default();
            for change in &self.changes {
                check_interrupts();
                for row in change.old.iter().chain(&change.new) {
                    slots.entry(row.leaf()).or_insert_with(|| {
                        let leaf = Relation::open(row.leaf(), Lock::AccessShare);
                        // SAFETY: the relation is dropped after its slots.
                        let slot = || unsafe {
                            Slot::new(leaf.descriptor(), &raw const pg_sys::TTSOpsHeapTuple)
                        };
                        ([slot(), slot()], leaf)
                    });
                }
                let view = |row: &Option<Rc<Row>>, side: usize| {
                    let row = row.as_ref()?;
                    let tuple = &slots[&row.leaf()].0[side].0;
                    // SAFETY: the row has that layout, and the slot does not take it over.
                    unsafe { pg_sys::ExecStoreHeapTuple(row.tuple(), tuple.0, false) };
                    Some((row.leaf(), tuple))
                };
                visit(Written {
                    row: change.row,
                    old: view(&change.old, 0),
                    new: view(&change.new, 1),
                });
            }
        });
    }
}

/// A version that needs nothing of its table's to be read. An old one has its row's number.
fn whole(run: &Run, table: &Table, address: Address) -> Rc<Row> {
    let (layout, leaf) = (table.descriptor(), table.oid);
    // SAFETY: the table is open, and the run has met this version.
    scratch(|_| unsafe {
        if let Some(row) = table.row(address) {
            if !row.is_toasted() {
                return row;
            }
            let row = Row::flattened(row.tuple(), layout, leaf, row.number);
            run.spend(row.bytes());
            return row;
        }
        let slot = Slot::new(layout, &raw const pg_sys::TTSOpsBufferHeapTuple);
        table.fetch(address, slot.0.0);
        let Some(number) = table
            .stack
            .as_ref()
            .and_then(|it| (it.identify)(&slot.0, true))
        else {
            let name = catalog::visible_name(table.root);
            refuse(format!(
                "changes a row of table {name} that history does not know"
            ));
        };
        let row = Row::flattened(slot.0.stored(), layout, leaf, number);
        run.spend(row.bytes());
        row
    })
}
