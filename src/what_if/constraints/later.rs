//! What happened to the keys of some tables, in both worlds, since they first differed.

use super::query;
use crate::history::definition::Definition;
use crate::history::reason::ByEffectReason;
use crate::history::{BEGINNING, Change, Header, Order, Part, Shape, TableId};
use crate::past::row_set::RowSet;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::Oid;
use crate::pg::backend::error;
use crate::pg::storage::rows::Spool;
use crate::pg::storage::tuple::Tuple;
use crate::table::TrackedTable;
use crate::what_if::passage::{self, Passage, State};
use rustc_hash::FxHashMap;
use std::cell::OnceCell;
use std::rc::Rc;

pub const START: Order = Order::start_of(BEGINNING);

pub type IsOn<'a> = &'a mut dyn FnMut(Part) -> bool;

/// One table.
pub struct Trail<'a> {
    pub tracked: Rc<TrackedTable>,
    pub passage: &'a Passage,
    /// The shapes of its later statements, each with the first that had it.
    pub shapes: FxHashMap<i64, (Shape, Order)>,
    /// Whether a transaction that is on wrote a key, in either world. No other can have failed.
    pub is_active: bool,
    /// The rows whose recorded keys changed. Sorted.
    changed: Vec<u64>,
    rows: OnceCell<Rows>,
}

struct Rows {
    /// Sorted.
    numbers: Vec<u64>,
    /// For each, whether it fares otherwise than in today's world, and then its states.
    states: Spool,
}

pub struct Later<'a> {
    pub past: &'a HistorySnapshot,
    from: i64,
    /// The first and last numbers of the commands that have several statements. Sorted, and disjoint.
    commands: Vec<(Order, u32)>,
    trails: Vec<Trail<'a>>,
}

impl<'a> Later<'a> {
    /// Takes one pass over later history.
    pub fn read(
        past: &'a HistorySnapshot,
        tables: Vec<(Rc<TrackedTable>, &'a Passage)>,
        is_on: IsOn,
    ) -> Self {
        let since = tables.iter().map(|(_, passage)| passage.since).min();
        let trail = |(tracked, passage): (_, &'a Passage)| Trail {
            tracked,
            passage,
            shapes: FxHashMap::default(),
            is_active: passage.has_part(&mut *is_on),
            changed: Vec::new(),
            rows: OnceCell::new(),
        };
        let mut later = Self {
            past,
            from: since.unwrap_or(Order::END).position,
            commands: Vec::new(),
            trails: tables.into_iter().map(trail).collect(),
        };
        let mut changed: Vec<RowSet> = later.trails.iter().map(|_| RowSet::default()).collect();
        let mut nested = FxHashMap::default();
        past.reader.each_header(later.from, |header| {
            error::check_interrupts();
            if header.tables.iter().any(|id| later.index_of(*id).is_some()) {
                later.take(header, is_on(header.part), &mut changed, &mut nested);
            }
        });
        for (trail, changed) in later.trails.iter_mut().zip(changed) {
            trail.changed = changed.into_sorted();
        }
        join(&mut later.commands);
        later
    }

    fn index_of(&self, table: TableId) -> Option<usize> {
        (self.trails.iter()).position(|trail| trail.tracked.table.id == table)
    }

    /// `nested` remembers for each shape whether another statement issued its statements.
    fn take(
        &mut self,
        header: &Header,
        is_on: bool,
        changed: &mut [RowSet],
        nested: &mut FxHashMap<i64, bool>,
    ) {
        let (past, mut commands) = (self.past, Vec::new());
        past.reader.each_record_of(header, |record| {
            let (body, order) = (record.body(), record.order());
            let starting = |statement| (Order { statement, ..order }, body.statement);
            if let Some(first) = body.first {
                // A note's own number is no statement's.
                commands.extend((first + 1 < body.statement).then(|| starting(first)));
                return;
            }
            // A routine's statement has no note if its triggers read nothing.
            if *(nested.entry(body.shape)).or_insert_with(|| is_nested(&Shape::load(body.shape))) {
                commands.push(starting(body.statement.saturating_sub(1)));
            }
            let Some(at) = self.index_of(record.table) else {
                return;
            };
            let trail = &mut self.trails[at];
            let known = trail.shapes.entry(body.shape);
            let (_, first) = known.or_insert_with(|| (Shape::load(body.shape), order));
            *first = order.min(*first);
            for change in past.changes(record) {
                let (old, new) = change.images(&trail.tracked.table);
                if passage::differ(old.as_ref(), new.as_ref(), trail.passage.columns()) {
                    changed[at].extend([change.row]);
                    trail.is_active |= is_on;
                }
            }
        });
        join(&mut commands);
        self.commands.append(&mut commands);
    }

    pub fn trail(&self, relation: Oid) -> Option<&Trail<'a>> {
        (self.trails.iter()).find(|trail| trail.tracked.relation == relation)
    }

