//! A row that was gone when a column was added draws its own value, in case it comes back.

use super::supply::Supply;
use crate::history::completion::with_converted;
use crate::history::conversion::{Converted, Lack, Rule};
use crate::history::{Cell, Change, Version};
use crate::pg::Value;
use crate::pg::catalog::codec::Codec;
use crate::pg::storage::sequence::Sequence;
use crate::table::TrackedTable;
use pgrx::pg_sys::INT8OID;
use rustc_hash::FxHashMap;
use std::rc::Rc;

pub struct Draws {
    values: FxHashMap<(u64, usize), Converted>,
    sequences: Option<Vec<Sequence>>,
    supply: Rc<Supply>,
}

fn versions(changes: &mut [Change]) -> impl Iterator<Item = &mut Version> {
    (changes.iter_mut()).flat_map(|change| change.old.iter_mut().chain(&mut change.new))
}

impl Draws {
    pub fn new(supply: Rc<Supply>) -> Self {
        Self {
            values: FxHashMap::default(),
            sequences: None,
            supply,
        }
    }

    pub fn supply(&mut self, tracked: &TrackedTable, row: u64, changes: &mut [Change]) {
        for (column, conversion) in tracked.table.conversions() {
            let is_undrawn = |it: &Version| it.image.cell(column + 1) == Lack::Undrawn.mark();
            if !matches!(conversion.rule, Rule::Drawn { .. })
                || !versions(changes).any(|it| is_undrawn(it))
            {
                continue;
            }
            // An undo may have brought it back already.
            let real = versions(changes).enumerate().find_map(|(at, it)| {
                let Cell::Bytes(bytes) = it.image.cell(column) else {
                    return None;
                };
                Some((at, Ok(Some(bytes.to_vec()))))
            });
            let (back, value) = real.unwrap_or_else(|| {
                let known = self.values.get(&(row, column)).cloned();
                let value = known.unwrap_or_else(|| self.draw(tracked, column, &conversion.rule));
                self.values.insert((row, column), value.clone());
                (usize::MAX, value)
            });
            for (at, version) in versions(changes).enumerate() {
                let old = &version.image;
                version.image = if at < back {
                    let drawn = with_converted(old, column, &value);
                    tracked.table.reconvert(row, old, drawn, column + 2)
                } else {
                    let own = match old.cell(column) {
                        Cell::Bytes(bytes) => Some(bytes.to_vec()),
                        Cell::Null | Cell::Absent => None,
                    };
                    with_converted(old, column, &Ok(own))
                };
            }
        }
    }

    fn draw(&mut self, tracked: &TrackedTable, column: usize, rule: &Rule) -> Converted {
        if let Rule::Drawn {
            default: Some(default),
            ..
        } = rule
        {
            return default.evaluate(&[]).or(Err(Lack::Undrawn));
        }
        let table = &tracked.table;
        let all = (self.sequences).get_or_insert_with(|| Sequence::owned_by(table.relation));
        let is_integer =
            ["smallint", "integer", "bigint"].contains(&&*table.columns[column].type_name);
        let sequence = (all
            .iter()
            .find(|it| table.name_of(column) == Some(&it.column)))
        .filter(|it| is_integer && it.upcoming(1).is_some())
        .ok_or(Lack::Undrawn)?;
        let number = self.supply.take(sequence.oid, None);
        Ok(Some(
            Codec::new(INT8OID).encode(Value::integer(number), <[u8]>::to_vec),
        ))
    }
}
