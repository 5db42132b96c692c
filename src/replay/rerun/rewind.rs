//! A table as it really was at some point, which only moves forward.

use super::run::check_size;
use crate::history::Reader;
use crate::history::definition::Definition;
use crate::history::reader::Record;
use crate::history::reason::ByEffectReason;
use crate::history::{BEGINNING, Image, Order, Shape, gaps};
use crate::past::snapshot::HistorySnapshot;
use crate::past::today::Today;
use crate::pg::backend::error;
use crate::pg::backend::transaction::Owner;
use crate::pg::overlay::Identify;
use crate::pg::overlay::Layer;
use crate::pg::overlay::View;
use crate::pg::scratch;
use crate::pg::{Lock, Oid};
use crate::table::TrackedTable;
use crate::table::scan;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::VecDeque;
use std::rc::Rc;

pub struct Rewind {
    pub tracked: Rc<TrackedTable>,
    /// The rows that have changed since that point.
    pub layer: Rc<Layer>,
    /// The position at which the table's history starts.
    pub since: i64,
    /// Before this, the table may have held rows that history does not show.
    pub whole_from: Order,
    /// The position of the first point.
    from: i64,
    /// Their changes, in order, and how many each has.
    ahead: VecDeque<Record>,
    counts: FxHashMap<u64, u32>,
    record_bytes: usize,
    /// For a table with excluded columns, what those hold in the rows that have changed.
    excluded: Option<Excluded>,
    reader: Rc<Reader>,
    pub leaves: Rc<FxHashMap<Oid, Rc<TrackedTable>>>,
}

/// The cells of excluded columns, for the rows of a layer. No command that is run again reads
/// them, but constraints do.
pub struct Excluded {
    today: Today,
    cells: FxHashMap<u64, Image>,
    pub bytes: usize,
}

impl Excluded {
    pub fn of(past: &HistorySnapshot, tracked: &Rc<TrackedTable>) -> Option<Self> {
        Today::of(past, tracked).map(|today| Self {
            today,
            cells: FxHashMap::default(),
            bytes: 0,
        })
    }

    /// `find` gives a row's cells if the table still has it.
    pub fn add(&mut self, mut rows: Vec<u64>, find: impl Fn(&mut Today, u64) -> Option<Image>) {
        rows.retain(|row| !self.cells.contains_key(row));
        rows.sort_unstable();
        rows.dedup();
        self.today.expect(rows.iter().copied());
        for row in rows {
            error::check_interrupts();
            let cells = find(&mut self.today, row).unwrap_or_else(|| self.today.stand_ins(row));
            self.bytes += size_of::<(u64, Image)>() + cells.bytes().len();
            check_size(self.bytes);
            self.cells.insert(row, cells);
        }
    }
}

/// Lets `image` stand in for a row.
pub fn put(
    layer: &Layer,
    (tracked, excluded): (&TrackedTable, &Option<Excluded>),
    row: u64,
    image: Option<&Image>,
) {
    let whole =
        (image.zip(excluded.as_ref())).map(|(image, it)| it.today.join(image, &it.cells[&row]));
    scratch(|memory| {
        let values = (whole.as_ref().or(image)).map(|image| tracked.values(memory, image, None));
        layer.set(row, values.as_deref())
    });
}