    /// The moment at which keys are tested after a statement: the end of its command, or else of
    /// its transaction.
    pub fn test_after(&self, order: Order, is_deferred: bool) -> Order {
        let before = self.commands.partition_point(|(first, _)| *first <= order);
        let statement = match self.commands[..before].last() {
            _ if order == START => 0,
            // `Order::END` is later still, even for the current transaction.
            _ if is_deferred => u32::MAX - 1,
            Some((first, last)) if first.position == order.position => order.statement.max(*last),
            _ => order.statement,
        };
        Order { statement, ..order }
    }

    /// The live row that a column of a query's result names.
    pub fn row_of(&self, trail: &Trail, result: &Tuple, column: i16) -> Option<u64> {
        query::row_of(&self.past.reader, &trail.tracked, result, column)
    }

    /// Whether a row's keys changed or differed. Any other was always as the table holds it today.
    pub fn has_moved(&self, trail: &Trail, row: Option<u64>) -> bool {
        row.is_some_and(|row| self.rows(trail).numbers.binary_search(&row).is_ok())
    }

    /// Shows `visit` each such row, whether it fares otherwise than in today's world, and its
    /// states: at the start, and after each command that changed it.
    pub fn each_row(&self, trail: &Trail, mut visit: impl FnMut(u64, bool, Vec<State>)) {
        let rows = self.rows(trail);
        let mut numbers = rows.numbers.iter();
        rows.states.each_bytes(|bytes| {
            let row = *numbers.next().expect("each row has its states");
            visit(row, bytes[0] != 0, State::list(&bytes[1..]).collect());
        });
    }

    fn rows<'t>(&self, trail: &'t Trail) -> &'t Rows {
        trail.rows.get_or_init(|| {
            let (mut numbers, mut states) = (Vec::new(), Spool::of_bytes());
            let as_today = trail.passage.rows_as_today();
            let mut add = |row: u64, apart: &[State]| {
                error::check_interrupts();
                let is_new =
                    apart.iter().any(State::is_apart) && as_today.binary_search(&row).is_err();
                let mut bytes = vec![u8::from(is_new)];
                let changes = (self.past.reader).history(&trail.tracked.table, row, self.from);
                for state in self.merge(trail.passage, &changes, apart) {
                    state.put(&mut bytes);
                }
                numbers.push(row);
                states.push_bytes(&bytes);
            };
            let mut changed = trail.changed.iter().copied().peekable();
            trail.passage.each_row(|row, apart| {
                while let Some(other) = changed.next_if(|other| *other < row) {
                    add(other, &[]);
                }
                changed.next_if_eq(&row);
                add(row, apart);
            });
            changed.for_each(|row| add(row, &[]));
            Rows { numbers, states }
        })
    }

    /// While a row is not `apart`, both worlds follow its recorded `changes`.
    fn merge(&self, passage: &Passage, changes: &[Change], apart: &[State]) -> Vec<State> {
        let narrowed = |image: Option<_>| image.map(|image| passage.narrowed(image));
        let input = match changes.first() {
            Some(first) => narrowed(first.old_image()),
            None => apart.first().and_then(|state| state.recorded.clone()),
        };
        let mut states = vec![State {
            order: START,
            part: Part {
                transaction: 0,
                number: 0,
            },
            hypothetical: input.clone(),
            recorded: input,
        }];
        let (mut changes, mut apart) = (changes.iter().peekable(), apart.iter().peekable());
        let test = |order: Order| self.test_after(order, false);
        loop {
            let next = [
                changes.peek().map(|it| it.order),
                apart.peek().map(|it| it.order),
            ];
            let (Some(end), Some(before)) = (next.into_iter().flatten().min(), states.last())
            else {
                return states;
            };
            let (mut after, mut follows) = (before.clone(), !before.is_apart());
            let is_due = |order: Order| test(order) <= test(end);
            while let Some(change) = changes.next_if(|change| is_due(change.order)) {
                let new = narrowed(change.new_image());
                if new != after.recorded {
                    (after.order, after.part, after.recorded) = (change.order, change.part, new);
                }
            }
            while let Some(state) = apart.next_if(|state| is_due(state.order)) {
                if state.hypothetical != after.hypothetical {
                    (after.order, after.part) = (state.order, state.part);
                }
                (after.hypothetical, follows) = (state.hypothetical.clone(), !state.is_apart());
            }
            if follows {
                after.hypothetical = after.recorded.clone();
            }
            if (&after.hypothetical, &after.recorded) != (&before.hypothetical, &before.recorded) {
                states.push(after);
            }
        }
    }
}

fn is_nested(shape: &Shape) -> bool {
    use ByEffectReason::{ByFunction, ByTrigger};
    matches!(shape.reason(), Some(ByTrigger | ByFunction))
}

/// Sorts ranges of statements, and makes one of those that overlap.
fn join(ranges: &mut Vec<(Order, u32)>) {
    ranges.sort_unstable();
    ranges.dedup_by(|(first, last), (kept, end)| {
        let overlaps = first.position == kept.position && first.statement <= *end;
        if overlaps {
            *end = (*end).max(*last);
        }
        overlaps
    });
}
