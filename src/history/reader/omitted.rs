//! Finds the large values that updates left alone, and that their records omit.
//!
//! Such a value is the same back to the record that wrote it, and on to the one that replaced or
//! deleted it, or else to the live row.

use crate::history::completion::with_converted;
use crate::history::conversion::Lack;
use crate::history::definition::Definition;
use crate::history::reason::ByEffectReason;
use crate::history::record::StoredChange;
use crate::history::{BEGINNING, Cell, Change, Image, Order, Reader, Shape, Table, key};
use crate::pg::backend::error;
use std::rc::Rc;

const CACHE_BYTES: usize = 64 << 20;
/// About what a change takes beside its cells.
const CHANGE_BYTES: usize = 500;

fn images(changes: &mut [Change]) -> impl Iterator<Item = &mut Image> {
    let versions = (changes.iter_mut()).flat_map(|own| own.old.iter_mut().chain(&mut own.new));
    versions.map(|version| &mut version.image)
}

/// How two images of a row are related.
#[derive(Clone, Copy, PartialEq)]
enum Tie {
    /// They are the two sides of one update.
    Update,
    SameVersion,
    /// Writes that history does not hold may lie between them.
    Gap,
}

/// Gives `target` what it has lost of the values that it has in common with `source`.
fn take_over(table: &Table, target: &mut Image, source: &Image, tie: Tie) {
    error::check_interrupts();
    let (before, is_sure) = (target.clone(), tie != Tie::Gap);
    for column in before.lost() {
        let is_computed =
            table.conversions().any(|it| it.0 == column) && before.cell(column + 1) != Cell::Absent;
        if !is_computed {
            *target = target.finding(column, source, is_sure);
        } else if tie == Tie::Update && table.varies(&before, source, column)
            || Lack::of(source.cell(column + 1)).is_some()
        {
            continue;
        } else if source.cell(column) == Cell::Null && is_sure {
            *target = with_converted(target, column, &Ok(None));
        } else {
            *target = target.finding(column, source, is_sure);
        }
    }
}

/// Where a version was seen: by a change, or in the table.
struct Sighting {
    image: Image,
    version: u64,
    order: Order,
}

/// Carries values through `changes`, which come in the given direction, starting from `seen`.
fn carry<'a>(
    (table, gaps): (&Table, &[Order]),
    changes: impl Iterator<Item = &'a mut Change>,
    is_forwards: bool,
    mut seen: Option<Sighting>,
) {
    let era = |order: Order| gaps.partition_point(|gap| *gap < order);
    for change in changes {
        let (order, mut sides) = (
            change.order,
            [
                (&mut change.old, change.version.wrapping_sub(1)),
                (&mut change.new, change.version),
            ],
        );
        if !is_forwards {
            sides.reverse();
        }
        for (at, (own, version)) in sides.into_iter().enumerate() {
            if let (Some(own), Some(seen)) = (own.as_mut(), &seen) {
                let tie = match at {
                    0 if seen.version == version && era(seen.order) == era(order) => {
                        Tie::SameVersion
                    }
                    0 => Tie::Gap,
                    _ => Tie::Update,
                };
                take_over(table, &mut own.image, &seen.image, tie);
            }
            seen = own.as_ref().map(|own| Sighting {
                image: own.image.clone(),
                version,
                order,
            });
        }
    }
}

impl Reader {
    /// Returns whether no value stays lost.
    pub(super) fn find_omitted(&self, table: &Table, row: u64, changes: &mut [Change]) -> bool {
        let is_whole = |changes: &mut [Change]| !images(changes).any(|own| own.has_lost());
        if is_whole(changes) {
            return true;
        }
        let gaps = self.gaps_of(table);
        carry((table, &gaps), changes.iter_mut(), true, None);
        let needs_table = |last: &&Image| last.lost().any(|it| table.follows(it));
        let last = changes.last().and_then(Change::new_image);
        let live = (last.filter(needs_table).zip(self.live_rows.as_ref()))
            .and_then(|(last, live_rows)| live_rows.find(self, table, row, last));
        let live = live.map(|(version, image)| Sighting {
            image,
            version,
            order: Order::END,
        });
        carry((table, &gaps), changes.iter_mut().rev(), false, live);
        for image in images(changes).filter(|own| own.has_lost()) {
            error::check_interrupts();
            *image = table.convert_lost(row, image.clone());
        }
        is_whole(changes)
    }

    fn gaps_of(&self, table: &Table) -> Rc<[Order]> {
        let find = || {
            let mut shapes = Shape::all_of(table.id);
            shapes.retain(|(_, shape)| shape.reason() == Some(&ByEffectReason::TriggersDisabled));
            let records = match shapes.is_empty() {
                true => Vec::new(),
                false => self.with_key(key::of_values(table.id, []), BEGINNING),
            };
            (records.iter())
                .filter(|record| shapes.iter().any(|(id, _)| *id == record.body().shape))
                .map(|record| record.order())
                .collect()
        };
        Rc::clone(self.gaps.borrow_mut().entry(table.id).or_insert_with(find))
    }

    /// The whole rows before and after one of [`Self::changes`], which is not before position `from`.
    /// Asking with the same or a later `from` reads a row's history once.
    pub fn images(
        &self,
        table: &Table,
        change: &StoredChange,
        from: i64,
    ) -> (Option<Image>, Option<Image>) {
        let whole = change.omitted().next().and_then(|_| {
            let changes = self.remembered_history(table, change.row, from);
            let at = changes.binary_search_by_key(&change.version, |own| own.version);
            let own = &changes[at.ok()?];
            Some((own.old_image().cloned(), own.new_image().cloned()))
        });
        whole.unwrap_or_else(|| change.images(table))
    }

    pub(super) fn remembered_history(&self, table: &Table, row: u64, from: i64) -> Rc<[Change]> {
        if let Some((since, changes)) = self.histories.borrow().by_row.get(&row)
            && *since <= from
        {
            return Rc::clone(changes);
        }
        let mut changes = self.history(table, row, from);
        let largest = images(&mut changes).map(|own| own.size()).max();
        let own: usize = images(&mut changes).map(|own| own.own_size()).sum();
        let mut histories = self.histories.borrow_mut();
        if histories.bytes > CACHE_BYTES {
            *histories = Default::default();
        }
        histories.bytes += largest.unwrap_or(0) + own + changes.len() * CHANGE_BYTES;
        let changes: Rc<[Change]> = changes.into();
        histories.by_row.insert(row, (from, Rc::clone(&changes)));
        changes
    }

    /// Whether any record omits a value of these columns, or one that they were computed from.
    pub fn omits_any(&self, table: &Table, columns: &[usize]) -> bool {
        let mut found = false;
        let is_hit = |change: StoredChange| {
            let old = change.omitted().next().and_then(|_| change.images(table).0);
            old.is_some_and(|old| old.lost().any(|column| columns.contains(&column)))
        };
        self.each_record(table.id, |record, _| {
            found = found || record.body().changes().any(is_hit)
        });
        found
    }
}
