//! Lets the host cancel long loops.

use std::cell::Cell;

const STEPS_BETWEEN_CHECKS: u32 = 4096;

thread_local! {
    static CHECK: Cell<fn()> = const { Cell::new(|| ()) };
    static STEPS: Cell<u32> = const { Cell::new(0) };
}

/// Has every long loop of this thread call `check` now and then. It cancels by unwinding.
pub fn set_interrupt_check(check: fn()) {
    CHECK.set(check);
}

/// Counts one step of a loop whose length the input decides.
#[inline]
pub(crate) fn step() {
    let steps = STEPS.get().wrapping_add(1);
    STEPS.set(steps);
    if steps.is_multiple_of(STEPS_BETWEEN_CHECKS) {
        CHECK.get()();
    }
}
