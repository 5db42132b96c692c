//! Whether the code that is running belongs to a run of the sandbox, and so changes nothing real.

use std::cell::Cell;

thread_local! {
    pub(in crate::pg) static IS_SANDBOXED: Cell<bool> = const { Cell::new(false) };
}

#[inline]
pub fn is_sandboxed() -> bool {
    IS_SANDBOXED.get()
}
