//! The sequences that columns own.

use super::spi::Query;
use crate::pg::backend::user;
use crate::pg::{Lock, Oid, Relation, Snapshot, Value};
use pgrx::pg_sys;
use std::ops::RangeInclusive;

const LAST_VALUE: i16 = 1;
const IS_CALLED: i16 = 3;

pub struct Sequence {
    pub oid: Oid,
    pub column: String,
    pub range: RangeInclusive<i64>,
    increment: i64,
    is_cached: bool,
}

impl Sequence {
    /// Those of the serial, identity and `OWNED BY` columns of a table and of its partitions.
    pub fn owned_by(table: Oid) -> Vec<Self> {
        let sql = "SELECT seqrelid, attname::text, seqmin, seqmax, seqincrement, seqcache > 1
                   FROM pg_depend, pg_sequence, pg_attribute
                   WHERE (classid, refclassid) = ('pg_class'::regclass, 'pg_class'::regclass)
                     AND refobjid = ANY (ARRAY(SELECT relid::oid FROM pg_partition_tree($1)) || $1)
                     AND deptype IN ('a', 'i') AND seqrelid = objid
                     AND (attrelid, attnum) = (refobjid, refobjsubid)";
        Query::new(sql).oid(table).collect(|row| Self {
            oid: row.get(1).as_oid(),
            column: row.get(2).as_text(),
            range: row.get(3).as_integer()..=row.get(4).as_integer(),
            increment: row.get(5).as_integer(),
            is_cached: row.get(6).is_true(),
        })
    }

    /// Of two values, the one that it gives later.
    pub fn later(&self, a: i64, b: i64) -> i64 {
        if self.increment > 0 {
            a.max(b)
        } else {
            a.min(b)
        }
    }

    /// Takes whole steps until the next value lies beyond `key`.
    pub fn advance_past(&self, key: i64) {
        // The lock keeps others from drawing meanwhile. Its holder may be waiting for the caller.
        let is_locked = Lock::Share.try_take(self.oid);
        user::as_superuser(|| {
            let (next, increment) = (self.next(), i128::from(self.increment));
            let ahead = (i128::from(key) - next) * increment.signum();
            if ahead >= 0 {
                self.set_next(next + (ahead / increment.abs() + 1) * increment);
            } else if self.is_cached && is_locked {
                // This drops the values that the session has cached, which may include the key.
                self.set_next(next);
            }
        });
        if is_locked {
            Lock::Share.release(self.oid);
        }
    }

    /// The value that it would give after `skipped` others.
    pub fn upcoming(&self, skipped: i64) -> Option<i64> {
        let value = self.next() + i128::from(skipped) * i128::from(self.increment);
        i64::try_from(value)
            .ok()
            .filter(|it| self.range.contains(it))
    }

    /// Read without SQL, in which the name could come to mean another relation.
    fn next(&self) -> i128 {
        let mut next = 0;
        Relation::open(self.oid, Lock::AccessShare).scan(&Snapshot::COMMITTED, |row| {
            let step = i64::from(row.get(IS_CALLED).is_true()) * self.increment;
            next = i128::from(row.get(LAST_VALUE).as_integer()) + i128::from(step);
            false
        });
        next
    }

    /// A value set as not yet given leaves `currval` and `lastval` alone. Only a sequence that is
    /// used up cannot be set in that way.
    fn set_next(&self, next: i128) {
        let within = i64::try_from(next)
            .ok()
            .filter(|next| self.range.contains(next));
        let value = within.unwrap_or(self.later(*self.range.start(), *self.range.end()));
        // SAFETY: the function gets the types that it declares.
        unsafe {
            pg_sys::OidFunctionCall3Coll(
                pg_sys::F_SETVAL_REGCLASS_INT8_BOOL.into(),
                Oid::INVALID,
                self.oid.into(),
                Value::integer(value).datum,
                within.is_none().into(),
            );
        }
    }
}
