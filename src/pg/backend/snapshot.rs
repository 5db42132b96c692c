//! Which rows a scan sees.

use super::transaction::{CommandId, as_top_level, keeps_snapshot, next_command};
use super::unguarded;
use pgrx::pg_sys;
use std::cell::UnsafeCell;
use std::rc::Rc;

#[derive(Clone)]
pub struct Snapshot(View);

#[derive(Clone)]
enum View {
    Real(Rc<Registered>),
    Committed,
    Unaborted,
    All,
}

struct Registered(pg_sys::Snapshot, pg_sys::ResourceOwner);

impl Drop for Registered {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: registered with this owner, once.
            unsafe { pg_sys::UnregisterSnapshotFromOwner(self.0, self.1) }
        }
    }
}

impl Snapshot {
    /// All that is committed now, and this transaction's own writes. Unlike a real snapshot it
    /// takes no predicate lock, so it cannot cause a serialization failure.
    pub const COMMITTED: Self = Self(View::Committed);

    /// The same, and what running transactions have written or are deleting.
    pub const UNABORTED: Self = Self(View::Unaborted);

    /// Every version of every row.
    pub(in crate::pg) const ALL: Self = Self(View::All);

    /// The running query's.
    pub fn active() -> Self {
        // SAFETY: there is a snapshot to return in either branch.
        unsafe {
            Self::register(if unguarded::ActiveSnapshotSet() {
                unguarded::GetActiveSnapshot()
            } else {
                pg_sys::GetTransactionSnapshot()
            })
        }
    }

    /// A copy of the running query's, which may be kept until the transaction is about to end.
    pub(in crate::pg) fn lasting() -> Self {
        let active = Self::active();
        // SAFETY: the copy is registered before it is popped.
        unsafe {
            pg_sys::PushCopiedSnapshot(active.raw());
            let copy = as_top_level(Self::active);
            pg_sys::PopActiveSnapshot();
            copy
        }
    }

    /// The running query's, unless taking a lock meant waiting. Then it is a new one where the
    /// isolation level allows, as for a query that names the table: the holder may have rewritten it.
    pub fn after_locking(has_waited: bool) -> Self {
        if !has_waited {
            return Self::active();
        }
        // SAFETY: returns a valid snapshot.
        unsafe { Self::register(pg_sys::GetTransactionSnapshot()) }
    }

    /// The one that this transaction keeps, if it does, with its own writes so far.
    pub fn kept() -> Option<Self> {
        next_command();
        // SAFETY: returns a valid snapshot.
        keeps_snapshot().then(|| unsafe { Self::register(pg_sys::GetTransactionSnapshot()) })
    }

    /// A new one, whatever the isolation level.
    pub fn latest() -> Self {
        next_command();
        Self::latest_committed()
    }

    /// The same, without ending the current command.
    pub fn latest_committed() -> Self {
        // SAFETY: returns a valid snapshot.
        unsafe { Self::register(pg_sys::GetLatestSnapshot()) }
    }

    /// To be held while stored values are read, which may be out of line. A commit and the end of a
    /// concurrent command have no snapshot. This one does not become the transaction's.
    pub fn unless_any_is_held() -> Option<Self> {
        // SAFETY: the second returns a valid snapshot inside a transaction.
        unsafe {
            (!pg_sys::HaveRegisteredOrActiveSnapshot())
                .then(|| Self::register(pg_sys::GetCatalogSnapshot(pg_sys::RelationRelationId)))
        }
    }

    unsafe fn register(snapshot: pg_sys::Snapshot) -> Self {
        // SAFETY: the callers pass a valid snapshot.
        Self(View::Real(Rc::new(unsafe {
            Registered(
                pg_sys::RegisterSnapshot(snapshot),
                pg_sys::CurrentResourceOwner,
            )
        })))
    }

    pub(in crate::pg) fn raw(&self) -> pg_sys::Snapshot {
        thread_local! {
            /// The server writes its findings here, and nothing reads them.
            static DIRTY: UnsafeCell<pg_sys::SnapshotData> = UnsafeCell::new(pg_sys::SnapshotData {
                snapshot_type: pg_sys::SnapshotType::SNAPSHOT_DIRTY,
                ..Default::default()
            });
        }
        match &self.0 {
            View::Real(registered) => registered.0,
            View::Committed => &raw mut pg_sys::SnapshotSelfData,
            View::All => &raw mut pg_sys::SnapshotAnyData,
            View::Unaborted => DIRTY.with(UnsafeCell::get),
        }
    }

    /// Whether it sees what this transaction's `command` wrote.
    pub fn sees(&self, command: CommandId) -> bool {
        // SAFETY: a registered snapshot is valid.
        !matches!(&self.0, View::Real(registered) if command >= unsafe { (*registered.0).curcid })
    }

    /// `None` if what it sees changes as others commit.
    pub fn moment(&self) -> Option<Moment> {
        // SAFETY: a registered snapshot is valid.
        matches!(self.0, View::Real(_)).then(|| Moment::of(unsafe { &*self.raw() }))
    }

    /// Runs `body` with this as the active snapshot.
    pub fn run<R>(&self, body: impl FnOnce() -> R) -> R {
        assert!(matches!(self.0, View::Real(_)), "not a real snapshot");
        // SAFETY: popped below, or by the abort that follows an error.
        unsafe { pg_sys::PushActiveSnapshot(self.raw()) };
        let result = body();
        // SAFETY: as above.
        unsafe { pg_sys::PopActiveSnapshot() };
        result
    }
}

/// Stands for the rows that a snapshot sees within one transaction, and for who reads them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Moment([u32; 6]);

impl Moment {
    #[inline]
    fn of(snapshot: &pg_sys::SnapshotData) -> Self {
        Self([
            snapshot.xmin.into(),
            snapshot.xmax.into(),
            snapshot.xcnt,
            snapshot.subxcnt as u32,
            snapshot.curcid,
            unguarded::GetUserId().to_u32(),
        ])
    }
}

/// The running query's.
#[inline]
pub fn moment() -> Moment {
    if !unguarded::ActiveSnapshotSet() {
        return Moment([0; 6]);
    }
    // SAFETY: there is a snapshot, as checked.
    Moment::of(unsafe { &*unguarded::GetActiveSnapshot() })
}
