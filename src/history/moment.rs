//! Where a moment of the wall clock lies among positions.
//!
//! The two are the same until the clock steps back. Positions then stay ahead of it until it has
//! caught up, and each has a *reading* of the clock. Those from before the step have none, and only
//! their order is known.

use super::clock::TOLERANCE;
use super::directory::Readings;
use super::header;
use crate::pg::catalog::counter;
use crate::pg::storage::heap::{Bound, Heap};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Error, Lock, Snapshot, State, Value};

pub struct Located {
    /// What had happened by the moment has this position or an earlier one.
    pub position: i64,
    pub is_certain: bool,
}

/// `since` is where the history in question starts.
pub fn locate(snapshot: &Snapshot, moment: i64, since: i64) -> Located {
    let literally = |is_certain| Located {
        position: moment,
        is_certain,
    };
    let mut headers =
        Heap::open(header::HEAP, Lock::AccessShare).cursor(&[header::POSITION], snapshot);
    let position_of = |row: &Tuple| row.get(header::POSITION).as_integer();
    let start = (since >= moment).then_some(since);
    let next = headers.first([Bound::AtLeast(moment)], position_of);
    let Some(next) = next.into_iter().chain(start).min() else {
        return literally(true);
    };
    // A moment that was taken from `committed_at` means that commit, whatever the clock read.
    if next.saturating_sub(moment) <= 1 {
        return literally(true);
    }
    let (mut readings, now) = (Readings::open(snapshot), counter::now());
    let stepped_back_to = readings
        .first_from(moment)
        .map_or(now, |time| time.min(now));
    if next <= stepped_back_to {
        return literally(true);
    }
    if moment > now {
        return literally(false);
    }

    // A clock that is still behind vouches for the readings. Once it has caught up, it may as well
    // have been slow after the step as fast before it.
    let (mut found, mut is_certain) = (None, true);
    let is_present = moment >= counter::transaction_start();
    let mut is_later = |position: i64| {
        let reading = readings.at(position);
        let is_ahead = position > now + TOLERANCE;
        if is_ahead && reading.map_or(is_present, |time| time <= moment) {
            found = Some(position);
        } else if position <= now || (is_ahead && reading.is_none()) {
            is_certain = false;
        }
        found.is_none() && position > now
    };
    let mut goes_on = true;
    headers.backwards_while([Bound::AtLeast(moment.max(since))], |row| {
        goes_on = is_later(position_of(row));
        goes_on
    });
    if let Some(since) = start.filter(|_| goes_on) {
        is_later(since);
    }
    Located {
        position: found.unwrap_or(moment),
        is_certain,
    }
}

pub fn printed(moment: i64) -> String {
    Value::integer(moment)
        .print(pgrx::pg_sys::TIMESTAMPTZOID)
        .unwrap_or_default()
}

/// For a moment that could not be located for certain.
pub fn warn_of_doubt(table: &str, moment: i64) {
    Error::new(
        State::ERRCODE_WARNING,
        format!(
            "some changes to table \"{table}\" may be on the wrong side of {}",
            printed(moment)
        ),
    )
    .detail(
        "The server's clock has stepped back, so committed_at was ahead of it around that moment.",
    )
    .hint(
        "The order of commits is right. Pass a transaction's committed_at to name an exact point.",
    )
    .warn();
}
