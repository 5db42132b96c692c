//! One table's statements from some position on, found by the values that they ask for.

use super::choices::Choices;
use super::counterparts::Counterparts;
use super::drawn::Draws;
use super::sieve::Sieve;
use super::supply::Supply;
use super::triggers::Triggers;
use crate::history::definition::Definition;
use crate::history::key::{self, KeyColumn};
use crate::history::reader::Record;
use crate::history::shape::Given;
use crate::history::{Change, Image, Order, Part, Shape, bytes};
use crate::past::partitions::Moves;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::backend::transaction;
use crate::statement::given;
use crate::statement::program::Program;
use crate::table::TrackedTable;
use rustc_hash::FxHashMap;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

const CACHE_BYTES: usize = 32 << 20;
/// What a key takes in the cache, even without statements.
const ENTRY_BYTES: usize = 64;

/// Fewer statements than this are all tried.
const WORTH_A_SIEVE: usize = 8;

pub struct KnownShape {
    pub id: i64,
    pub shape: Shape,
    /// What is left of it once its `BEFORE` row triggers have been run, if that is row-local.
    pub without_triggers: Option<Shape>,
    /// Which of the timeline's lists of key columns it is found by.
    pub key_set: Option<usize>,
    /// The outer `None` if it has yet to be compiled.
    program: RefCell<Option<Option<Rc<Program>>>>,
    given: OnceCell<Rc<Given>>,
}

impl KnownShape {
    /// Has its program compiled anew when that is next needed.
    pub fn forget_program(&self) {
        self.program.take();
    }
}

/// Those that have one key.
pub(super) struct Statements {
    pub all: Vec<(Order, Record)>,
    pub sieve: Option<Sieve>,
}

pub struct Timeline<'a> {
    pub past: &'a HistorySnapshot,
    pub tracked: Rc<TrackedTable>,
    pub triggers: Triggers<'a>,
    moves: Moves,
    draws: RefCell<Draws>,
    counterparts: RefCell<Counterparts>,
    from: i64,
    /// What came before this is taken as it really was.
    pub(super) start: Order,
    shapes: FxHashMap<i64, KnownShape>,
    key_sets: Vec<Vec<KeyColumn>>,
    cache: RefCell<FxHashMap<i64, Rc<Statements>>>,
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
                    given: OnceCell::new(),
                },
            );
        }
        Self {
            past,
            triggers: Triggers::new(past, &tracked),
            moves: Moves::new(&past.reader, &tracked, from),
            draws: Draws::new(Supply::of(past)).into(),
            counterparts: RefCell::default(),
            tracked,
            from,
            start: Order::start_of(from),
            shapes,
            key_sets,
            cache: RefCell::default(),
            cached_bytes: Cell::new(0),
        }
    }

    /// Without the history that a world keeps as it really was.
    pub fn under(mut self, choices: &Choices) -> Self {
        let kept = choices.kept_until(self.tracked.table.id);
        self.start = self.start.max(kept.unwrap_or(self.start));
        self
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

    pub fn given<'k>(&self, known: &'k KnownShape) -> &'k Rc<Given> {
        (known.given).get_or_init(|| given::of_shape(&self.tracked, &known.shape).into())
    }

    /// The row with this `key` that a statement of `part` really updated, before and after.
    pub fn counterpart(&self, part: Part, statement: u32, key: Image) -> Option<(Image, Image)> {
        let given = |shape| Rc::clone(self.given(self.shape(shape)));
        let mut all = self.counterparts.borrow_mut();
        let updates = all.of((self.past, &self.tracked), part, given);
        updates.get(&(statement, key)).cloned()
    }

    pub fn history(&self, row: u64) -> Vec<Change> {
        let mut changes = (self.past.reader).history(&self.tracked.table, row, self.from);
        self.moves.add_deletions(&mut changes);
        (self.draws.borrow_mut()).supply(&self.tracked, row, &mut changes);
        changes.retain(|change| change.order >= self.start);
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

    /// All that the statements which could match `row` may have.
    pub(super) fn keys(&self, row: &Image) -> impl Iterator<Item = i64> {
        (0..self.key_sets.len()).map(|key_set| self.key(key_set, row))
    }

    /// Whether some statement is found by a value in this column.
    pub fn has_key_in(&self, column: usize) -> bool {
        (self.key_sets.iter().flatten()).any(|key| key.column == column)
    }

    pub(super) fn statements(&self, key: i64) -> Rc<Statements> {
        let mut cache = self.cache.borrow_mut();
        if let Some(cached) = cache.get(&key) {
            return Rc::clone(cached);
        }
        let own = |record: &Record| {
            record.table == self.tracked.table.id && record.body().constants.is_some()
        };
        let all: Vec<(Order, Record)> = self
            .past
            .reader
            .with_key(key, self.from)
            .into_iter()
            .filter(own)
            .map(|record| (record.order(), record))
            .collect();
        let programs = all.iter().map(|(_, record)| {
            let body = record.body();
            let known = self.shape(body.shape);
            let has_more = known.shape.conditions.len() > known.shape.keys.len();
            let program = has_more.then(|| self.program(known)).flatten();
            (program, body.constants.unwrap_or_default())
        });
        let sieve = (all.len() >= WORTH_A_SIEVE).then(|| Sieve::new(programs));
        let found = Rc::new(Statements {
            sieve: sieve.flatten(),
            all,
        });
        // Every row asks for those without a key, so they stay.
        let keyless = key::of_values(self.tracked.table.id, []);
        if self.cached_bytes.get() > CACHE_BYTES {
            cache.retain(|key, _| *key == keyless);
            self.cached_bytes.set(0);
        }
        if key != keyless {
            let records = found.all.iter().map(|(_, record)| record.size());
            let bytes: usize = records.chain(found.sieve.as_ref().map(Sieve::bytes)).sum();
            (self.cached_bytes).update(|cached| cached + ENTRY_BYTES + bytes);
        }
        cache.insert(key, Rc::clone(&found));
        found
    }
}
