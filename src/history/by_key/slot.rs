//! The changes that are filed under one slot, strung together.

use crate::history::by_key::carried::Carried;
use crate::history::by_key::departure::{Departure, Whereabouts};
use crate::history::by_key::mark::{Link, Mark, Site};
use crate::history::filing;
use crate::history::{BEGINNING, Change, Image, Order, Table};
use crate::pg::backend::error;
use crate::pg::{Error, State};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use upprov_algebra::Anchor;
use xxhash_rust::xxh3::xxh3_64;

/// Sorts a slot's changes: a statement first takes rows away, and then adds others.
pub type Rank = (Order, Option<u64>, Site);

pub struct Event {
    /// With marks for its `prov` values.
    pub change: Change,
    pub link: Link,
    marks: [Option<Mark>; 2],
    pub stay: usize,
    /// By how many versions it leaves the row ahead of the stay's start.
    pub ahead: u64,
}

/// One row, from when it comes into the slot until it leaves.
pub struct Stay {
    /// Its first version here. That of a row from another slot is found when it is needed.
    pub start: Cell<Option<Anchor>>,
    pub events: Vec<usize>,
    pub state: Presence,
    /// The state that it was carried in.
    carried: Option<Presence>,
    pub whereabouts: Option<Whereabouts>,
    pub is_open: bool,
    /// The position at which it left with its partition.
    left_at: Option<i64>,
}

/// What a row in the slot is recognised by.
#[derive(Clone, Copy)]
pub struct Presence {
    pub site: Site,
    pub key: u64,
    /// A digest of its values, or of its key if it was carried or a value is omitted.
    pub content: u64,
    since: i64,
    /// Whether no other row can have its key.
    is_unique: bool,
}

#[derive(Default)]
pub struct Slot {
    pub number: u64,
    pub events: Vec<Event>,
    pub stays: Vec<Stay>,
    /// The open stays, by their site, and in order of their content and storage.
    pub by_site: BTreeMap<Site, usize>,
    pub by_content: Vec<(u64, u32, usize)>,
    /// The stays that do not come from another slot, in order of their rows.
    pub by_row: Vec<(u64, usize)>,
    /// The events by which rows leave for another slot, by position and turn.
    pub departures: FxHashMap<(i64, u64), usize>,
    /// For the tail of a row with this home, the other slots where it begins. Sorted.
    pub returns: Vec<(u64, u64)>,
    /// The numbers with this home that are in use, and from which position.
    pub taken: FxHashMap<u64, i64>,
    pub count: u64,
    /// What that became at each position.
    counts: Vec<(i64, u64)>,
}

impl Presence {
    /// Of a version that is filed under `slot`.
    pub fn of(table: &Table, slot: u64, image: &Image, site: Site, since: i64) -> Self {
        let key = table.key.as_ref().expect("a table without the column");
        let (key, digest) = key.filed(&table.first_rows, image.bytes(), slot);
        Self {
            site,
            key: digest,
            is_unique: key.is_unique,
            content: match image.has_lost() {
                true => digest,
                false => xxh3_64(table.visible(image).bytes()),
            },
            since,
        }
    }
}

pub fn marks(old: Option<&[u8]>, new: Option<&[u8]>) -> [Option<Mark>; 2] {
    let old = old.map(|old| Mark::read(old, None));
    [old, new.map(|new| Mark::read(new, old.as_ref()))]
}

pub fn rank(order: Order, link: Link, [old, new]: &[Option<Mark>; 2]) -> Rank {
    let site = old.or(*new).map_or(Site::unknown(0), |mark| mark.site);
    (order, old.is_none().then(|| link.turn()), site)
}

impl Event {
    pub fn rank(&self) -> Rank {
        rank(self.change.order, self.link, &self.marks)
    }

    fn is_arrival(&self) -> bool {
        self.change.old.is_none() && matches!(self.link, Link::Move { .. })
    }
}

