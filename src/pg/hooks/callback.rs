//! Calls from the server that the tracking of tables needs, apart from those that capture writes.

use crate::pg::Oid;
use crate::pg::backend::error::guard;
use crate::pg::backend::sandboxed::is_sandboxed;
use crate::pg::backend::{compat, memory};
use pgrx::pg_sys::{self, UpperRelationKind, XactEvent};
use std::cell::Cell;
use std::ffi::c_void;

type ReactToWrite = fn(Oid, &dyn Fn());

/// Calls `react` with the target of each write that is being planned, before that is classified.
/// Its second argument raises the error that the executor would if a privilege is missing.
pub fn on_planned_write(react: ReactToWrite) {
    thread_local! {
        static REACT: Cell<ReactToWrite> = const { Cell::new(|_, _| ()) };
        static PREVIOUS: Cell<pg_sys::create_upper_paths_hook_type> = const { Cell::new(None) };
    }
    unsafe extern "C-unwind" fn on_upper_paths(
        root: *mut pg_sys::PlannerInfo,
        stage: UpperRelationKind::Type,
        input: *mut pg_sys::RelOptInfo,
        output: *mut pg_sys::RelOptInfo,
        extra: *mut c_void,
    ) {
        // SAFETY: entered from the planner; this frame owns nothing. A query's result relation is
        // an entry of its range table.
        unsafe {
            let query = &*(*root).parse;
            if stage == UpperRelationKind::UPPERREL_FINAL
                && query.resultRelation > 0
                && !is_sandboxed()
            {
                guard(|| {
                    let target = memory::cells(query.rtable)[query.resultRelation as usize - 1];
                    let relation = (*target.ptr_value.cast::<pg_sys::RangeTblEntry>()).relid;
                    REACT.get()(relation, &|| compat::check_privileges(query));
                });
            }
            if let Some(previous) = PREVIOUS.get() {
                previous(root, stage, input, output, extra);
            }
        }
    }
    REACT.set(react);
    // SAFETY: runs once, when the library is loaded.
    unsafe {
        PREVIOUS.set(pg_sys::create_upper_paths_hook);
        pg_sys::create_upper_paths_hook = Some(on_upper_paths);
    }
}

/// Calls `react` before each commit of this session from now on.
pub fn before_each_commit(react: fn()) {
    unsafe extern "C-unwind" fn on_event(event: XactEvent::Type, react: *mut c_void) {
        if event == XactEvent::XACT_EVENT_PRE_COMMIT {
            // SAFETY: entered from the server, with the argument that is registered below.
            unsafe { guard(std::mem::transmute::<*mut c_void, fn()>(react)) }
        }
    }
    // SAFETY: both functions live as long as the backend.
    unsafe { pg_sys::RegisterXactCallback(Some(on_event), react as *mut c_void) }
}

/// Calls `react`, which must not fail, once the current subtransaction is rolled back or its
/// transaction has ended.
pub fn when_settled(react: fn()) {
    struct Pending(fn());
    impl Drop for Pending {
        fn drop(&mut self) {
            self.0();
        }
    }
    // SAFETY: the context is valid inside a transaction, and is freed at just those times.
    unsafe { memory::leak_into(pg_sys::CurTransactionContext, Pending(react)) };
}
