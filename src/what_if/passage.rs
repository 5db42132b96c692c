//! How a table's rows differed on the way to today, as far as its keys can tell.

use crate::history::image::cells;
use crate::history::{Cell, Image, Order, Part};
use crate::pg::storage::rows::Spool;
use crate::pg::storage::spi::Query;
use crate::pg::{Oid, Value, scratch};
use crate::table::{TrackedTable, keys};
use pgrx::pg_sys;
use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::rc::Rc;

const FILTER_WORDS: u64 = 1 << 13;

/// A row just after a statement, with only the columns that keys depend on.
#[derive(Clone)]
pub struct State {
    pub order: Order,
    pub part: Part,
    pub hypothetical: Option<Image>,
    pub recorded: Option<Image>,
}

impl State {
    pub fn is_apart(&self) -> bool {
        self.hypothetical != self.recorded
    }

    /// Appends it to a list.
    pub fn put(&self, out: &mut Vec<u8>) {
        Cell::Bytes(&statement_bytes(self.order, self.part)).put(out);
        for image in [&self.hypothetical, &self.recorded] {
            (image
                .as_ref()
                .map_or(Cell::Null, |image| Cell::Bytes(image.bytes())))
            .put(out);
        }
    }

    pub fn list(bytes: &[u8]) -> impl Iterator<Item = Self> {
        let mut cells = cells(bytes).map(|cell| match cell {
            Cell::Bytes(bytes) => Some(bytes),
            Cell::Null | Cell::Absent => None,
        });
        std::iter::from_fn(move || {
            let (order, part) = read_statement(cells.next()??);
            Some(Self {
                order,
                part,
                hypothetical: cells.next()?.map(Image::new),
                recorded: cells.next()?.map(Image::new),
            })
        })
    }
}

pub fn statement_bytes(order: Order, part: Part) -> Vec<u8> {
    let within = i64::from(order.statement) << 32 | i64::from(part.number);
    [order.position, part.transaction, within]
        .map(i64::to_ne_bytes)
        .concat()
}

pub fn read_statement(bytes: &[u8]) -> (Order, Part) {
    let number = |at: usize| i64::from_ne_bytes(bytes.as_chunks::<8>().0[at]);
    let order = Order {
        position: number(0),
        statement: (number(2) >> 32) as u32,
    };
    let part = Part {
        transaction: number(1),
        number: number(2) as u32,
    };
    (order, part)
}

pub struct Passage {
    tracked: Rc<TrackedTable>,
    /// Those that keys depend on. With none, nothing is kept.
    columns: OnceCell<Vec<usize>>,
    states: Option<Spool>,
    /// The last one that was kept, and its row.
    last: Option<(u64, State)>,
    /// A bit that is set for each row that has been kept, and for some others.
    filter: Vec<u64>,
    as_today: Vec<u64>,
    /// The first moment at which keys could tell the worlds apart.
    pub since: Order,
    /// The columns that differed in some row.
    changed: BTreeSet<usize>,
    has_extra_row: bool,
    has_missing_row: bool,
}

impl Passage {
    /// One that is not `wanted` keeps nothing.
    pub fn new(tracked: &Rc<TrackedTable>, wanted: bool) -> Self {
        Self {
            tracked: Rc::clone(tracked),
            columns: if wanted {
                OnceCell::new()
            } else {
                Vec::new().into()
            },
            states: None,
            last: None,
            filter: Vec::new(),
            as_today: Vec::new(),
            since: Order::END,
            changed: BTreeSet::new(),
            has_extra_row: false,
            has_missing_row: false,
        }
    }

    pub fn columns(&self) -> &[usize] {
        self.columns
            .get_or_init(|| keys::all_columns(&self.tracked.table))
    }

    /// After this statement the row is so in the two worlds, which may be equal again.
    ///
    /// Call it in order for each row, whenever the row is or just was apart. Of two calls with the
    /// same order, the last holds. An input row that is off is apart from the start of all history.
    pub fn apart(
        &mut self,
        row: u64,
        order: Order,
        part: Part,
        hypothetical: Option<&Image>,
        recorded: Option<&Image>,
    ) {
        if self.columns().is_empty() {
            return;
        }
        let (word, bit) = ((row / 64 % FILTER_WORDS) as usize, 1 << (row % 64));
        let is_apart = differ(hypothetical, recorded, self.columns());
        if !is_apart && self.filter.get(word).is_none_or(|word| word & bit == 0) {
            return;
        }
        let state = State {
            order,
            part,
            hypothetical: hypothetical.map(|image| self.narrowed(image)),
            recorded: recorded.map(|image| self.narrowed(image)),
        };
        let repeats = |(own, last): &(u64, State)| {
            (*own, &last.hypothetical, &last.recorded)
                == (row, &state.hypothetical, &state.recorded)
        };
        if self.last.as_ref().is_some_and(repeats) {
            return;
        }
        if is_apart {
            self.filter.resize(FILTER_WORDS as usize, 0);
            self.filter[word] |= bit;
            self.since = self.since.min(order);
            match (&state.hypothetical, &state.recorded) {
                (Some(own), Some(recorded)) => self.changed.extend(own.differences(recorded)),
                (Some(_), None) => self.has_extra_row = true,
                (None, _) => self.has_missing_row = true,
            }
        }
        self.keep(row, state);
    }

