//! Transactions, subtransactions and snapshots.

use super::error::{guard, server_state};
use super::{Oid, State, memory, unguarded};
use pgrx::pg_sys::{self, SubXactEvent, XactEvent};
use std::cell::UnsafeCell;
use std::ffi::{CStr, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;
use std::rc::Rc;

/// Numbers a subtransaction. One that starts later has a higher number.
pub type Subtransaction = u32;
pub type CommandId = u32;
pub type Xid = pg_sys::TransactionId;

pub fn subtransaction() -> Subtransaction {
    unguarded::GetCurrentSubTransactionId()
}

/// The current command, marked as one that writes.
pub fn writing_command() -> CommandId {
    // SAFETY: no arguments to get wrong.
    unsafe { pg_sys::GetCurrentCommandId(true) }
}

/// Makes this transaction's writes visible to its next snapshot.
pub fn next_command() {
    // SAFETY: no arguments to get wrong.
    unsafe { pg_sys::CommandCounterIncrement() }
}

pub fn refuse_if_read_only(what: &CStr) {
    // SAFETY: each takes a C string.
    unsafe {
        pg_sys::PreventCommandDuringRecovery(what.as_ptr());
        pg_sys::PreventCommandIfReadOnly(what.as_ptr());
    }
}

pub fn is_current(writer: Xid) -> bool {
    // SAFETY: takes any transaction ID.
    unsafe { pg_sys::TransactionIdIsCurrentTransactionId(writer) }
}

/// Whether this transaction keeps one snapshot, and `writer` had not committed when it was taken.
pub fn predates(writer: Xid) -> bool {
    // SAFETY: at these levels `GetTransactionSnapshot` returns the snapshot already taken.
    unsafe {
        pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32
            && pg_sys::TransactionIdIsNormal(writer)
            && !is_current(writer)
            && pg_sys::XidInMVCCSnapshot(writer, pg_sys::GetTransactionSnapshot())
    }
}

/// Runs `body` in a subtransaction. An error in it is rolled back and gives `None`, unless it
/// says nothing about `body`, as a cancel or a lack of memory does.
pub fn attempt<R>(body: impl FnOnce() -> R) -> Option<R> {
    let context = memory::current();
    // SAFETY: follows PL/pgSQL's exception blocks, and restores what they restore.
    unsafe {
        let owner = pg_sys::CurrentResourceOwner;
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let outcome = match catch_unwind(AssertUnwindSafe(body)) {
            Ok(result) => {
                pg_sys::ReleaseCurrentSubTransaction();
                Some(result)
            }
            Err(payload) => {
                pg_sys::CurrentMemoryContext = context;
                pg_sys::RollbackAndReleaseCurrentSubTransaction();
                pg_sys::CurrentMemoryContext = context;
                pg_sys::CurrentResourceOwner = owner;
                if server_state(&*payload).map_or(!payload.is::<super::Error>(), is_outside_cause) {
                    resume_unwind(payload);
                }
                None
            }
        };
        pg_sys::CurrentMemoryContext = context;
        pg_sys::CurrentResourceOwner = owner;
        outcome
    }
}

fn is_outside_cause(state: State) -> bool {
    matches!(
        state,
        State::ERRCODE_QUERY_CANCELED
            | State::ERRCODE_OUT_OF_MEMORY
            | State::ERRCODE_T_R_SERIALIZATION_FAILURE
    )
}

/// What happens to the current transaction. Only `before_commit` may raise an error.
pub trait Events {
    /// Just before commit or prepare, after deferred triggers and while all locks are held.
    fn before_commit(is_preparing: bool);
    fn ended();
    fn subtransaction_committed(child: Subtransaction, parent: Subtransaction);
    fn subtransaction_aborted(child: Subtransaction);
    /// The definition of a relation, or of any relation, may have changed.
    fn relation_changed(relation: Option<Oid>);
}

pub fn listen<E: Events>() {
    unsafe extern "C-unwind" fn on_transaction<E: Events>(event: XactEvent::Type, _: *mut c_void) {
        let react = || match event {
            XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE => {
                E::before_commit(event == XactEvent::XACT_EVENT_PRE_PREPARE)
            }
            XactEvent::XACT_EVENT_COMMIT
            | XactEvent::XACT_EVENT_ABORT
            | XactEvent::XACT_EVENT_PREPARE => E::ended(),
            _ => {}
        };
        // SAFETY: entered from the server.
        unsafe { guard(react) }
    }
    unsafe extern "C-unwind" fn on_subtransaction<E: Events>(
        event: SubXactEvent::Type,
        child: u32,
        parent: u32,
        _: *mut c_void,
    ) {
        let react = || match event {
            SubXactEvent::SUBXACT_EVENT_COMMIT_SUB => E::subtransaction_committed(child, parent),
            SubXactEvent::SUBXACT_EVENT_ABORT_SUB => E::subtransaction_aborted(child),
            _ => {}
        };
        // SAFETY: entered from the server.
        unsafe { guard(react) }
    }
    unsafe extern "C-unwind" fn on_invalidation<E: Events>(_: pg_sys::Datum, relation: Oid) {
        // SAFETY: entered from the server.
        unsafe {
            guard(|| {
                let relation = (relation != Oid::INVALID).then_some(relation);
                super::heap::invalidate(relation);
                E::relation_changed(relation);
            });
        }
    }
    // SAFETY: the callbacks live as long as the backend.
    unsafe {
        pg_sys::RegisterXactCallback(Some(on_transaction::<E>), null_mut());
        pg_sys::RegisterSubXactCallback(Some(on_subtransaction::<E>), null_mut());
        pg_sys::CacheRegisterRelcacheCallback(Some(on_invalidation::<E>), pg_sys::Datum::null());
    }
}

/// Which rows a scan sees.
#[derive(Clone)]
pub struct Snapshot(View);

#[derive(Clone)]
enum View {
    Real(Rc<Registered>),
    Committed,
    Unaborted,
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

    /// The running query's, unless locking `relation` meant waiting. Then it is a new one where the
    /// isolation level allows, as for a query that names the table: the holder may have rewritten it.
    pub fn after_locking(relation: Oid) -> Self {
        if super::Lock::AccessShare.try_take(relation) {
            return Self::active();
        }
        super::Lock::AccessShare.take(relation);
        // SAFETY: returns a valid snapshot.
        unsafe { Self::register(pg_sys::GetTransactionSnapshot()) }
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

    unsafe fn register(snapshot: pg_sys::Snapshot) -> Self {
        // SAFETY: the callers pass a valid snapshot.
        Self(View::Real(Rc::new(unsafe {
            Registered(
                pg_sys::RegisterSnapshot(snapshot),
                pg_sys::CurrentResourceOwner,
            )
        })))
    }

    pub(super) fn raw(&self) -> pg_sys::Snapshot {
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
            View::Unaborted => DIRTY.with(UnsafeCell::get),
        }
    }

    /// Whether it sees what this transaction's `command` wrote.
    pub fn sees(&self, command: CommandId) -> bool {
        // SAFETY: a registered snapshot is valid.
        !matches!(&self.0, View::Real(registered) if command >= unsafe { (*registered.0).curcid })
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

/// Stands for the rows that the running query sees, and for who runs it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Moment([u32; 6]);

#[inline]
pub fn moment() -> Moment {
    // SAFETY: the snapshot is read only if there is one.
    unsafe {
        if !unguarded::ActiveSnapshotSet() {
            return Moment([0; 6]);
        }
        let snapshot = &*unguarded::GetActiveSnapshot();
        Moment([
            snapshot.xmin.into(),
            snapshot.xmax.into(),
            snapshot.xcnt,
            snapshot.subxcnt as u32,
            snapshot.curcid,
            unguarded::GetUserId().to_u32(),
        ])
    }
}
