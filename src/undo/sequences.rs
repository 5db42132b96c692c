//! Keeps each column's own sequence ahead of the values that an undo brings back.

use crate::history::Cell;
use crate::pg::catalog::codec::Codec;
use crate::pg::scratch;
use crate::pg::storage::sequence::Sequence;
use crate::what_if::outcome::Outcome;
use pgrx::pg_sys::{INT2OID, INT4OID, INT8OID};

pub fn advance(outcome: &Outcome) {
    if outcome.differences.is_empty() {
        return;
    }
    let tracked = &outcome.tracked;
    for sequence in Sequence::owned_by(tracked.relation) {
        let mut fields = tracked.live_fields();
        let Some((column, field)) =
            fields.find(|(_, field)| field.attribute.name == sequence.column)
        else {
            continue;
        };
        let mut furthest = None;
        outcome.differences.each(|difference| {
            if let Some(image) = &difference.hypothetical
                && difference.touches(&[column])
                && let Some(key) = number(&field.codec, image.cell(column))
                && sequence.range.contains(&key)
            {
                furthest = Some(sequence.later(furthest.unwrap_or(key), key));
            }
        });
        if let Some(key) = furthest {
            sequence.advance_past(key);
        }
    }
}

/// The value, if a sequence could have given it.
fn number(codec: &Codec, cell: Cell) -> Option<i64> {
    let Cell::Bytes(bytes) = cell else {
        return None;
    };
    if [INT2OID, INT4OID, INT8OID].contains(&codec.base_type()) {
        return Some(scratch(|memory| codec.decode(memory, bytes).as_integer()));
    }
    codec.print(bytes).split('.').next()?.trim().parse().ok()
}
