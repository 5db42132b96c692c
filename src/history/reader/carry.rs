//! Keeps the numbers and versions of a table without the column when its records go, or its key does.

use crate::history::by_key::carried::{self, Carried, Writer};
use crate::history::by_key::departure::Whereabouts;
use crate::history::by_key::mark::Site;
use crate::history::by_key::slot::Slot;
use crate::history::filing::{self, Key};
use crate::history::undos::{Subject, Undone};
use crate::history::{BEGINNING, Cell, Image, Reader, Table};
use crate::pg::Lock;
use crate::pg::storage::heap::Heap;
use rustc_hash::FxHashSet;
use std::collections::BTreeMap;
use std::rc::Rc;
use upprov_algebra::Anchor;

/// Slots, as a bit each.
#[derive(Default)]
struct Slots(BTreeMap<u64, u64>);

impl Slots {
    fn add(&mut self, slot: u64) {
        *self.0.entry(slot / 64).or_default() |= 1 << (slot % 64);
    }

    fn into_iter(self) -> impl Iterator<Item = u64> {
        self.0.into_iter().flat_map(|(word, bits)| {
            let own = (0..64).filter(move |bit| bits & 1 << bit != 0);
            own.map(move |bit| word * 64 + bit)
        })
    }
}

impl Reader {
    /// The slots that have a change before position `cutoff`.
    fn slots_before(&self, table: &Table, cutoff: i64) -> Slots {
        let mut slots = Slots::default();
        self.each_record(table.id, |record, _| {
            if record.position < cutoff || cutoff == i64::MAX {
                (record.body().changes()).for_each(|change| slots.add(change.row));
            }
        });
        slots
    }

    /// Whether history ends with a row in the table.
    pub fn leaves_a_row(&self, table: &Table) -> bool {
        let mut slots = self.slots_before(table, i64::MAX);
        carried::each(table.id, &self.snapshot, |entries, _| {
            entries.iter().for_each(|(slot, _)| slots.add(*slot))
        });
        let is_live = |slot: &Rc<Slot>, stay| {
            let last = self.last_of(table, self.start_of(table, slot, stay).row);
            last.is_some_and(|(_, site)| site.is_some())
        };
        let mut slots = slots.into_iter().map(|number| self.slot(table, number));
        slots.any(|slot| slot.by_content.iter().any(|own| is_live(&slot, own.2)))
    }

    /// Stores what readers will miss once the records before position `cutoff` are gone.
    pub(in crate::history) fn carry_over(&self, table: &Table, cutoff: i64) {
        let (mut slots, mut writer) = (self.slots_before(table, cutoff), Writer::new(table.id));
        let heap = Heap::open(carried::HEAP, Lock::RowExclusive);
        carried::each(table.id, &self.snapshot, |entries, place| {
            entries.iter().for_each(|(slot, _)| slots.add(*slot));
            heap.delete(place);
        });
        let subjects = Undone::load_all(&self.snapshot).into_iter();
        let undone: FxHashSet<Subject> = (subjects.filter_map(|undone| undone.subject))
            .filter(|subject| matches!(subject, Subject::Row(_)))
            .collect();
        for slot in slots.into_iter().map(|number| self.slot(table, number)) {
            self.carry_slot(table, &slot, cutoff, &undone, &mut writer);
        }
        writer.finish();
    }

