//! Doubts the object names that a what-if would bring back.

use crate::past::references::References;
use crate::past::snapshot::HistorySnapshot;
use crate::what_if::caveat::{Caveat, Caveats, Kind};
use crate::what_if::outcome::Outcome;

pub fn check(past: &HistorySnapshot, outcome: &Outcome, caveats: &mut Caveats) {
    let mut references = References::new(past, &outcome.tracked);
    if references.is_empty() {
        return;
    }
    outcome.differences.each(|difference| {
        if let Some(image) = difference
            .hypothetical
            .as_ref()
            .filter(|_| difference.is_real())
        {
            references.check(difference.row, image, |detail| {
                let relation = Some(outcome.tracked.relation);
                caveats.add(Caveat::new(Kind::Incomplete, relation, None, detail));
            });
        }
    });
}
