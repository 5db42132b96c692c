//! Which row of history a live row of a table without the column is.

use crate::history::by_key::mark::Site;
use crate::history::by_key::slot::{Presence, Slot};
use crate::history::filing::{Filing, Key};
use crate::history::{BEGINNING, Image, Reader, Table};
use rustc_hash::FxHashSet;
use std::cell::OnceCell;
use upprov_algebra::Anchor;

fn key_of(table: &Table) -> &Key {
    table.key.as_ref().expect("a table without the column")
}

fn input(row: u64) -> Anchor {
    Anchor { row, version: 0 }
}

/// The open stay with this key, in a table where no other row can have it.
fn with_key(slot: &Slot, key: u64) -> Option<usize> {
    let open = slot.by_content.iter().map(|own| own.2);
    open.filter(|stay| slot.stays[*stay].state.key == key).max()
}

/// The `n`-th open stay with this content that was last seen in another file.
fn elsewhere(slot: &Slot, content: u64, storage: u32, n: usize) -> Option<usize> {
    let all = &slot.by_content;
    let from = |storage: u64| all.partition_point(|own| (own.0, own.1.into()) < (content, storage));
    let storage = u64::from(storage);
    let (before, after) = (from(0)..from(storage), from(storage + 1)..from(u64::MAX));
    before.chain(after).nth(n).map(|at| all[at].2)
}

impl Reader {
    /// Whether this reader has given the number of any row that could be filed there.
    pub fn has_met(&self, filing: Filing) -> bool {
        self.slots.borrow().has_met(filing.slot)
    }

    /// Of a row that the table holds at `site`. `image` is called only if its key does not tell.
    pub fn live_anchor(
        &self,
        table: &Table,
        (filing, site): (Filing, Site),
        image: impl FnOnce() -> Image,
    ) -> Anchor {
        let (key, slot) = (key_of(table), self.slot(table, filing.slot));
        let by_key = || with_key(&slot, filing.digest);
        let stay = slot.at_site(site, filing.digest);
        if let Some(stay) = stay.or_else(|| key.is_unique.then(by_key)?) {
            return self.end_of(table, &slot, stay);
        } else if key.is_unique && filing.is_certain() && slot.taken.is_empty() {
            return input(filing.first_row());
        } else if let Some(known) = self.slots.borrow().claims.by_site.get(&site) {
            return *known;
        }
        let mut stay = None;
        if !key.is_unique && !slot.by_content.is_empty() {
            let own = Presence::of(table, slot.number, &image(), site, BEGINNING);
            let claims = &mut self.slots.borrow_mut().claims;
            stay = [own.content, own.key].into_iter().find_map(|content| {
                let claimed = claims.stays.get(&(slot.number, content)).map_or(0, |n| *n);
                let stay = elsewhere(&slot, content, site.storage, claimed)?;
                claims.stays.insert((slot.number, content), claimed + 1);
                Some(stay)
            });
        }
        let anchor = match stay {
            Some(stay) => self.end_of(table, &slot, stay),
            None => input(self.claim_number(table, &slot, filing)),
        };
        self.slots.borrow_mut().claims.by_site.insert(site, anchor);
        anchor
    }

    /// For a row that has no history.
    fn claim_number(&self, table: &Table, slot: &Slot, filing: Filing) -> u64 {
        let claims = &mut self.slots.borrow_mut().claims;
        let mut probes = claims.probes.get(&filing.first_row()).map_or(0, |n| *n);
        let row = slot.number_input(table, filing.check, &mut probes, &claims.rows);
        if row != filing.first_row() {
            claims.probes.insert(filing.first_row(), probes);
            if key_of(table).is_unique && claims.rows.contains(&filing.first_row()) {
                claims.contested.extend([row, filing.first_row()]);
            }
        }
        claims.rows.insert(row);
        row
    }

    /// Whether a scan has met two rows with different keys, either of which this number could name.
    pub fn is_contested(&self, row: u64) -> bool {
        self.slots.borrow().claims.contested.contains(&row)
    }

    /// Whether history says that no row has this key any more.
    pub fn is_vacated(&self, table: &Table, filing: Filing) -> bool {
        let slot = self.slot(table, filing.slot);
        key_of(table).is_unique
            && with_key(&slot, filing.digest).is_none()
            && slot
                .stays
                .iter()
                .any(|stay| stay.state.key == filing.digest)
    }

    /// In a table with a unique key: the latest version that has these values. A key without
    /// history is taken to be an input row's.
    pub fn anchor_of_values(&self, table: &Table, image: &Image) -> Option<Anchor> {
        let filing = key_of(table).file(&table.first_rows, image.bytes());
        let slot = self.slot(table, filing.slot);
        let is_it = |own: Option<&Image>| own.is_some_and(|own| table.visible(own) == *image);
        let could_be = |own: &Image| {
            own.has_lost() && (table.visible(own).differences(image)).all(|it| own.is_lost(it))
        };
        let open = with_key(&slot, filing.digest);
        if let Some(stay) = open.filter(|stay| slot.stays[*stay].events.is_empty()) {
            return Some(self.end_of(table, &slot, stay));
        }
        for event in slot.events.iter().rev() {
            let (mut change, whole) = (&event.change, OnceCell::new());
            if (change.new_image().into_iter().chain(change.old_image())).any(could_be) {
                let start = self.start_of(table, &slot, event.stay);
                let all =
                    whole.get_or_init(|| self.remembered_history(table, start.row, BEGINNING));
                let at = all.binary_search_by_key(&(start.version + event.ahead), |it| it.version);
                change = at.map_or(change, |at| &all[at]);
            }
            let versions = [change.new_image(), change.old_image()];
            if let Some(behind) = versions.into_iter().position(is_it) {
                let start = self.start_of(table, &slot, event.stay);
                let version = start.version + event.ahead - behind as u64;
                return Some(Anchor { version, ..start });
            }
        }
        let is_input = open.is_none() && !self.is_vacated(table, filing);
        let none = FxHashSet::default();
        is_input.then(|| input(slot.number_input(table, filing.check, &mut 0, &none)))
    }
}
