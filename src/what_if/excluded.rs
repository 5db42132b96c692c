//! Gives the rows that differ the values of their excluded columns, which history lacks.

use super::caveat::{Caveat, Caveats, Kind};
use super::outcome::{Difference, Differences, Outcome, Scope};
use super::passing_versions::PassingVersions;
use crate::history::context::Access;
use crate::history::definition::Definition;
use crate::history::{BEGINNING, Shape, StatementKind};
use crate::past::snapshot::HistorySnapshot;
use crate::past::today::{self, Today};
use crate::pg::storage::keys::{self, Key};
use crate::pg::{Lock, Relation, scratch};
use crate::statement::excluded;
use crate::table::tracked::Field;
use crate::table::{TrackedTable, scan};

pub fn fill(past: &HistorySnapshot, outcome: &mut Outcome, scope: Scope, caveats: &mut Caveats) {
    if outcome.differences.is_empty() && outcome.passing.is_empty() {
        return;
    }
    let Some(mut today) = Today::of(past, &outcome.tracked) else {
        return;
    };
    if !today.tells_rows_apart() {
        let detail = "the table has lost its key, so rows that differ only in excluded columns cannot be told apart";
        caveats.add(Caveat::new(
            Kind::Incomplete,
            Some(outcome.tracked.relation),
            None,
            detail.to_owned(),
        ));
    }
    today.expect(outcome.verdicts.rows.iter().copied());
    let (mut first_back, mut count_back) = (None, 0);
    outcome.differences = mapped(&outcome.differences, |difference| {
        let (row, is_real) = (difference.row, difference.is_real());
        let live = (difference.actual_image()).and_then(|actual| today.find(row, actual));
        if let Some((actual, cells)) = difference.actual.as_mut().zip(live.as_ref()) {
            actual.image = today.join(&actual.image, cells);
        }
        if let Some(image) = &mut difference.hypothetical {
            *image = match live {
                Some(cells) if is_real => today.complete(image, &cells),
                Some(cells) => today.join(image, &cells),
                // History is wrong about this row, which an undo finds out.
                None if difference.actual.is_some() => return,
                None => {
                    first_back.get_or_insert(row);
                    count_back += 1;
                    today.complete(image, &today.defaults(matches!(scope, Scope::Undo)))
                }
            };
        }
    });
    let mut passing = PassingVersions::new();
    outcome.passing.each(|mut version| {
        let cells = today.find_changed(version.row, BEGINNING);
        let cells = cells.unwrap_or_else(|| today.defaults(false));
        version.image = today.complete(&version.image, &cells);
        passing.push(&version);
    });
    outcome.passing = passing;
    if let Some(row) = first_back {
        note_return(&outcome.tracked, row, count_back, caveats);
    }
}

/// Whether what a statement did to the table can have depended on an excluded column.
pub fn may_decide_writes(tracked: &TrackedTable) -> bool {
    let (table, shapes) = (&tracked.table, Shape::all_of(tracked.table.id));
    let reads_one = |shape: &Shape| {
        let mut inputs = shape.excluded_from.iter().flat_map(|it| &it.1);
        shape.reads_excluded || inputs.any(|it| table.excluded.contains(it))
    };
    let by_triggers = |access| excluded::could_be_in_writes(tracked.relation, access);
    let has_upserts = (shapes.iter()).any(|(_, shape)| shape.command == StatementKind::Mixed);
    shapes.iter().any(|(_, shape)| reads_one(shape))
        || [Access::Update, Access::Delete]
            .into_iter()
            .any(by_triggers)
        || has_upserts
            && scan::leaves(tracked, Lock::AccessShare)
                .iter()
                .any(|(relation, leaf)| can_conflict(relation, leaf))
}

/// Whether a unique index or an exclusion constraint uses an excluded column.
fn can_conflict(relation: &Relation, leaf: &TrackedTable) -> bool {
    let is_excluded = |number: &i16| leaf.column_at(*number).is_some_and(|it| it.1.is_excluded);
    let uses_one =
        |key: &Key| key.reads.contains(&0) || key.columns.iter().chain(&key.reads).any(is_excluded);
    keys::of(relation).iter().any(uses_one)
}

fn mapped(all: &Differences, mut change: impl FnMut(&mut Difference)) -> Differences {
    let mut changed = Differences::new();
    all.each(|mut difference| {
        change(&mut difference);
        changed.push(&difference);
    });
    changed
}

fn note_return(tracked: &TrackedTable, row: u64, count: usize, caveats: &mut Caveats) {
    let Some(columns) = today::lost_columns(tracked) else {
        return;
    };
    let rows = match count {
        1 => format!("row#{row}"),
        _ => format!("row#{row} and {} more", count - 1),
    };
    let caveat = |kind, detail| Caveat::new(kind, Some(tracked.relation), None, detail);
    let detail = format!("{rows} would come back with the default in {columns}");
    caveats.add(caveat(Kind::Incomplete, detail));
    let relation = Relation::open(tracked.relation, Lock::AlreadyHeld);
    let is_unfilled = |Field { attribute, .. }: &&Field| {
        attribute.not_null
            && !attribute.is_generated()
            && scratch(|memory| !relation.has_default(memory, attribute))
    };
    for field in (tracked.excluded_fields().map(|(_, field)| field)).filter(is_unfilled) {
        let name = &field.attribute.name;
        let detail = format!("{rows} would have NULL in excluded column \"{name}\"");
        let broken = format!("not-null constraint \"{name}\"");
        let hint = format!("Give column \"{name}\" a default, at least while the undo runs.");
        caveats.add((caveat(Kind::NotNull, detail).violating(broken, [])).with_hint(hint));
    }
}
