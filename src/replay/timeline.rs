//! One table's statements from some position on, found by the values that they ask for.

use super::drawn::Draws;
use super::supply::Supply;
use super::triggers::Triggers;
use crate::history::definition::Definition;
use crate::history::key::{self, KeyColumn};
use crate::history::reader::Record;
use crate::history::{Change, Image, Order, Shape, bytes};
use crate::past::partitions::Moves;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::backend::transaction;
use crate::statement::program::Program;
use crate::table::TrackedTable;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

const CACHE_BYTES: usize = 32 << 20;
/// What a key takes in the cache, even without statements.
const ENTRY_BYTES: usize = 64;

pub struct KnownShape {
    pub id: i64,
    pub shape: Shape,
    /// What is left of it once its `BEFORE` row triggers have been run, if that is row-local.
    pub without_triggers: Option<Shape>,
    /// Which of the timeline's lists of key columns it is found by.
    pub key_set: Option<usize>,
    /// The outer `None` if it has yet to be compiled.
    program: RefCell<Option<Option<Rc<Program>>>>,
}

impl KnownShape {
    /// Has its program compiled anew when that is next needed.
    pub fn forget_program(&self) {
        self.program.take();
    }
}

type Statements = Rc<[(Order, Record)]>;

pub struct Timeline<'a> {
    pub past: &'a HistorySnapshot,
    pub tracked: Rc<TrackedTable>,
    pub triggers: Triggers<'a>,
    moves: Moves,
    draws: RefCell<Draws>,
    from: i64,
    shapes: FxHashMap<i64, KnownShape>,
    key_sets: Vec<Vec<KeyColumn>>,
    cache: RefCell<FxHashMap<i64, Statements>>,
    cached_bytes: Cell<usize>,
}

impl<'a> Timeline<'a> {
    pub fn new(past: &'a HistorySnapshot, tracked: Rc<TrackedTable>, from: i64) -> Self {
        let mut key_sets: Vec<Vec<KeyColumn>> = Vec::new();
        let mut shapes = FxHashMap::default();
        for (id, shape) in Shape::all_of(tracked.table.id) {
            let key_set = shape.matches_rows().then(|| {
                let columns = shape.keys.iter().map(|(column, _)| *column).collect();
                key_sets
                    .iter()
                    .position(|known| *known == columns)
                    .unwrap_or_else(|| {
                        key_sets.push(columns);
                        key_sets.len() - 1
                    })
            });
            shapes.insert(
                id,
                KnownShape {
                    id,
                    without_triggers: shape.without_triggers(),
                    shape,
                    key_set,
                    program: RefCell::default(),
                },
            );
        }
        Self {
            past,
            triggers: Triggers::new(past, &tracked),
            moves: Moves::new(past, &tracked, from),
            draws: Draws::new(Supply::of(past)).into(),
            tracked,
            from,
            shapes,
            key_sets,
            cache: RefCell::default(),
            cached_bytes: Cell::new(0),
        }
    }

    pub fn shape(&self, id: i64) -> &KnownShape {
        self.shapes.get(&id).unwrap_or_else(|| bytes::corrupt())
    }

    /// `None` if a type or function that the shape names is gone.
    pub fn program(&self, known: &KnownShape) -> Option<Rc<Program>> {
        let compile =
            || transaction::attempt(|| Program::compile(&self.tracked, &known.shape).into());
        known
            .program
            .borrow_mut()
            .get_or_insert_with(compile)
            .clone()
    }

    pub fn history(&self, row: u64) -> Vec<Change> {
        let mut changes = (self.past.reader).history(&self.tracked.table, row, self.from);
        self.moves.add_deletions(&mut changes);
        (self.draws.borrow_mut()).supply(&self.tracked, row, &mut changes);
        changes
    }

    pub fn key(&self, key_set: usize, row: &Image) -> i64 {
        key::of_values(
            self.tracked.table.id,
            self.key_sets[key_set]
                .iter()
                .map(|key| (*key, row.cell(key.column))),
        )
    }

    fn statements(&self, key: i64) -> Statements {
        let mut cache = self.cache.borrow_mut();
        if let Some(cached) = cache.get(&key) {
            return Rc::clone(cached);
        }
        let own = |record: &Record| {
            record.table == self.tracked.table.id && record.body().constants.is_some()
        };
        let found: Statements = self
            .past
            .reader
            .with_key(key, self.from)
            .into_iter()
            .filter(own)
            .map(|record| (record.order(), record))
            .collect();
        if self.cached_bytes.get() > CACHE_BYTES {
            cache.clear();
            self.cached_bytes.set(0);
        }
        let bytes: usize = found.iter().map(|(_, record)| record.size()).sum();
        self.cached_bytes
            .update(|cached| cached + ENTRY_BYTES + bytes);
        cache.insert(key, Rc::clone(&found));
        found
    }
}

/// The statements that could match the versions of one row, in order.
#[derive(Default)]
pub struct Candidates {
    /// Each watched key's next statement.
    queue: BTreeMap<(Order, i64), (Statements, usize)>,
    watched: FxHashSet<i64>,
}

impl Candidates {
    /// Adds the statements after `order` that ask for the values of `version`.
    pub fn watch(&mut self, timeline: &Timeline, version: &Image, order: Order) {
        for key in (0..timeline.key_sets.len()).map(|key_set| timeline.key(key_set, version)) {
            if self.watched.insert(key) {
                let statements = timeline.statements(key);
                let next = statements.partition_point(|(at, _)| *at <= order);
                self.enqueue(key, statements, next);
            }
        }
    }

    fn enqueue(&mut self, key: i64, statements: Statements, next: usize) {
        if let Some((order, _)) = statements.get(next) {
            self.queue.insert((*order, key), (statements, next));
        }
    }

    pub fn next_order(&self) -> Option<Order> {
        self.queue.first_key_value().map(|((order, _), _)| *order)
    }

    /// Takes the next statement and its key. A key that no version has any more is dropped instead.
    pub fn take(
        &mut self,
        still_wanted: impl FnOnce(&Record, i64) -> bool,
    ) -> Option<(Record, i64)> {
        let ((_, key), (statements, at)) = self.queue.pop_first()?;
        let record = statements[at].1.clone();
        if !still_wanted(&record, key) {
            self.watched.remove(&key);
            return None;
        }
        self.enqueue(key, statements, at + 1);
        Some((record, key))
    }

    pub fn clear(&mut self) {
        self.queue.clear();
        self.watched.clear();
    }
}