    /// A slot without later records keeps only what its rows' keys do not tell.
    fn carry_slot(
        &self,
        table: &Table,
        slot: &Rc<Slot>,
        cutoff: i64,
        undone: &FxHashSet<Subject>,
        writer: &mut Writer,
    ) {
        let (number, key) = (slot.number, table.key.as_ref().expect("a table with a key"));
        let goes_on = (slot.events.last()).is_some_and(|last| last.change.order.position >= cutoff);
        for (at, stay) in slot.stays.iter().enumerate() {
            if let Some((state, versions)) = slot.state_before(table, stay, cutoff) {
                let start = self.start_of(table, slot, at);
                let version = start.version + versions;
                let image =
                    (stay.events.last()).and_then(|last| slot.events[*last].change.new_image());
                let filing = image.map(|image| key.file(&table.first_rows, image.bytes()));
                let is_plain = version == 0
                    && slot.stays.len() == 1
                    && filing.is_some_and(|filing| filing.first_row() == start.row);
                let last = stay.events.last().map(|last| &slot.events[*last]);
                let is_refiled = last.is_some_and(|last| last.change.order.position < cutoff)
                    && filing.is_some_and(|filing| filing.slot != number);
                if (goes_on || !is_plain) && !is_refiled {
                    let entry = Carried::Row {
                        anchor: Anchor { version, ..start },
                        site: state.site,
                        key: state.key,
                        whereabouts: stay.whereabouts.clone(),
                    };
                    writer.add(number, entry);
                    self.tell_home(table, start.row, number, cutoff, writer);
                }
            }
        }
        let count = slot.count_before(cutoff);
        for (row, _) in slot.taken.iter().filter(|(_, since)| **since < cutoff) {
            let is_ahead = filing::count_of(*row).is_none_or(|own| own >= count % filing::COUNTS);
            // An input's equals may still be there, and keep their numbers.
            let has_equals = !key.is_unique && filing::count_of(*row).is_none();
            if goes_on && is_ahead || has_equals || undone.contains(&Subject::Row(*row)) {
                let (row, slot) = (*row, number);
                writer.add(number, Carried::Taken { row, slot });
            }
        }
        if goes_on && count > 0 {
            writer.add(number, Carried::Count(count));
        }
    }

    /// A row that a new key has put in `slot` may get its number from a record that stays.
    fn tell_home(&self, table: &Table, row: u64, slot: u64, cutoff: i64, writer: &mut Writer) {
        let home = filing::home(row);
        if home != slot {
            let entry = match self.slot(table, home).taken.get(&row) {
                Some(since) if *since >= cutoff => Carried::Return { row, slot },
                _ => Carried::Taken { row, slot },
            };
            writer.add(home, entry);
        }
    }

    /// Shows `visit` the last version of each row that has records, and that the table still holds.
    pub fn each_live_row(&self, table: &Table, mut visit: impl FnMut(Anchor, Site, &Image)) {
        let mut rows = Vec::new();
        for number in self.slots_before(table, i64::MAX).into_iter() {
            let slot = self.slot(table, number);
            let open = slot.by_content.iter();
            rows.extend(open.map(|own| self.start_of(table, &slot, own.2).row));
        }
        rows.sort_unstable();
        rows.dedup();
        for row in rows {
            if let Some((version, Some(site))) = self.last_of(table, row)
                && let Some(last) = self.history(table, row, BEGINNING).last()
                && let Some(image) = last.new_image()
            {
                visit(Anchor { row, version }, site, image);
            }
        }
    }

    /// Lets each of those go on in its slot under `key`.
    pub fn refile(&self, table: &Table, key: &Key, is_partitioned: bool) {
        let mut writer = Writer::new(table.id);
        let after = self.departures(table).last().map_or((0, 0), |own| own.name);
        let in_key = |image: &Image| {
            let cells = image.cells().enumerate();
            Image::from_cells(cells.map(|(at, cell)| match key.columns.contains(&at) {
                true => cell,
                false => Cell::Absent,
            }))
        };
        self.each_live_row(table, |anchor, site, image| {
            let filing = key.file(&table.first_rows, image.bytes());
            let (row, slot) = (anchor.row, filing.slot);
            let entry = Carried::Row {
                anchor,
                site,
                key: filing.digest,
                whereabouts: is_partitioned.then(|| Whereabouts {
                    key: in_key(image),
                    after,
                }),
            };
            writer.add(slot, entry);
            writer.add(filing::home(row), Carried::Return { row, slot });
        });
        writer.finish();
    }
}
