//! A table whose affected rows all go through history together, and wait between commands.

use crate::history::undos::Subject;
use crate::history::{BEGINNING, Change, Image, Order, Version};
use crate::pg::overlay::Layer;
use crate::replay::annotations::Annotations;
use crate::replay::rerun::rewind;
use crate::replay::timeline::Timeline;
use crate::replay::walk::Walk;
use crate::replay::watcher::{Event, Step, writes_differ};
use crate::table::scan;
use crate::what_if::diff_builder::{Course, DiffBuilder, Live, input_is_off};
use crate::what_if::outcome::{Outcome, Scope};
use crate::what_if::spread::Spread;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;
use std::rc::Rc;
use upprov_algebra::Booleans;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// About what a row takes beside its images, and a change beside its own.
const ROW_BYTES: usize = 700;
const CHANGE_BYTES: usize = 200;

struct Row {
    walk: Walk<Booleans>,
    changes: Vec<Change>,
    live: Live,
    course: Course,
    /// Its version when the last command ended, if that was not the recorded one.
    settled: Option<Option<Image>>,
}

pub struct Followed<'a> {
    pub timeline: Timeline<'a>,
    builder: DiffBuilder<'a>,
    rows: FxHashMap<u64, Row>,
    /// Each row's next step.
    steps: BTreeSet<(Order, u64)>,
    /// The settled versions, but for the `stale` ones. Made for the first re-run.
    layer: Option<Rc<Layer>>,
    stale: FxHashSet<u64>,
    excluded: Option<rewind::Excluded>,
    /// Of all settled versions.
    pub digest: u64,
    apart: usize,
    last_rejoined: Order,
    row_bytes: usize,
}

impl Row {
    fn digest(&self, number: u64) -> u64 {
        let bytes = |version: &Option<Image>| version.clone().unwrap_or(Image::new(&[]));
        (self.settled.as_ref()).map_or(0, |own| xxh3_64_with_seed(bytes(own).bytes(), number))
    }
}

