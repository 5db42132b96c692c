//! Gives a re-run the sequence numbers and random values that its rows really got.
//!
//! History holds those only in the rows. So a command that draws any is tried twice, with different
//! ones, which shows the cells where they land. It then runs with what those cells really held.

use super::effect::{Effect, Inserted, RowKey};
use super::pairing::pair;
use super::run::{Halt, Run};
use crate::history::{Cell, Image, TableId};
use crate::pg::catalog::Function;
use crate::pg::catalog::codec::Codec;
use crate::pg::overlay::{Draw, Drawn};
use crate::pg::{Oid, Value, scratch};
use crate::replay::supply::{Supply, increment};
use pgrx::pg_sys::{self, UUIDOID as UUID};
use rustc_hash::{FxHashMap, FxHashSet};

/// The value of the n-th draw from a source, if it is not to be made up.
pub type Giver<'a> = &'a dyn Fn(Draw, usize) -> Option<Vec<u8>>;

/// The rows whose drawn values are to be kept.
pub struct Known<'a> {
    pub recorded: &'a Effect,
    pub inserted: &'a [Inserted],
}

#[derive(Clone, Copy)]
enum Place {
    Inserted(usize),
    Changed(RowKey),
}

/// A cell that holds a drawn value as it is, or as text.
struct Landing {
    draw: usize,
    is_text: bool,
    place: Place,
    table: TableId,
    column: usize,
}

fn encoded(number: i64) -> Vec<u8> {
    Codec::new(pg_sys::INT8OID).encode(Value::integer(number), <[u8]>::to_vec)
}

fn decoded(bytes: &[u8]) -> i64 {
    scratch(|memory| {
        Codec::new(pg_sys::INT8OID)
            .decode(memory, bytes)
            .as_integer()
    })
}

/// What each draw is asked for by.
fn numbered(drawn: &[Drawn]) -> Vec<(Draw, usize)> {
    let mut counts = FxHashMap::<Draw, usize>::default();
    let number = |own: &Drawn| {
        let count = counts.entry(own.source).or_default();
        (own.source, std::mem::replace(count, *count + 1))
    };
    drawn.iter().map(number).collect()
}

fn first_try(supply: &Supply, source: Draw, n: usize, clock: i64) -> Option<Vec<u8>> {
    match source {
        Draw::Sequence(sequence) => supply.upcoming(sequence, n).map(encoded),
        Draw::Function(own) if own.to_u32() == pg_sys::F_CLOCK_TIMESTAMP => {
            Some(encoded(clock.wrapping_add(n as i64)))
        }
        Draw::Function(_) => None,
    }
}

/// The text of a drawn UUID, which is how a column of text holds it.
fn as_text(drawn: &Drawn) -> Option<Vec<u8>> {
    let is_uuid =
        matches!(drawn.source, Draw::Function(own) if Function(own).signature().1 == UUID);
    is_uuid.then(|| Codec::new(UUID).print(&drawn.value).into_bytes())
}

fn uuid_from_text(text: &[u8]) -> Option<Vec<u8>> {
    let digits: Vec<u8> = text.iter().copied().filter(|own| *own != b'-').collect();
    let byte = |pair: &[u8]| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
    (digits.len() == 32).then(|| digits.chunks(2).map(byte).collect())?
}

/// For each draw a number that no other has, in either try. Random values differ by themselves.
fn second_try(drawn: &[Drawn]) -> Vec<Option<Vec<u8>>> {
    const NUMBERS: [Oid; 3] = [pg_sys::INT4OID, pg_sys::INT8OID, pg_sys::TIMESTAMPTZOID];
    let mut taken: FxHashSet<Vec<u8>> = drawn.iter().map(|own| own.value.clone()).collect();
    let mut cursors = FxHashMap::<Draw, Option<(i64, i64)>>::default();
    let another = |own: &Drawn| {
        let start = || match own.source {
            Draw::Sequence(sequence) => Some((decoded(&own.value), increment(sequence))),
            Draw::Function(function) => (NUMBERS.contains(&Function(function).signature().1))
                .then(|| (decoded(&own.value), 1)),
        };
        let (last, step) = cursors.entry(own.source).or_insert_with(start).as_mut()?;
        while !taken.insert(encoded(*last)) {
            *last = last.wrapping_add(if *step == 0 { 1 } else { *step });
        }
        Some(encoded(*last))
    };
    drawn.iter().map(another).collect()
}

