//! One row of a table without the column, from slot to slot.

use crate::history::by_key::carried::Finder;
use crate::history::by_key::departure::Departure;
use crate::history::by_key::mark::{Link, Site};
use crate::history::by_key::slot::{self, Event, Slot};
use crate::history::filing::{self, Filing};
use crate::history::record::StoredChange;
use crate::history::{BEGINNING, Change, Order, Reader, Table, corrupt};
use crate::pg::backend::error;
use std::rc::Rc;
use upprov_algebra::{Anchor, prov_value};

/// A stay, by its slot and its place there.
type Stay = (Rc<Slot>, usize);

fn ahead(start: Anchor, versions: u64) -> Anchor {
    Anchor {
        version: start.version + versions,
        ..start
    }
}

impl Reader {
    pub(super) fn departures(&self, table: &Table) -> Rc<[Departure]> {
        if let Some(known) = self.departures.borrow().get(&table.id) {
            return Rc::clone(known);
        }
        let found: Rc<[Departure]> = (self.find_departures)(self, table).into();
        self.departures
            .borrow_mut()
            .insert(table.id, Rc::clone(&found));
        found
    }

    pub(super) fn slot(&self, table: &Table, number: u64) -> Rc<Slot> {
        if let Some(known) = self.slots.borrow_mut().get(number) {
            return known;
        }
        let changes = self.filed_under(table, number, BEGINNING);
        let departures = self.departures(table);
        let mut cache = self.slots.borrow_mut();
        let carried = (cache.carried).get_or_insert_with(|| Finder::new(&self.snapshot));
        let slot = Rc::new(Slot::new(
            table,
            number,
            carried.of(number),
            changes,
            &departures,
        ));
        cache.keep(&slot);
        slot
    }

    /// The first version in a stay. That of a row from another slot follows from its stay there.
    pub(super) fn start_of(&self, table: &Table, slot: &Rc<Slot>, stay: usize) -> Anchor {
        let (mut own, mut later) = ((Rc::clone(slot), stay), Vec::new());
        let mut start = loop {
            error::check_interrupts();
            let stay = &own.0.stays[own.1];
            if let Some(start) = stay.start.get() {
                break start;
            }
            let arrival = &own.0.events[stay.events[0]];
            let Link::Move { turn, slot } = arrival.link else {
                corrupt()
            };
            let source = self.slot(table, filing::beside(own.0.number, slot));
            let departure = source
                .departures
                .get(&(arrival.change.order.position, turn));
            let departure = &source.events[*departure.unwrap_or_else(|| corrupt())];
            let (stay, versions) = (departure.stay, departure.ahead);
            later.push((std::mem::replace(&mut own, (source, stay)), versions));
        };
        for ((slot, stay), versions) in later.into_iter().rev() {
            start = ahead(start, versions);
            slot.stays[stay].start.set(Some(start));
        }
        start
    }

    /// Where a row goes on after `last`. A trigger can keep it out of the partition that it left for.
    fn next_stay(&self, table: &Table, from: &Slot, last: &Event) -> Option<Stay> {
        let (Link::Move { turn, slot }, None) = (last.link, &last.change.new) else {
            return None;
        };
        let target = self.slot(table, filing::beside(from.number, slot));
        let wanted = (last.change.order, Some(turn));
        let name = |event: &Event| (event.rank().0, event.rank().1);
        let at = target.events.binary_search_by_key(&wanted, name).ok()?;
        let stay = target.events[at].stay;
        Some((target, stay))
    }

    /// Shows `visit` every stay of `row` with its first version.
    fn each_stay(&self, table: &Table, row: u64, mut visit: impl FnMut(&Slot, usize, Anchor)) {
        let (home, tail) = (self.slot(table, filing::home(row)), filing::tail(row));
        let returns = &home.returns[home.returns.partition_point(|own| own.0 < tail)..];
        let returns = returns.iter().take_while(|own| own.0 == tail);
        let any_slot = filing::home(table.first_rows.start);
        let mut slots: Vec<u64> = returns.map(|own| filing::beside(any_slot, own.1)).collect();
        slots.push(home.number);
        slots.sort_unstable();
        slots.dedup();
        for first in slots.into_iter().map(|number| self.slot(table, number)) {
            let own = &first.by_row[first.by_row.partition_point(|own| own.0 < row)..];
            for (_, stay) in own.iter().take_while(|own| own.0 == row) {
                let mut start = self.start_of(table, &first, *stay);
                let mut next = Some((Rc::clone(&first), *stay));
                while let Some((slot, stay)) = next {
                    error::check_interrupts();
                    slot.stays[stay].start.set(Some(start));
                    visit(&slot, stay, start);
                    start = ahead(start, slot.ahead_of(stay));
                    next = (slot.stays[stay].events.last())
                        .and_then(|last| self.next_stay(table, &slot, &slot.events[*last]));
                }
            }
        }
    }

    /// A row's changes from position `from` on, as the column would have had them stored.
    pub(super) fn traced(&self, table: &Table, row: u64, from: i64) -> Vec<Change> {
        let mut changes = Vec::new();
        self.each_stay(table, row, |slot, stay, start| {
            let events = slot.stays[stay].events.iter().map(|at| &slot.events[*at]);
            for event in events.filter(|event| event.change.order.position >= from) {
                let mut change = event.change.clone();
                change.version = start.version + event.ahead;
                for (own, behind) in [(&mut change.old, 1), (&mut change.new, 0)] {
                    if let Some(own) = own {
                        let version = change.version - behind;
                        table.put_kept(row, &mut own.image);
                        own.prov_value.clear();
                        prov_value::bare(&mut own.prov_value, Anchor { row, version });
                    }
                }
                changes.push(change);
            }
        });
        changes
    }

    /// The last version that history knows of a row, and where that lies, unless it was deleted.
    pub fn last_of(&self, table: &Table, row: u64) -> Option<(u64, Option<Site>)> {
        let mut last = None;
        self.each_stay(table, row, |slot, at, start| {
            let (stay, version) = (&slot.stays[at], start.version + slot.ahead_of(at));
            // A stay that began when the key changed comes after the one that it goes on from.
            let own = (
                version,
                stay.is_open,
                stay.events.is_empty(),
                stay.state.site,
            );
            last = last.max(Some(own));
        });
        last.map(|(version, is_open, _, site)| (version, is_open.then_some(site)))
    }

    /// The row and the version that a stored change makes.
    pub(super) fn anchor_made(&self, table: &Table, order: Order, change: &StoredChange) -> Anchor {
        let (slot, (old, new)) = (self.slot(table, change.row), change.prov_values());
        let marks = slot::marks(old.as_deref(), new.as_deref());
        let rank = slot::rank(order, Link::from_number(change.version), &marks);
        let at = slot.events.binary_search_by_key(&rank, Event::rank);
        let event = &slot.events[at.unwrap_or_else(|_| corrupt())];
        ahead(self.start_of(table, &slot, event.stay), event.ahead)
    }

    /// Every row that history has met in a slot.
    pub fn rows_filed(&self, table: &Table, filing: Filing) -> Vec<u64> {
        let slot = self.slot(table, filing.slot);
        let stays = 0..slot.stays.len();
        stays
            .map(|stay| self.start_of(table, &slot, stay).row)
            .collect()
    }

    /// The last version in a stay.
    pub(super) fn end_of(&self, table: &Table, slot: &Rc<Slot>, stay: usize) -> Anchor {
        ahead(self.start_of(table, slot, stay), slot.ahead_of(stay))
    }
}