impl<'a> Followed<'a> {
    pub fn new(timeline: Timeline<'a>, scope: Scope) -> Self {
        Self {
            builder: DiffBuilder::new(timeline.past, &timeline.tracked, scope),
            excluded: rewind::Excluded::of(timeline.past, &timeline.tracked),
            timeline,
            rows: FxHashMap::default(),
            steps: BTreeSet::new(),
            layer: None,
            stale: FxHashSet::default(),
            digest: 0,
            apart: 0,
            last_rejoined: Order::start_of(BEGINNING),
            row_bytes: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        self.row_bytes
            + self.excluded.as_ref().map_or(0, |it| it.bytes)
            + self.layer.as_ref().map_or(0, |layer| layer.bytes())
    }

    /// Takes up a row at the start of history. Returns what stands for its being switched off.
    pub fn start(
        &mut self,
        world: &mut Annotations<Booleans>,
        (row, changes): (u64, Vec<Change>),
        unchanged: Option<Version>,
        is_as_today: bool,
    ) -> Option<Event> {
        let input = (changes.first().and_then(Change::old_image))
            .or(unchanged.as_ref().map(|own| &own.image));
        let walk = Walk::new(&self.timeline, world, row, input);
        let event =
            (input.filter(|_| !world.of(Subject::Row(row)))).map(|own| input_is_off(row, own));
        self.insert(row, walk, changes, unchanged).is_as_today = is_as_today;
        event
    }

    /// Takes up a row that has been the same in both worlds up to `order`. `live` is how a run
    /// found it, if one did; a row that `is_born` may never have been there.
    pub fn join(&mut self, row: u64, order: Order, live: Option<Version>, is_born: bool) {
        let (past, tracked) = (self.timeline.past, &self.timeline.tracked);
        let changes = self.timeline.history(row);
        let unchanged = (changes.is_empty() && !is_born)
            .then(|| match live {
                Some(Version { image, .. }) if tracked.identity.is_none() => Some(Version {
                    image,
                    prov_value: tracked.stamp(&past.reader, row),
                }),
                Some(live) if !live.prov_value.is_empty() => Some(live),
                _ => scan::find(tracked, &past.reader, row),
            })
            .flatten();
        let done = changes.partition_point(|change| change.order <= order);
        let recorded = match (changes.get(done), changes.last()) {
            (Some(next), _) if done == 0 => next.old_image(),
            (_, Some(_)) => changes[done - 1].new_image(),
            (_, None) => unchanged.as_ref().map(|own| &own.image),
        };
        let mut walk = Walk::at(row, recorded.cloned(), done);
        walk.overrule(&self.timeline, recorded.cloned(), order);
        self.insert(row, walk, changes, unchanged);
    }

    fn insert(
        &mut self,
        row: u64,
        walk: Walk<Booleans>,
        changes: Vec<Change>,
        unchanged: Option<Version>,
    ) -> &mut Course {
        let live = match changes.last() {
            Some(last) => Live::after(&self.timeline.tracked, last),
            None => unchanged.map_or(Live::NEVER, Live::unchanged),
        };
        let images =
            (changes.iter()).flat_map(|own| own.old_image().into_iter().chain(own.new_image()));
        self.row_bytes += ROW_BYTES + changes.len() * CHANGE_BYTES;
        self.row_bytes += images.map(Image::own_size).sum::<usize>();
        self.row_bytes += walk.recorded().map_or(0, Image::size);
        self.steps
            .extend(walk.next_order(&changes).map(|next| (next, row)));
        let own = Row {
            walk,
            changes,
            live,
            course: Course::default(),
            settled: None,
        };
        &mut self.rows.entry(row).or_insert(own).course
    }

    /// Says whether a row is still as the re-runs of earlier undos left it.
    pub fn foresee(&mut self, row: u64, is_foreseen: bool) {
        let row = self.rows.get_mut(&row).expect("a row that has joined");
        row.course.is_foreseen = is_foreseen;
    }

    pub fn has(&self, row: u64) -> bool {
        self.rows.contains_key(&row)
    }

    pub fn next_order(&self) -> Option<Order> {
        self.steps.first().map(|(order, _)| *order)
    }

    /// Takes the next step. Returns its row, and what happened to that.
    pub fn step(&mut self, world: &mut Annotations<Booleans>) -> Option<(u64, Vec<Event>)> {
        let (_, number) = self.steps.pop_first()?;
        let (row, mut events) = (self.rows.get_mut(&number)?, Vec::new());
        (row.walk).advance(&self.timeline, world, &row.changes, &mut events);
        (self.steps).extend(row.walk.next_order(&row.changes).map(|next| (next, number)));
        Some((number, events))
    }

    /// The row's version when the last command ended, if it differed then.
    pub fn settled(&self, row: u64) -> Option<Option<Image>> {
        self.rows.get(&row)?.settled.clone()
    }

    pub fn digest_of(&self, row: u64) -> u64 {
        self.rows[&row].digest(row)
    }

    pub fn version(&self, row: u64) -> Option<&Image> {
        self.rows[&row].walk.version()
    }

    pub fn recorded(&self, row: u64) -> Option<&Image> {
        self.rows[&row].walk.recorded()
    }

    /// Whether any row has differed at the end of a command, from `order` on.
    pub fn has_differed_since(&self, order: Order) -> bool {
        self.apart > 0 || self.last_rejoined >= order
    }

    /// Whether the command from `step` to `end` writes a row otherwise than it did, if it leaves
    /// the row as it is now. Unless a run tells if it `is_written`, only the values do.
    pub fn writes_otherwise(&self, step: Step, end: Order, is_written: Option<bool>) -> bool {
        let row = &self.rows[&step.row];
        let from = row.changes.partition_point(|own| own.order < step.order);
        let own = &row.changes[from..row.changes.partition_point(|own| own.order <= end)];
        let fact = (own.first().zip(own.last())).map(|it| [it.0.old_image(), it.1.new_image()]);
        let recorded = fact.map_or(row.walk.recorded(), |[before, _]| before);
        let before = row.settled.as_ref().map_or(recorded, Option::as_ref);
        let is_written = is_written.unwrap_or(fact.is_some()) || before != row.walk.version();
        let own = is_written.then_some([before, row.walk.version()]);
        writes_differ(own.unwrap_or_default(), fact.unwrap_or_default())
    }

    /// Gives a row the version that the command from `step` to `end` left it in. Returns the events
    /// that stand for that.
    pub fn overrule(&mut self, step: Step, end: Order, version: Option<Image>) -> Vec<Event> {
        let table = &self.timeline.tracked.table;
        let row = self.rows.get_mut(&step.row).expect("a row that has joined");
        let recorded = row.walk.recorded().cloned();
        // A run knows nothing of dropped columns, which later statements may still read.
        let earlier = row.settled.clone().unwrap_or_else(|| recorded.clone());
        let version = version.map(|own| table.complete(step.row, own.bytes()));
        let version = version.map(|own| match earlier.or(recorded.clone()) {
            Some(earlier) => {
                table.keep_drawn(&earlier, earlier.patched(own.bytes()), step.order.position)
            }
            None => own,
        });
        let mut events = Vec::new();
        if row.settled.as_ref() != Some(&version) {
            let unheld = version.clone().filter(|own| Some(own) != recorded.as_ref());
            events.push(Event::Moved { step, unheld });
        }
        if row.settled.is_some() || version != recorded {
            events.push(Event::Apart {
                step,
                hypothetical: version.clone(),
                recorded,
            });
        }
        if let Some(next) = row.walk.next_order(&row.changes) {
            self.steps.remove(&(next, step.row));
        }
        if row.walk.version() != version.as_ref() {
            (row.course.is_as_today, row.course.is_overruled) = (false, true);
        }
        row.walk.overrule(&self.timeline, version, end);
        (self.steps).extend(
            row.walk
                .next_order(&row.changes)
                .map(|next| (next, step.row)),
        );
        events
    }

    /// Ends the command for a row, with the events that stand.
    pub fn settle(&mut self, number: u64, order: Order, events: Vec<Event>, spread: &mut Spread) {
        let row = self.rows.get_mut(&number).expect("a row that has joined");
        (events.into_iter()).for_each(|event| self.builder.take(event, &mut row.course, spread));
        let now = row.walk.is_apart().then(|| row.walk.version().cloned());
        if now != row.settled {
            self.apart =
                self.apart + usize::from(now.is_some()) - usize::from(row.settled.is_some());
            if now.is_none() {
                self.last_rejoined = order;
            }
            self.digest = self.digest.wrapping_sub(row.digest(number));
            row.settled = now;
            self.digest = self.digest.wrapping_add(row.digest(number));
            self.stale.insert(number);
        }
    }

    /// The rows that differed when the last command ended.
    pub fn layer(&mut self) -> Rc<Layer> {
        let tracked = &self.timeline.tracked;
        let layer = (self.layer).get_or_insert_with(|| Rc::new(Layer::new(tracked.relation)));
        if let Some(excluded) = &mut self.excluded {
            excluded.add(self.stale.iter().copied().collect(), |today, row| {
                today.find(row, &self.rows[&row].live.actual.as_ref()?.image)
            });
        }
        for row in std::mem::take(&mut self.stale) {
            match &self.rows[&row].settled {
                Some(version) => {
                    rewind::put(layer, (tracked, &self.excluded), row, version.as_ref())
                }
                None => layer.unset(row),
            }
        }
        Rc::clone(layer)
    }

    /// `None` if it has no affected row, unless it `is_written` by what the hypothesis names.
    pub fn finish(mut self, is_written: bool) -> Option<Outcome> {
        let mut rows: Vec<(u64, Row)> = self.rows.into_iter().collect();
        rows.sort_unstable_by_key(|(number, _)| *number);
        (self.builder).expect(rows.iter().map(|(number, _)| *number).collect());
        let has_rows = !rows.is_empty();
        for (at, (_, row)) in rows.into_iter().enumerate() {
            (self.builder).conclude(at, row.live, row.walk.version(), row.course);
        }
        (has_rows || is_written).then(|| self.builder.finish())
    }
}
