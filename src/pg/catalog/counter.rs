//! The sequences in schema `upprov`, and the wall clock.

use crate::pg::backend::{unguarded, user};
use crate::pg::{Error, Oid, State, catalog};
use pgrx::pg_sys;
use std::ffi::CStr;

pub fn sequence(name: &CStr) -> Oid {
    catalog::internal_relation(name).unwrap_or_else(|| {
        Error::new(
            State::ERRCODE_UNDEFINED_TABLE,
            format!("sequence upprov.{} does not exist", name.to_string_lossy()),
        )
        .raise()
    })
}

/// Replaces a sequence's value by `advance` of it, atomically, and returns the old value.
///
/// `nextval` would change what the application's next `lastval()` returns.
pub fn advance_sequence(sequence: Oid, advance: impl FnOnce(i64) -> i64) -> i64 {
    let (class, mode) = (pg_sys::RelationRelationId, pg_sys::ExclusiveLock as i32);
    // SAFETY: both functions get the types that they declare. The abort after an error unlocks,
    // and restores the transaction's mode.
    user::as_superuser(|| unsafe {
        pg_sys::LockDatabaseObject(class, sequence, 0, mode);
        let old = last_value(sequence);
        let new = advance(old);
        if new != old {
            // A transaction may turn read-only after it has written, and its history is still due.
            let is_read_only = std::ptr::replace(&raw mut pg_sys::XactReadOnly, false);
            pg_sys::OidFunctionCall2Coll(
                pg_sys::F_SETVAL_REGCLASS_INT8.into(),
                Oid::INVALID,
                sequence.into(),
                new.into(),
            );
            pg_sys::XactReadOnly = is_read_only;
        }
        pg_sys::UnlockDatabaseObject(class, sequence, 0, mode);
        old
    })
}

/// Zero for a sequence that was never advanced.
pub fn last_value(sequence: Oid) -> i64 {
    // SAFETY: the function gets the type that it declares.
    user::as_superuser(|| unsafe {
        pgrx::direct_function_call::<i64>(pg_sys::pg_sequence_last_value, &[Some(sequence.into())])
            .unwrap_or(0)
    })
}

/// The wall clock, as a `timestamptz`.
pub fn now() -> i64 {
    unguarded::GetCurrentTimestamp()
}

/// What `now()` returns in SQL.
pub fn transaction_start() -> i64 {
    // SAFETY: reads a global.
    unsafe { pg_sys::GetCurrentTransactionStartTimestamp() }
}
