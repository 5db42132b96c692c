//! Numbers shared between backends.

use super::{Oid, session};
use pgrx::pg_sys;
use std::sync::atomic::AtomicI64;

/// Replaces a sequence's value by `advance` of it, atomically, and returns the old value.
///
/// `nextval` would change what the application's next `lastval()` returns.
pub fn advance_sequence(sequence: Oid, advance: impl FnOnce(i64) -> i64) -> i64 {
    let (class, mode) = (pg_sys::RelationRelationId, pg_sys::ExclusiveLock as i32);
    // SAFETY: both functions get the types that they declare. The abort after an error unlocks.
    session::as_superuser(|| unsafe {
        pg_sys::LockDatabaseObject(class, sequence, 0, mode);
        let old = last_value(sequence);
        let new = advance(old);
        if new != old {
            pg_sys::OidFunctionCall2Coll(
                pg_sys::F_SETVAL_REGCLASS_INT8.into(),
                Oid::INVALID,
                sequence.into(),
                new.into(),
            );
        }
        pg_sys::UnlockDatabaseObject(class, sequence, 0, mode);
        old
    })
}

/// Zero for a sequence that was never advanced.
pub fn last_value(sequence: Oid) -> i64 {
    // SAFETY: the function gets the type that it declares.
    session::as_superuser(|| unsafe {
        pgrx::direct_function_call::<i64>(pg_sys::pg_sequence_last_value, &[Some(sequence.into())])
            .unwrap_or(0)
    })
}

/// One word of shared memory, zero when the server starts.
///
/// It comes from the spare room that the server leaves for small allocations, so it needs no
/// preloading.
pub fn shared_word() -> &'static AtomicI64 {
    const ADDIN_SHMEM_INIT_LOCK: usize = 21;
    static WORD: once_cell::sync::OnceCell<&'static AtomicI64> = once_cell::sync::OnceCell::new();
    // SAFETY: the word is aligned, outlives the backend, and is set up under the lock meant for this.
    WORD.get_or_init(|| unsafe {
        let lock = &raw mut (*pg_sys::MainLWLockArray.add(ADDIN_SHMEM_INIT_LOCK)).lock;
        let mut found = false;
        pg_sys::LWLockAcquire(lock, pg_sys::LWLockMode::LW_EXCLUSIVE);
        let word = pg_sys::ShmemInitStruct(
            c"upprov commit clock".as_ptr(),
            size_of::<i64>(),
            &raw mut found,
        )
        .cast::<i64>();
        if !found {
            word.write(0);
        }
        pg_sys::LWLockRelease(lock);
        AtomicI64::from_ptr(word)
    })
}

/// The wall clock, as a `timestamptz`.
pub fn now() -> i64 {
    // SAFETY: no arguments to get wrong.
    unsafe { pg_sys::GetCurrentTimestamp() }
}
