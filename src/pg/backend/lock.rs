//! Locks on relations.

use super::error;
use crate::pg::Oid;
use pgrx::pg_sys;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lock {
    AlreadyHeld = pg_sys::NoLock as isize,
    AccessShare = pg_sys::AccessShareLock as isize,
    RowExclusive = pg_sys::RowExclusiveLock as isize,
    ShareUpdateExclusive = pg_sys::ShareUpdateExclusiveLock as isize,
    Share = pg_sys::ShareLock as isize,
    ShareRowExclusive = pg_sys::ShareRowExclusiveLock as isize,
    Exclusive = pg_sys::ExclusiveLock as isize,
    AccessExclusive = pg_sys::AccessExclusiveLock as isize,
}

impl Lock {
    /// Waits for the lock, and holds it to the end of the transaction.
    pub fn take(self, relation: Oid) {
        // SAFETY: any OID can be locked.
        unsafe { pg_sys::LockRelationOid(relation, self as i32) }
    }

    pub fn try_take(self, relation: Oid) -> bool {
        // SAFETY: any OID can be locked.
        unsafe { pg_sys::ConditionalLockRelationOid(relation, self as i32) }
    }

    /// Raises an error instead of waiting.
    pub fn take_at_once(self, relation: Oid) {
        if !self.try_take(relation) {
            error::Error::new(
                error::State::ERRCODE_LOCK_NOT_AVAILABLE,
                "could not obtain lock",
            )
            .raise();
        }
    }

    /// Gives back a lock under which nothing was done.
    pub fn release(self, relation: Oid) {
        // SAFETY: at worst, warns that the lock is not held.
        unsafe { pg_sys::UnlockRelationOid(relation, self as i32) }
    }
}

/// Takes a lock that stands for the right to start the table's history, and that nothing else,
/// such as a vacuum, takes. False if another has it and `wait` is false.
pub fn claim(relation: Oid, wait: bool) -> bool {
    // SAFETY: any object can be locked, and the tag is copied.
    unsafe {
        let tag = pg_sys::LOCKTAG {
            locktag_field1: pg_sys::MyDatabaseId.to_u32(),
            locktag_field2: pg_sys::RelationRelationId.to_u32(),
            locktag_field3: relation.to_u32(),
            locktag_field4: 0,
            locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        };
        pg_sys::LockAcquire(&tag, Lock::Exclusive as i32, false, !wait)
            != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
    }
}