    fn keep(&mut self, row: u64, state: State) {
        let columns = [
            ("id", pg_sys::INT8OID),
            ("at", pg_sys::INT8OID),
            ("state", pg_sys::BYTEAOID),
        ];
        let new = || Spool::new(&columns.map(|(name, type_oid)| (name, type_oid, Oid::INVALID)));
        let (states, mut bytes) = (self.states.get_or_insert_with(new), Vec::with_capacity(64));
        state.put(&mut bytes);
        let [id, at] = [row as i64, states.len() as i64].map(Value::integer);
        scratch(|memory| states.push(&[id, at, Value::bytes(memory, &bytes)]));
        self.last = Some((row, state));
    }

    /// Says that the row is apart only through an undo, and fares just as in today's world. What
    /// it clashes with there was accepted with that undo. Its states are needed all the same.
    pub fn fares_as_today(&mut self, row: u64) {
        if self.states.is_some() {
            self.as_today.push(row);
        }
    }

    /// Sorted.
    pub fn rows_as_today(&self) -> Vec<u64> {
        let mut rows = self.as_today.clone();
        rows.sort_unstable();
        rows
    }

    /// The row with NULL wherever no key looks. A virtual column is computed from the row all the
    /// same, and a NULL could make that fail.
    pub fn narrowed(&self, image: &Image) -> Image {
        let (columns, mut fields) = (self.columns(), self.tracked.live_fields());
        if fields.any(|(_, field)| field.attribute.is_virtual) {
            return self.tracked.table.visible(image);
        }
        let cell = |(column, cell)| {
            if columns.contains(&column) {
                cell
            } else {
                Cell::Null
            }
        };
        Image::from_cells(image.cells().enumerate().map(cell))
    }

    /// Whether the hypothetical world ever had values in `columns` that the recorded one had not.
    pub fn adds(&self, columns: &[usize]) -> bool {
        self.has_extra_row || columns.iter().any(|column| self.changed.contains(column))
    }

    /// The reverse.
    pub fn removes(&self, columns: &[usize]) -> bool {
        self.has_missing_row || columns.iter().any(|column| self.changed.contains(column))
    }

    pub fn is_empty(&self) -> bool {
        self.states.is_none()
    }

    /// Whether `is_wanted` holds for the transaction of any state.
    pub fn has_part(&self, mut is_wanted: impl FnMut(Part) -> bool) -> bool {
        let mut found = false;
        self.each("SELECT id, state FROM states", |_, state| {
            found = state.part.transaction != 0 && is_wanted(state.part);
            !found
        });
        found
    }

    /// Shows `visit` the states of each row, in the order of the rows' numbers.
    pub fn each_row(&self, mut visit: impl FnMut(u64, &[State])) {
        let (mut current, mut states) = (0, Vec::new());
        let sql = "SELECT id, state FROM states ORDER BY id < 0, id, at";
        self.each(sql, |row, state| {
            if row != current && !states.is_empty() {
                visit(current, &states);
                states.clear();
            }
            current = row;
            states.push(state);
            true
        });
        if !states.is_empty() {
            visit(current, &states);
        }
    }

    fn each(&self, sql: &str, mut visit: impl FnMut(u64, State) -> bool) {
        if let Some(states) = &self.states {
            Query::new(sql).table("states", states).each(|row| {
                let state = row.get(2).with_bytes(|bytes| State::list(bytes).next());
                state.is_none_or(|state| visit(row.get(1).as_integer() as u64, state))
            });
        }
    }
}

/// Whether a row comes, goes, or changes in one of `columns`.
pub fn differ(one: Option<&Image>, other: Option<&Image>, columns: &[usize]) -> bool {
    match (one, other) {
        (Some(one), Some(other)) => one.differs_in(other, columns),
        _ => one.is_some() != other.is_some(),
    }
}
