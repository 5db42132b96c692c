//! Tests that go through a list of cases.

use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Checks every case, also after one has failed, and then names those that did.
pub fn check_each<T: Debug>(cases: &[T], check: impl Fn(&T)) {
    assert!(!cases.is_empty(), "there is no case to check");
    let fails = |case: &&T| catch_unwind(AssertUnwindSafe(|| check(case))).is_err();
    let failed: Vec<&T> = cases.iter().filter(fails).collect();
    assert!(failed.is_empty(), "failed: {failed:#?}");
}
