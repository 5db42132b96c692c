//! Notices an error that comes from the sandbox or the caller's session, and not from a run's rows.
//! A handler that catches one takes a branch which a real run would not have taken.

use crate::pg::backend::text::read_c_string;
use pgrx::pg_sys::{self, ErrorContextCallback};
use std::cell::Cell;
use std::ffi::{c_int, c_void};

/// The starts of their SQLSTATEs: what is not supported, the state of cursors, transactions and
/// objects, resources, cancels, and faults.
const FOREIGN: [&str; 11] = [
    "0A", "24", "25", "2D", "40", "42P03", "53", "55", "57", "58", "XX",
];

/// Runs `body`, and returns the SQLSTATE of the first such error that was raised in it.
pub fn during(body: impl FnOnce()) -> Option<String> {
    struct Pop(*mut ErrorContextCallback);
    impl Drop for Pop {
        fn drop(&mut self) {
            // SAFETY: puts back what was there.
            unsafe { pg_sys::error_context_stack = self.0 };
        }
    }
    let first: Cell<Option<c_int>> = Cell::new(None);
    // SAFETY: the entry and the cell outlive their place on the stack, which `Pop` ends.
    unsafe {
        let mut entry = ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(on_report),
            arg: std::ptr::from_ref(&first).cast_mut().cast(),
        };
        let _pop = Pop(entry.previous);
        pg_sys::error_context_stack = &raw mut entry;
        body();
        read_c_string(pg_sys::unpack_sql_state(first.get()?))
    }
}

unsafe extern "C-unwind" {
    fn geterrcode() -> c_int;
}

unsafe extern "C-unwind" fn on_report(first: *mut c_void) {
    // SAFETY: entered from the server while it reports something, with the cell of `during`.
    let (code, first) = unsafe { (geterrcode(), &*first.cast::<Cell<Option<c_int>>>()) };
    let state: [u8; 5] = std::array::from_fn(|at| (code >> (6 * at) & 0x3f) as u8 + b'0');
    if FOREIGN.iter().any(|it| state.starts_with(it.as_bytes())) {
        first.set(first.get().or(Some(code)));
    }
}