impl Stay {
    fn new(start: Option<Anchor>, state: Presence) -> Self {
        Self {
            start: start.into(),
            events: Vec::new(),
            state,
            carried: None,
            whereabouts: None,
            is_open: true,
            left_at: None,
        }
    }
}

fn too_many(table: &Table) -> ! {
    let (name, most) = (table.name(), filing::COUNTS);
    let message = format!("table \"{name}\" has had more than {most} rows with one key");
    Error::new(State::ERRCODE_PROGRAM_LIMIT_EXCEEDED, message)
        .hint("Track it with the column prov.")
        .raise()
}

type Contents = BTreeSet<(u64, u32, usize)>;

impl Slot {
    pub fn new(
        table: &Table,
        number: u64,
        carried: impl Iterator<Item = Carried>,
        changes: Vec<Change>,
        departures: &[Departure],
    ) -> Self {
        let mut slot = Self {
            number,
            ..Self::default()
        };
        let mut contents = Contents::new();
        carried.for_each(|entry| slot.carry(entry, &mut contents));

        slot.sort(changes);
        let mut due = (0..departures.len()).peekable();
        for at in 0..slot.events.len() {
            error::check_interrupts();
            let order = slot.events[at].change.order;
            while let Some(next) = due.next_if(|next| departures[*next].order < order) {
                slot.depart(&departures[next..], &mut contents);
            }
            slot.apply(table, at, &mut contents);
        }
        due.for_each(|next| slot.depart(&departures[next..], &mut contents));
        slot.by_content = contents.into_iter().collect();
        slot.give_numbers(table);
        slot
    }

    fn carry(&mut self, entry: Carried, contents: &mut Contents) {
        match entry {
            Carried::Row {
                anchor,
                site,
                key,
                whereabouts,
            } => {
                let state = Presence {
                    site,
                    key,
                    content: key,
                    since: BEGINNING,
                    is_unique: false,
                };
                self.stays.push(Stay {
                    carried: Some(state),
                    whereabouts,
                    ..Stay::new(Some(anchor), state)
                });
                self.enter(self.stays.len() - 1, state, contents);
            }
            Carried::Taken { row, slot } => {
                self.taken.insert(row, BEGINNING);
                self.returns.push((filing::tail(row), slot));
            }
            Carried::Return { row, slot } => self.returns.push((filing::tail(row), slot)),
            Carried::Count(count) => {
                self.count = count;
                self.counts.push((BEGINNING, count));
            }
        }
    }

    /// Makes events of the changes, and takes in those that only hold a link.
    fn sort(&mut self, changes: Vec<Change>) {
        let mut destinations = FxHashMap::default();
        for change in changes {
            let link = Link::from_number(change.version);
            let [old, new] = [&change.old, &change.new]
                .map(|version| version.as_ref().map(|own| &own.prov_value[..]));
            match (marks(old, new), link) {
                ([None, None], Link::Return { tail, slot }) => self.returns.push((tail, slot)),
                ([None, None], _) => {
                    destinations.insert((change.order.position, link.turn()), link);
                }
                (marks, _) => self.events.push(Event {
                    change,
                    link,
                    marks,
                    stay: 0,
                    ahead: 0,
                }),
            }
        }
        self.events.sort_by_key(Event::rank);
        for (at, event) in self.events.iter_mut().enumerate() {
            if let (Link::Move { turn, .. }, None) = (event.link, &event.change.new) {
                let name = (event.change.order.position, turn);
                event.link = destinations.get(&name).copied().unwrap_or(event.link);
                self.departures.insert(name, at);
            }
        }
        self.returns.sort_unstable();
        self.returns.dedup();
    }

    fn enter(&mut self, stay: usize, state: Presence, contents: &mut Contents) {
        (self.stays[stay].state, self.stays[stay].is_open) = (state, true);
        self.by_site.insert(state.site, stay);
        contents.insert((state.content, state.site.storage, stay));
    }

    fn leave(&mut self, stay: usize, contents: &mut Contents) {
        let state = self.stays[stay].state;
        self.stays[stay].is_open = false;
        if self.by_site.get(&state.site) == Some(&stay) {
            self.by_site.remove(&state.site);
        }
        contents.remove(&(state.content, state.site.storage, stay));
    }

