//! Numbers shared between backends.

use super::{Oid, session, unguarded};
use pgrx::pg_sys;
use std::sync::atomic::{AtomicI64, AtomicU32};

/// Replaces a sequence's value by `advance` of it, atomically, and returns the old value.
///
/// `nextval` would change what the application's next `lastval()` returns.
pub fn advance_sequence(sequence: Oid, advance: impl FnOnce(i64) -> i64) -> i64 {
    let (class, mode) = (pg_sys::RelationRelationId, pg_sys::ExclusiveLock as i32);
    // SAFETY: both functions get the types that they declare. The abort after an error unlocks,
    // and restores the transaction's mode.
    session::as_superuser(|| unsafe {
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
    session::as_superuser(|| unsafe {
        pgrx::direct_function_call::<i64>(pg_sys::pg_sequence_last_value, &[Some(sequence.into())])
            .unwrap_or(0)
    })
}

/// What all backends share. It is zero when the server starts.
///
/// Libraries of two releases can run side by side, so a later one must add to it under another name.
#[repr(C)]
pub struct Shared {
    /// The latest position given.
    pub clock: AtomicI64,
    filings: [Filings; 709],
}

/// Databases may share one, which only makes them file earlier or later.
#[repr(C)]
pub struct Filings {
    /// The latest position that a filing has set out to cover.
    pub through: AtomicI64,
    /// About how many entries wait for the next.
    pub waiting: AtomicU32,
}

impl Shared {
    /// This database's.
    pub fn filings(&self) -> &Filings {
        // SAFETY: reads a global.
        let database = unsafe { pg_sys::MyDatabaseId }.to_u32() as usize;
        &self.filings[database % self.filings.len()]
    }
}

/// It lies in the spare room that the server leaves for small allocations, so it needs no preloading.
pub fn shared() -> &'static Shared {
    const ADDIN_SHMEM_INIT_LOCK: usize = 21;
    static SHARED: once_cell::sync::OnceCell<&'static Shared> = once_cell::sync::OnceCell::new();
    // SAFETY: the memory is aligned, outlives the backend, and is zeroed under the lock meant for this.
    SHARED.get_or_init(|| unsafe {
        let lock = &raw mut (*pg_sys::MainLWLockArray.add(ADDIN_SHMEM_INIT_LOCK)).lock;
        let mut found = false;
        pg_sys::LWLockAcquire(lock, pg_sys::LWLockMode::LW_EXCLUSIVE);
        let shared =
            pg_sys::ShmemInitStruct(c"upprov".as_ptr(), size_of::<Shared>(), &raw mut found)
                .cast::<Shared>();
        if !found {
            shared.write_bytes(0, 1);
        }
        pg_sys::LWLockRelease(lock);
        &*shared
    })
}

/// The wall clock, as a `timestamptz`.
pub fn now() -> i64 {
    unguarded::GetCurrentTimestamp()
}