fn new_images(effect: &Effect) -> impl Iterator<Item = (Place, TableId, &Image)> {
    let inserted = effect.inserted.iter().enumerate();
    let changed = (effect.changed.iter())
        .filter_map(|(row, change)| Some((Place::Changed(*row), row.0, change.new.as_ref()?)));
    (inserted.map(|(at, row)| (Place::Inserted(at), row.table, &row.image))).chain(changed)
}

fn landings(first: &Run, second: &Run) -> Vec<Landing> {
    let mut draws = FxHashMap::default();
    for (at, (one, other)) in first.drawn.iter().zip(&second.drawn).enumerate() {
        draws.insert(other.value.clone(), (at, one.value.clone()));
        draws.extend(as_text(other).zip(as_text(one).map(|text| (at, text))));
    }
    let mut all = Vec::new();
    for ((place, table, one), (.., other)) in
        new_images(&first.effect).zip(new_images(&second.effect))
    {
        for (column, cells) in one.cells().zip(other.cells()).enumerate() {
            if let (Cell::Bytes(one), Cell::Bytes(other)) = cells
                && one != other
                && let Some((draw, tried)) = draws.get(other)
                && tried == one
            {
                all.push(Landing {
                    draw: *draw,
                    is_text: first.drawn[*draw].value != one,
                    place,
                    table,
                    column,
                });
            }
        }
    }
    all
}

/// For each draw, what the cell where it first lands holds in the corresponding row.
fn really_drawn(first: &Run, landings: &[Landing], known: &Known) -> Vec<Option<Vec<u8>>> {
    let columns = landings.iter().map(|own| (own.table, own.column)).collect();
    let pairs = pair(&first.effect.inserted, known.inserted, &columns);
    let (mut values, mut seen) = (vec![None; first.drawn.len()], FxHashSet::default());
    for landing in landings.iter().filter(|own| seen.insert(own.draw)) {
        let image = match landing.place {
            Place::Inserted(at) => pairs[at].map(|partner| &known.inserted[partner].image),
            Place::Changed(row) => (known.recorded.changed.get(&row))
                .filter(|own| {
                    let drew = |new: &Image| own.old.image.differs_in(new, &[landing.column]);
                    own.new.as_ref().is_some_and(drew)
                })
                .and_then(|own| own.new.as_ref()),
        };
        if let Some(Cell::Bytes(bytes)) = image.map(|image| image.cell(landing.column)) {
            values[landing.draw] = match landing.is_text {
                true => uuid_from_text(bytes),
                false => Some(bytes.to_vec()),
            };
        }
    }
    values
}

/// Which way a random number sent a command cannot be told unless a row holds it.
fn refuse_lost_chance(drawn: &[Drawn], landings: &[Landing]) -> Result<(), Halt> {
    let landed: FxHashSet<usize> = landings.iter().map(|own| own.draw).collect();
    let is_chance = |own: &Drawn| match own.source {
        Draw::Function(function) => Function(function).name().starts_with("random"),
        Draw::Sequence(_) => false,
    };
    match (drawn.iter().enumerate()).any(|(at, own)| !landed.contains(&at) && is_chance(own)) {
        true => Err(Halt::Impossible(
            "draws a random number that no row holds".into(),
        )),
        false => Ok(()),
    }
}

/// Runs a command whose statement began at `clock`. New sequence numbers are used up only if it `lasts`.
pub fn keeping_draws(
    run: &mut dyn FnMut(Giver) -> Result<Run, Halt>,
    known: &Known,
    (supply, lasts): (&Supply, bool),
    clock: i64,
) -> Result<Run, Halt> {
    let first = run(&|source, n| first_try(supply, source, n, clock))?;
    if first.drawn.is_empty() {
        return Ok(first);
    }
    let names = numbered(&first.drawn);
    let mut run_with = |values: &[Option<Vec<u8>>]| {
        let given: FxHashMap<_, _> = names.iter().zip(values).collect();
        run(&|source, n| match given.get(&(source, n)) {
            Some(value) => (*value).clone(),
            None => first_try(supply, source, n, clock),
        })
    };
    let landings = landings(&first, &run_with(&second_try(&first.drawn))?);
    refuse_lost_chance(&first.drawn, &landings)?;
    let mut values = really_drawn(&first, &landings, known);
    for (value, tried) in values.iter_mut().zip(&first.drawn) {
        value.get_or_insert_with(|| match tried.source {
            Draw::Sequence(sequence) if lasts => {
                encoded(supply.take(sequence, Some(decoded(&tried.value))))
            }
            _ => tried.value.clone(),
        });
    }
    let tried = first.drawn.iter().map(|own| &own.value);
    if values.iter().flatten().eq(tried) {
        return Ok(first);
    }
    run_with(&values)
}
