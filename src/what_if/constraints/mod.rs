//! The constraints that a hypothetical world would break.
//!
//! Each is tested by a query over the differing rows and at most one real table. It runs as that
//! table's owner, since planning and evaluating it may run functions that the owner chose.

mod checks;
mod checks_then;
mod delta;
mod foreign;
mod foreign_key;
mod later;
mod passing;
mod passing_foreign;
mod passing_test;
mod passing_unique;
mod query;
mod references;
mod unique;
mod versions;

use super::caveat::Caveats;
use super::hypothesis::Hypothesis;
use super::outcome::Outcome;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::Oid;

pub use checks::{has_checks, nulls_in_required_columns, only_broken};
pub use foreign_key::linked_tables;
pub use unique::displaced_rows;

/// Tests the constraints that concern `scope`, or all.
pub fn check(
    past: &HistorySnapshot,
    hypothesis: &Hypothesis,
    outcomes: &[Outcome],
    scope: Option<Oid>,
    caveats: &mut Caveats,
) {
    past.snapshot().run(|| {
        for outcome in outcomes
            .iter()
            .filter(|outcome| scope.is_none_or(|scope| scope == outcome.tracked.relation))
        {
            checks::check(past, outcome, caveats);
            unique::check(past, outcome, caveats);
            references::check(past, outcome, caveats);
        }
        foreign::check(past, outcomes, scope, caveats);
        let mut world = hypothesis.annotations(past);
        passing::check(
            past,
            outcomes,
            scope,
            &mut |part| world.transaction(part),
            caveats,
        );
    });
}

/// Tests keys only on the way, which tells the command that would have met each.
pub fn find_failures(
    past: &HistorySnapshot,
    hypothesis: &Hypothesis,
    outcomes: &[Outcome],
    caveats: &mut Caveats,
) {
    past.snapshot().run(|| {
        (outcomes.iter()).for_each(|outcome| checks::check(past, outcome, caveats));
        let mut world = hypothesis.annotations(past);
        passing::check(
            past,
            outcomes,
            None,
            &mut |part| world.transaction(part),
            caveats,
        );
    });
}