    /// Ends the stays that the first of `departures` took along. An equal row that comes is another.
    fn depart(&mut self, departures: &[Departure], contents: &mut Contents) {
        let departure = &departures[0];
        let is_taken = |stay: &usize| {
            error::check_interrupts();
            let stay = &self.stays[*stay];
            let image = match stay.events.last() {
                Some(last) => self.events[*last].change.new_image(),
                None => (stay.whereabouts.as_ref())
                    .filter(|own| departures.iter().all(|later| later.name != own.after))
                    .map(|own| &own.key),
            };
            image.is_some_and(&departure.holds)
        };
        let taken: Vec<usize> = contents.iter().map(|own| own.2).filter(is_taken).collect();
        for stay in taken {
            self.leave(stay, contents);
            self.stays[stay].left_at = Some(departure.order.position);
        }
    }

    /// The stay that lies exactly there.
    pub fn at_site(&self, site: Site, key: u64) -> Option<usize> {
        let found = self.by_site.get(&site).copied();
        found.filter(|stay| self.stays[*stay].state.key == key)
    }

    /// The stay of the row that a change found, unless that is one that history has not met.
    fn find(&self, old: &Presence, contents: &Contents) -> Option<usize> {
        let storage = old.site.storage;
        // In the same file, an equal row at another site is another row.
        let elsewhere = |content| {
            let before = contents.range((content, 0, 0)..(content, storage, 0));
            let after = (content, storage, usize::MAX)..=(content, u32::MAX, usize::MAX);
            before.chain(contents.range(after)).next().map(|own| own.2)
        };
        // It was changed outside history. A trigger can replace a row ahead of its statement.
        let has_key = |stay: &usize| {
            let state = &self.stays[*stay].state;
            state.key == old.key && state.since < old.since
        };
        let by_key = || contents.iter().map(|own| own.2).filter(has_key).max();
        // A value is omitted only while the key tells the rows apart.
        let with_any_content = || {
            let others = contents.iter().filter(|own| own.1 != storage);
            (others.map(|own| own.2)).rfind(|stay| self.stays[*stay].state.key == old.key)
        };
        (self.at_site(old.site, old.key))
            .or_else(|| elsewhere(old.content))
            .or_else(|| elsewhere(old.key))
            .or_else(|| (old.content == old.key).then(with_any_content)?)
            .or_else(|| old.is_unique.then(by_key)?)
    }

    fn apply(&mut self, table: &Table, at: usize, contents: &mut Contents) {
        let Event { change, marks, .. } = &self.events[at];
        let state = |image: Option<&Image>, mark: Option<Mark>| {
            Some(Presence::of(
                table,
                self.number,
                image?,
                mark?.site,
                change.order.position,
            ))
        };
        let old = state(change.old_image(), marks[0]);
        let new = state(change.new_image(), marks[1]);
        let given = marks[0].or(marks[1]).and_then(|mark| mark.anchor);
        let found = (old.filter(|_| given.is_none())).and_then(|old| self.find(&old, contents));
        let stay = found.unwrap_or_else(|| {
            let first = old.or(new).expect("an event has a version");
            self.stays.push(Stay::new(given, first));
            self.stays.len() - 1
        });
        let ahead = self.ahead_of(stay) + u64::from(old.is_some());
        (self.events[at].stay, self.events[at].ahead) = (stay, ahead);
        self.stays[stay].events.push(at);
        self.leave(stay, contents);
        if let Some(new) = new {
            self.enter(stay, new, contents);
        }
    }

    /// How many versions a stay's row has had in it after the first.
    pub fn ahead_of(&self, stay: usize) -> u64 {
        (self.stays[stay].events.last()).map_or(0, |last| self.events[*last].ahead)
    }

