//! What stops an undo before it writes: a missing privilege, or a caveat.

use super::Counts;
use crate::past::snapshot;
use crate::pg::catalog;
use crate::pg::catalog::session::{self, Privilege};
use crate::pg::{Error, Oid, State};
use crate::what_if::caveat::{Caveat, Kind};
use crate::what_if::outcome::Outcome;
use std::collections::BTreeSet;

/// Nobody may lock a table, or switch off work in it, who could not write it.
pub fn authorize_lock(relation: Oid) -> Oid {
    snapshot::require_reader(relation);
    if !snapshot::may_write(relation) {
        deny(relation, "INSERT, UPDATE or DELETE");
    }
    relation
}

fn deny(relation: Oid, privilege: &str) -> ! {
    Error::new(
        State::ERRCODE_INSUFFICIENT_PRIVILEGE,
        format!(
            "permission denied for table {}",
            catalog::short_name(relation)
        ),
    )
    .detail(format!("This undo needs the {privilege} privilege."))
    .raise()
}

pub fn count_and_authorize(outcome: &Outcome) -> Counts {
    let (tracked, mut counts, mut updated) = (&outcome.tracked, Counts::default(), BTreeSet::new());
    authorize_lock(tracked.relation);
    outcome.differences.each(|difference| {
        match (difference.actual_image(), &difference.hypothetical) {
            (None, _) => counts.inserted += 1,
            (_, None) => counts.deleted += 1,
            (Some(actual), Some(hypothetical)) => {
                counts.updated += i64::from(actual != hypothetical);
                updated.extend(actual.differences(hypothetical));
            }
        }
    });
    let assignable = || {
        tracked.live_fields().filter(|(_, field)| {
            !field.attribute.is_stored_generated && !field.attribute.is_virtual
        })
    };
    let may = |privilege, wanted: &dyn Fn(usize) -> bool| {
        session::may(
            privilege,
            tracked.relation,
            assignable()
                .filter(|(column, _)| wanted(*column))
                .map(|(_, field)| field.attribute.number),
        )
    };
    if counts.inserted > 0 && !may(Privilege::Insert, &|_| true) {
        deny(tracked.relation, "INSERT");
    }
    if counts.updated > 0 && !may(Privilege::Update, &|column| updated.contains(&column)) {
        deny(tracked.relation, "UPDATE");
    }
    if counts.deleted > 0 && !may(Privilege::Delete, &|_| false) {
        deny(tracked.relation, "DELETE");
    }
    counts
}

pub fn refuse_caveats(caveats: &[Caveat], force: bool) {
    if let Some((caveat, violation)) = caveats
        .iter()
        .find_map(|caveat| Some((caveat, caveat.violation.as_ref()?)))
    {
        let table = caveat.relation.map(catalog::short_name).unwrap_or_default();
        let remedies: Vec<String> = violation
            .remedies
            .iter()
            .map(|name| format!("\"{name}\""))
            .collect();
        let hint = if remedies.is_empty() {
            "Change or delete that row first.".into()
        } else {
            format!(
                "Switch off {} as well, or change that row first.",
                remedies.join(" or ")
            )
        };
        Error::new(
            caveat.kind.state(),
            format!(
                "the undo would break {} on table \"{table}\"",
                violation.constraint
            ),
        )
        .detail(caveat.summary())
        .hint(hint)
        .raise();
    }
    if let Some(caveat) = caveats.first().filter(|_| !force) {
        let also = caveat
            .transaction
            .as_ref()
            // A schema caveat names a transaction that is off already.
            .filter(|_| caveat.kind != Kind::Schema)
            .map(|name| format!(" Switching off \"{name}\" as well may remove this one."))
            .unwrap_or_default();
        let table = caveat
            .relation
            .map(|relation| format!(" on table \"{}\"", catalog::short_name(relation)))
            .unwrap_or_default();
        Error::new(
            State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("the undo is not certain to be exact{table}"),
        )
        .detail(caveat.summary())
        .hint(format!(
            "prov_caveats lists the caveats, and force => true accepts them.{also}"
        ))
        .raise();
    }
}
