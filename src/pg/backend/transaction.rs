//! Transactions and subtransactions.

use super::error::{guard, server_state};
use super::{memory, unguarded};
use crate::pg::{Error, Oid, State};
use pgrx::pg_sys::{self, SubXactEvent, XactEvent};
use std::any::Any;
use std::ffi::{CStr, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;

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

pub fn is_read_only() -> bool {
    // SAFETY: reads a global, which recovery sets too.
    unsafe { pg_sys::XactReadOnly }
}

pub fn is_current(writer: Xid) -> bool {
    // SAFETY: takes any transaction ID.
    unsafe { pg_sys::TransactionIdIsCurrentTransactionId(writer) }
}

pub(in crate::pg) fn keeps_snapshot() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::XactIsoLevel >= pg_sys::XACT_REPEATABLE_READ as i32 }
}

/// Whether this transaction keeps one snapshot, and `writer` had not committed when it was taken.
pub fn predates(writer: Xid) -> bool {
    // SAFETY: at these levels `GetTransactionSnapshot` returns the snapshot already taken.
    unsafe {
        keeps_snapshot()
            && pg_sys::TransactionIdIsNormal(writer)
            && !is_current(writer)
            && pg_sys::XidInMVCCSnapshot(writer, pg_sys::GetTransactionSnapshot())
    }
}

/// Runs `body` in a subtransaction. An error in it is rolled back and gives `None`, unless it
/// says nothing about `body`, as a cancel or a lack of memory does.
pub fn attempt<R>(body: impl FnOnce() -> R) -> Option<R> {
    let is_own = |payload: &(dyn Any + Send)| {
        server_state(payload).map_or(payload.is::<Error>(), |state| !is_outside_cause(state))
    };
    attempt_if(is_own, body)
}

/// Like [`attempt`], but only for upprov's own errors about a busy lock or a concurrent change.
pub fn unless_contended<R>(body: impl FnOnce() -> R) -> Option<R> {
    let states = [
        State::ERRCODE_LOCK_NOT_AVAILABLE,
        State::ERRCODE_T_R_SERIALIZATION_FAILURE,
    ];
    let is_contention = |payload: &(dyn Any + Send)| {
        (payload.downcast_ref::<Error>()).is_some_and(|error| states.contains(&error.state()))
    };
    attempt_if(is_contention, body)
}

pub(super) fn attempt_if<R>(
    is_own: impl Fn(&(dyn Any + Send)) -> bool,
    body: impl FnOnce() -> R,
) -> Option<R> {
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
                if !is_own(&*payload) {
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

/// Runs `body` so that the locks and snapshots that it takes are the whole transaction's.
pub(in crate::pg) fn as_top_level<R>(body: impl FnOnce() -> R) -> R {
    // SAFETY: the owner is put back below, or by the abort that follows an error.
    unsafe {
        let top = pg_sys::TopTransactionResourceOwner;
        let owner = std::ptr::replace(&raw mut pg_sys::CurrentResourceOwner, top);
        let result = body();
        pg_sys::CurrentResourceOwner = owner;
        result
    }
}

pub(super) fn is_outside_cause(state: State) -> bool {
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
            guard(|| E::relation_changed((relation != Oid::INVALID).then_some(relation)));
        }
    }
    // SAFETY: the callbacks live as long as the backend.
    unsafe {
        pg_sys::RegisterXactCallback(Some(on_transaction::<E>), null_mut());
        pg_sys::RegisterSubXactCallback(Some(on_subtransaction::<E>), null_mut());
        pg_sys::CacheRegisterRelcacheCallback(Some(on_invalidation::<E>), pg_sys::Datum::null());
    }
}

/// Whether this transaction has changed anything, or locked a row.
pub fn has_written() -> bool {
    // SAFETY: no arguments to get wrong.
    unsafe { pg_sys::TransactionIdIsNormal(pg_sys::GetTopTransactionIdIfAny()) }
}

pub fn is_parallel() -> bool {
    // SAFETY: reads the transaction's state.
    unsafe { pg_sys::IsInParallelMode() }
}

pub fn is_parallel_worker() -> bool {
    // SAFETY: reads a global.
    unsafe { pg_sys::ParallelWorkerNumber >= 0 }
}

/// What `now()` and `statement_timestamp()` give.
pub fn start_times() -> [i64; 2] {
    // SAFETY: no arguments to get wrong.
    unsafe {
        [
            pg_sys::GetCurrentTransactionStartTimestamp(),
            pg_sys::GetCurrentStatementStartTimestamp(),
        ]
    }
}

/// What open scans and pinned buffers belong to. It must not outlive its subtransaction or portal.
#[derive(Clone, Copy)]
pub struct Owner(pg_sys::ResourceOwner);

impl Owner {
    pub fn current() -> Self {
        // SAFETY: reads a global.
        Self(unsafe { pg_sys::CurrentResourceOwner })
    }

    /// Lets a later subtransaction go on with this owner's scans.
    pub fn within<R>(self, body: impl FnOnce() -> R) -> R {
        // SAFETY: see the type. The abort that follows an error sets the owner anew.
        unsafe {
            let inner = std::ptr::replace(&raw mut pg_sys::CurrentResourceOwner, self.0);
            let result = body();
            pg_sys::CurrentResourceOwner = inner;
            result
        }
    }
}
