//! How costs change as the history, a row's past, a statement or a transaction grows.

pub mod hot_row;
pub mod large;
pub mod long_history;

use crate::lab::Database;
use crate::measure::timing::timed;
use crate::report::Target;
use crate::workloads::{EVERYTHING, assert_exact, without};

/// For the cost of a write that should not have changed.
const FLAT: Target = Target::AtMost(1.1);
/// For the time a unit at ten times the size. Work that is quadratic would give 10.
const LINEAR: Target = Target::AtMost(1.5);

/// Times `prov_diff` without a transaction that added 1 to so many accounts, in a new backend.
fn diff_time(database: &Database, label: &str, accounts: u32) -> f64 {
    let query = |valuation: &str| {
        format!(
            "SELECT count(*), count(*) FILTER (WHERE (hypothetical).balance = (actual).balance - 1)
             FROM prov_diff(NULL::accounts, {valuation})"
        )
    };
    let session = database.connect();
    assert_eq!(session.value(&query(EVERYTHING)), "0|0");
    let (seconds, counts) = timed(|| session.value(&query(&without(label))));
    assert_eq!(counts, format!("{accounts}|{accounts}"), "without {label}");
    assert_exact(&session);
    seconds
}
