//! What `clock_timestamp()` gives a trigger that is run again.
//!
//! History holds its readings only where a row does. Others are taken to be the statement's start.

use crate::history::{Cell, Image};
use crate::pg::Value;
use crate::pg::catalog::codec::Codec;
use crate::pg::overlay::Draw;
use crate::table::TrackedTable;
use pgrx::pg_sys;
use std::cell::RefCell;

pub struct Clock(RefCell<Readings>);

struct Readings {
    /// Each reading is one later than the last, so that a cell shows which it holds.
    first: i64,
    /// Those that the recorded row holds as they are, under their numbers.
    known: Vec<(i64, i64)>,
    /// For the current row.
    count: i64,
}

impl Clock {
    pub fn new(statement_start: i64) -> Self {
        Self(RefCell::new(Readings {
            first: statement_start,
            known: Vec::new(),
            count: 0,
        }))
    }

    pub fn is(source: Draw) -> bool {
        source == Draw::Function(pg_sys::F_CLOCK_TIMESTAMP.into())
    }

    /// The next row gets the same readings.
    pub fn rewind(&self) {
        self.0.borrow_mut().count = 0;
    }

    pub fn give(&self, source: Draw) -> Option<Vec<u8>> {
        Self::is(source).then(|| {
            let own = &mut *self.0.borrow_mut();
            let known = own.known.iter().find(|(number, _)| *number == own.count);
            let time = known.map_or(own.first.wrapping_add(own.count), |(_, time)| *time);
            own.count += 1;
            Codec::new(pg_sys::TIMESTAMPTZOID).encode(Value::integer(time), <[u8]>::to_vec)
        })
    }

    /// Guesses the real readings from the times in which the row that was just `found` differs from
    /// the `real` one. False if it was not read.
    pub fn learn(&self, tracked: &TrackedTable, found: &Image, real: &Image) -> bool {
        let (own, mut shift) = (&mut *self.0.borrow_mut(), 0);
        for column in found.differences(real) {
            let is_time = tracked.fields[column].as_ref().is_some_and(|field| {
                [pg_sys::TIMESTAMPTZOID, pg_sys::TIMESTAMPOID].contains(&field.codec.base_type())
            });
            let time = |row: &Image| match row.cell(column) {
                Cell::Bytes(bytes) if is_time => Codec::integer(bytes),
                _ => None,
            };
            if let Some((found, real)) = time(found).zip(time(real)) {
                match found.wrapping_sub(own.first) {
                    number if (0..own.count).contains(&number) => own.known.push((number, real)),
                    // It was rounded, or moved to a time zone.
                    _ => shift = real.wrapping_sub(found),
                }
            }
        }
        own.first = own.first.wrapping_add(shift);
        own.count > 0
    }
}
