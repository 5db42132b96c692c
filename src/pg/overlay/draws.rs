//! The values that a run draws from sequences and functions.

use super::job::{Draw, Drawn};
use super::run::{Run, refuse};
use super::server;
use crate::pg::backend::value::layout;
use crate::pg::catalog::codec::Codec;
use crate::pg::{Error, Lock, Memory, Oid, Relation, Snapshot, State, Value, catalog};
use pgrx::pg_sys::{self, Datum};
use rustc_hash::FxHashMap;
use std::cell::RefCell;

thread_local! {
    static DRAWS: RefCell<Draws> = RefCell::default();
}

#[derive(Default)]
struct Draws {
    all: Vec<Drawn>,
    /// For each source, how often it was drawn from, and where its last value is.
    counts: FxHashMap<Draw, (usize, usize)>,
    last_sequence: Option<Oid>,
}

pub fn take() -> Vec<Drawn> {
    DRAWS.take().all
}

/// The next value of `source`: the job's, or else `fresh` of its number. `None` is NULL.
pub fn draw(
    run: &Run,
    memory: Memory,
    source: Draw,
    type_oid: Oid,
    fresh: impl FnOnce(usize) -> Option<Datum>,
) -> Option<Datum> {
    let count = DRAWS.with_borrow(|draws| draws.counts.get(&source).map_or(0, |it| it.0));
    let codec = Codec::new(type_oid);
    let (datum, value) = match (run.job.given)(source, count) {
        Some(value) => (codec.decode(memory, &value).datum, value),
        None => {
            let datum = fresh(count)?;
            // SAFETY: the source gives values of this type.
            let value = unsafe { Value::new(datum, false, layout(type_oid).0) };
            (datum, codec.encode(value, <[u8]>::to_vec))
        }
    };
    run.spend(size_of::<Drawn>() + value.len());
    DRAWS.with_borrow_mut(|draws| {
        draws.counts.insert(source, (count + 1, draws.all.len()));
        draws.all.push(Drawn { source, value });
    });
    Some(datum)
}

/// What the run last drew from `source`.
pub fn latest(memory: Memory, source: Draw, type_oid: Oid) -> Option<Datum> {
    let value = DRAWS.with_borrow(|it| Some(it.all[it.counts.get(&source)?.1].value.clone()))?;
    Some(Codec::new(type_oid).decode(memory, &value).datum)
}

pub fn next_value(run: &Run, memory: Memory, sequence: Oid) -> Option<Datum> {
    // SAFETY: a catalog look-up.
    if unsafe { pg_sys::get_rel_persistence(sequence) } as u8 == pg_sys::RELPERSISTENCE_TEMP {
        let name = catalog::visible_name(sequence);
        refuse(format!("uses {name}, which is temporary"));
    }
    let fresh = |count| Some(peek_sequence(sequence, count as u64).into());
    let value = draw(
        run,
        memory,
        Draw::Sequence(sequence),
        pg_sys::INT8OID,
        fresh,
    );
    DRAWS.with_borrow_mut(|draws| draws.last_sequence = Some(sequence));
    value
}

/// `currval`, or without a sequence `lastval`.
pub fn current_value(memory: Memory, sequence: Option<Oid>) -> Datum {
    (sequence.or_else(|| DRAWS.with_borrow(|draws| draws.last_sequence)))
        .and_then(|sequence| latest(memory, Draw::Sequence(sequence), pg_sys::INT8OID))
        .unwrap_or_else(|| refuse("uses a sequence's value that an earlier command drew"))
}

/// The value that a sequence would give after `n` others, without drawing any.
pub fn peek_sequence(sequence: Oid, n: u64) -> i64 {
    const LAST_VALUE: i16 = 1;
    const IS_CALLED: i16 = 3;
    /// A row of `pg_sequence`.
    #[repr(C)]
    #[derive(Clone, Copy)]
    struct Form {
        oids: [Oid; 2],
        start: i64,
        increment: i64,
        most: i64,
        least: i64,
        cache: i64,
        cycles: bool,
    }
    let relation = Relation::open(sequence, Lock::AccessShare);
    // SAFETY: the row is copied, field by field since it has no padding at its end, before it is released.
    let (increment, most, least, cycles) = unsafe {
        let cache = pg_sys::SysCacheIdentifier::SEQRELID as i32;
        let row = pg_sys::SearchSysCache1(cache, sequence.into());
        if row.is_null() {
            let message = format!("\"{}\" is not a sequence", relation.name());
            Error::new(State::ERRCODE_WRONG_OBJECT_TYPE, message).raise();
        }
        let form = pg_sys::heap_tuple_get_struct::<Form>(row);
        let fields = (
            (*form).increment,
            (*form).most,
            (*form).least,
            (*form).cycles,
        );
        pg_sys::ReleaseSysCache(row);
        fields
    };
    let (mut last, mut steps) = (0, i128::from(n));
    relation.scan(&Snapshot::COMMITTED, |row| {
        last = i128::from(row.get(LAST_VALUE).as_integer());
        steps += i128::from(row.get(IS_CALLED).is_true());
        false
    });
    let (first, end) = if increment > 0 {
        (least, most)
    } else {
        (most, least)
    };
    let [increment, first, end] = [increment, first, end].map(i128::from);
    let steps_left = (end - last) / increment;
    if steps <= steps_left {
        return (last + steps * increment) as i64;
    }
    if !cycles {
        let message = format!("nextval: sequence \"{}\" is used up", relation.name());
        Error::new(State::ERRCODE_SEQUENCE_GENERATOR_LIMIT_EXCEEDED, message).raise();
    }
    (first + (steps - steps_left - 1) % ((end - first) / increment + 1) * increment) as i64
}

/// Really draws, whatever the caller's privileges.
pub fn draw_sequence(sequence: Oid) -> i64 {
    // SAFETY: raises an error for anything but a sequence.
    unsafe { server::nextval_internal(sequence, false) }
}
