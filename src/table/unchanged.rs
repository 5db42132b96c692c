//! The cells that a change records. An update omits the large values that it left alone.

use super::TrackedTable;
use crate::history::filing::Key;
use crate::history::{Cell, record};
use crate::pg::storage::keys::{self, Demand};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Lock, Relation, scratch};

/// From this many bytes on, a value is large even if it lies in its row.
const LARGE: usize = 1024;

/// A column, and the length of its cell if that is known.
type Omitted = (usize, Option<usize>);

impl TrackedTable {
    /// Fills `room` with the cells of the old row and the new one, where there is one.
    #[inline]
    pub fn put_change(&self, room: &mut [Vec<u8>; 2], rows: [Option<&Tuple>; 2]) {
        let (omitted, marked) = match rows {
            [Some(old), Some(new)] => (self.left_alone(old, new), self.changed_excluded(old, new)),
            _ => Default::default(),
        };
        for (is_new, (row, out)) in [false, true].into_iter().zip(rows.into_iter().zip(room)) {
            out.clear();
            out.shrink_to(1 << 20);
            let Some(row) = row else { continue };
            scratch(|_| {
                for column in 0..self.fields.len() {
                    match omitted.iter().find(|own| own.0 == column) {
                        None if is_new && marked.contains(&column) => Cell::Null.put(out),
                        None => self.put_cell(out, row, column),
                        Some((_, length)) if is_new => record::put_omitted(out, *length),
                        Some(_) => Cell::Absent.put(out),
                    }
                }
            });
        }
    }

    #[inline]
    fn left_alone(&self, old: &Tuple, new: &Tuple) -> Vec<Omitted> {
        let mut omitted = Vec::new();
        for (column, field) in self.live_fields() {
            let [old, new] = [old, new].map(|row| move || row.get(field.attribute.number));
            if field.codec.is_variable()
                && !field.is_excluded
                && let Some(length) = old().length_if_large(LARGE)
                && new().length_if_large(0) == Some(length)
                && scratch(|_| old().has_same_contents(new()))
            {
                omitted.push((column, field.codec.keeps_contents().then_some(length)));
            }
        }
        if let Some(key) = self.table.key.as_ref().filter(|_| !omitted.is_empty()) {
            // A row whose key changes is recorded as a deletion and an insertion.
            let [old, new] = [old, new].map(|row| self.filing(row).map(|it| it.digest));
            let is_known_by_key = old == new && self.tells_rows_apart(key);
            omitted.retain(|(column, _)| is_known_by_key && !key.columns.contains(column));
        }
        omitted
    }

    /// Otherwise only their values do, once the table has been written anew.
    fn tells_rows_apart(&self, key: &Key) -> bool {
        let is_in_key = |number: &i16| {
            let found = self.column_at(*number);
            found.is_some_and(|(at, own)| own.attribute.not_null && key.columns.contains(&at))
        };
        let has_index = || {
            let relation = Relation::open(self.relation, Lock::AlreadyHeld);
            keys::of(&relation).iter().any(|own| {
                (own.demand == Demand::NoClash && own.is_enforced && own.reads.is_empty())
                    && own.columns.iter().all(is_in_key)
            })
        };
        key.is_unique || *self.has_unique_key.get_or_init(has_index)
    }
}