impl Rewind {
    /// Just before `point`. `check` is told the bytes that it holds as they grow.
    pub fn new(
        past: &HistorySnapshot,
        tracked: Rc<TrackedTable>,
        point: Order,
        check: impl Fn(usize),
    ) -> Self {
        let id = tracked.table.id;
        let hides_rows = |shape: &Shape| {
            shape.departure.is_some() || shape.reason() == Some(&ByEffectReason::TriggersDisabled)
        };
        let shapes = Shape::all_of(id).into_iter();
        let hiding: FxHashSet<i64> = (shapes.filter(|(_, shape)| hides_rows(shape)))
            .map(|(id, _)| id)
            .collect();
        let gap = gaps::latest(id).map_or(BEGINNING, |edge| edge.position);
        let (mut ahead, mut record_bytes, mut whole_from) = (Vec::new(), 0, Order::start_of(gap));
        past.reader.each_header(point.position, |header| {
            if header.tables.contains(&id) {
                past.reader.each_record_of(header, |record| {
                    let body = record.body();
                    if record.table != id || record.order() < point {
                        return;
                    } else if hiding.contains(&body.shape) {
                        whole_from = whole_from.max(record.order());
                    }
                    if !body.changes.is_empty() {
                        record_bytes += record.size();
                        check(record_bytes);
                        ahead.push(record.clone());
                    }
                });
            }
        });
        ahead.sort_by_cached_key(Record::order);
        let mut rewind = Self {
            layer: Rc::new(Layer::new(tracked.relation)),
            since: past.inputs(id).map_or(i64::MAX, |inputs| inputs.since),
            reader: Rc::clone(&past.reader),
            leaves: Rc::new(
                (scan::leaves(&tracked, Lock::AccessShare).into_iter())
                    .map(|(_, leaf)| (leaf.relation, Rc::new(leaf)))
                    .collect(),
            ),
            from: point.position,
            ahead: ahead.into(),
            counts: FxHashMap::default(),
            excluded: Excluded::of(past, &tracked),
            tracked,
            whole_from,
            record_bytes,
        };
        if let Some(excluded) = &mut rewind.excluded {
            let changes = |record| past.reader.changes(&rewind.tracked.table, record);
            let rows = rewind.ahead.iter().flat_map(changes).map(|it| it.row);
            excluded.add(rows.collect(), |today, row| {
                today.find_changed(row, point.position)
            });
        }
        rewind.fill(check);
        rewind
    }

    /// A trigger can change a row before the statement that fired it does, so versions tell the order.
    fn fill(&mut self, check: impl Fn(usize)) {
        let mut earliest = FxHashMap::default();
        let (reader, table) = (&self.reader, &self.tracked.table);
        for change in self
            .ahead
            .iter()
            .flat_map(|record| reader.changes(table, record))
        {
            *self.counts.entry(change.row).or_default() += 1;
            let rank = (change.version, change.old.is_none());
            if earliest.get(&change.row).is_none_or(|known| rank < *known) {
                error::check_interrupts();
                if earliest.insert(change.row, rank).is_none() {
                    self.tracked.look_out_for(reader, change.row);
                }
                let old = change
                    .old
                    .and_then(|_| reader.images(table, &change, self.from).0);
                put(
                    &self.layer,
                    (&self.tracked, &self.excluded),
                    change.row,
                    old.as_ref(),
                );
                check(self.bytes());
            }
        }
    }

    /// Moves to just before `point`, which lies between two commands.
    pub fn advance(&mut self, point: Order) {
        let count = self.ahead.partition_point(|record| record.order() < point);
        let passed: Vec<Record> = self.ahead.drain(..count).collect();
        self.record_bytes -= passed.iter().map(Record::size).sum::<usize>();
        let (reader, table) = (&self.reader, &self.tracked.table);
        let mut changes: Vec<_> =
            (passed.iter().flat_map(|own| reader.changes(table, own))).collect();
        changes.sort_by_key(|change| (change.row, change.version, change.old.is_none()));
        for same in changes.chunk_by(|a, b| a.row == b.row) {
            error::check_interrupts();
            let last = &same[same.len() - 1];
            let left = self
                .counts
                .get_mut(&last.row)
                .expect("counted at the start");
            *left -= same.len() as u32;
            if *left == 0 {
                self.counts.remove(&last.row);
                self.layer.unset(last.row);
            } else {
                let new = reader.images(table, last, self.from).1;
                put(
                    &self.layer,
                    (&self.tracked, &self.excluded),
                    last.row,
                    new.as_ref(),
                );
            }
        }
    }

    /// The table under `layers`, for a run.
    pub fn view(&self, layers: Vec<Rc<Layer>>) -> View {
        let (reader, leaves) = (Rc::clone(&self.reader), Rc::clone(&self.leaves));
        let owner = Owner::current();
        let identify = move |leaf: Oid| -> Identify {
            let (reader, leaf) = (Rc::clone(&reader), leaves.get(&leaf).cloned());
            Rc::new(move |row, is_needed| {
                let leaf = leaf.as_ref()?;
                let anchor = owner.within(|| match is_needed {
                    true => leaf.anchor(&reader, row),
                    false => leaf.known_anchor(&reader, row),
                });
                Some(anchor?.row)
            })
        };
        View::Tracked {
            layers,
            identify: Rc::new(identify),
        }
    }

    pub fn bytes(&self) -> usize {
        self.record_bytes
            + self.layer.bytes()
            + self.counts.len() * 16
            + self.excluded.as_ref().map_or(0, |it| it.bytes)
    }
}