    /// In order of their appearance, so that later history changes none.
    fn give_numbers(&mut self, table: &Table) {
        let first_event = |stay: &Stay| {
            stay.events
                .first()
                .filter(|_| stay.carried.is_none())
                .copied()
        };
        let mut order: Vec<_> = (self.stays.iter().enumerate())
            .map(|(at, stay)| (first_event(stay).map(|first| &self.events[first]), stay, at))
            .filter(|(first, ..)| !first.is_some_and(Event::is_arrival))
            .map(|(first, stay, at)| {
                let position = first.map_or(BEGINNING, |first| first.change.order.position);
                let is_new = first.is_some_and(|first| first.change.old.is_none());
                let mark = first.and_then(|first| first.marks[0].or(first.marks[1]));
                let check = mark.map_or(0, |mark| mark.check);
                (position, stay.start.get().is_none(), is_new, at, check)
            })
            .collect();
        order.sort_unstable();
        let (mut probes, none) = (FxHashMap::default(), FxHashSet::default());
        for (position, _, is_new, at, check) in order {
            let anchor = self.stays[at].start.get().unwrap_or_else(|| {
                let row = match is_new {
                    true => self.number_insertion(table, check, position),
                    false => {
                        self.number_input(table, check, probes.entry(check).or_default(), &none)
                    }
                };
                Anchor { row, version: 0 }
            });
            self.stays[at].start.set(Some(anchor));
            self.by_row.push((anchor.row, at));
            if filing::home(anchor.row) == self.number {
                self.taken.entry(anchor.row).or_insert(position);
            }
        }
        self.by_row.sort_unstable();
    }

    /// Equal inputs take the numbers that follow their first. `probes` of those have been tried, and
    /// the `claimed` ones are in use as well.
    pub fn number_input(
        &self,
        table: &Table,
        check: u64,
        probes: &mut u64,
        claimed: &FxHashSet<u64>,
    ) -> u64 {
        while *probes < filing::COUNTS {
            let row = filing::first_row(self.number, (check + *probes) % filing::COUNTS);
            *probes += 1;
            if !self.taken.contains_key(&row) && !claimed.contains(&row) {
                return row;
            }
        }
        too_many(table)
    }

    fn number_insertion(&mut self, table: &Table, check: u64, position: i64) -> u64 {
        let first = filing::first_row(self.number, check);
        if check != filing::NO_CHECK && !self.taken.contains_key(&first) {
            return first;
        }
        let row = |count| filing::later_row(self.number, count);
        let mut counts = self.count..self.count + filing::COUNTS;
        let count = counts.find(|count| !self.taken.contains_key(&row(*count)));
        let count = count.unwrap_or_else(|| too_many(table));
        self.count = count + 1;
        self.counts.push((position, self.count));
        filing::later_row(self.number, count)
    }

    /// A stay just before `cutoff`, if it was open then, and by how many versions it was ahead.
    pub fn state_before(&self, table: &Table, stay: &Stay, cutoff: i64) -> Option<(Presence, u64)> {
        if stay.left_at.is_some_and(|position| position < cutoff) {
            return None;
        }
        let is_before = |at: &usize| self.events[*at].change.order.position < cutoff;
        match stay.events[..stay.events.partition_point(is_before)].last() {
            Some(last) => {
                let Event {
                    change,
                    marks,
                    ahead,
                    ..
                } = &self.events[*last];
                let (image, site) = (change.new_image()?, marks[1]?.site);
                Some((
                    Presence::of(table, self.number, image, site, BEGINNING),
                    *ahead,
                ))
            }
            None => Some((stay.carried?, 0)),
        }
    }

    pub fn count_before(&self, cutoff: i64) -> u64 {
        let before = self
            .counts
            .iter()
            .take_while(|(position, _)| *position < cutoff);
        before.last().map_or(0, |(_, count)| *count)
    }

    pub fn size(&self) -> usize {
        let images = (self.events.iter()).flat_map(|event| {
            event
                .change
                .old_image()
                .into_iter()
                .chain(event.change.new_image())
        });
        let bytes: usize = images.map(|image| image.own_size()).sum();
        bytes + 400 * (1 + self.events.len() + self.stays.len())
    }
}
