//! A `COPY … FROM` runs again as an `INSERT` of the rows that it was given. They are its parameter,
//! or else those that it recorded.

use crate::history::by_key::mark;
use crate::history::reader::Record;
use crate::history::{Cell, Image, corrupt, image};
use crate::past::snapshot::HistorySnapshot;
use crate::pg::backend::quoting::quote_name;
use crate::pg::storage::relation::Trigger;
use crate::pg::storage::rows::RowBuilder;
use crate::pg::{Lock, Memory, Oid, Relation, Value, catalog};
use crate::statement::code::Code;
use crate::statement::tokens;
use crate::table::triggers::is_users;
use crate::table::{TrackedTable, scan};

type Sql<'m> = (String, Vec<(Oid, Value<'m>)>);

/// Any other command stays as it is.
pub fn as_insert<'m>(
    memory: Memory<'m>,
    past: &HistorySnapshot,
    records: &[Record],
    sql: Sql<'m>,
) -> Result<Sql<'m>, String> {
    let first_word = tokens::significant(&sql.0).next();
    if !first_word.is_some_and(|(_, word)| word.eq_ignore_ascii_case("copy")) {
        return Ok(sql);
    }
    // Its own statement begins before any that its triggers run.
    let first = (records.first())
        .filter(|first| past.may_read(first.table))
        .ok_or("is a COPY whose rows history does not hold")?;
    let tracked = past.tracked(first.table);
    let images = match sql.1.first() {
        Some((_, rows)) => rows.with_bytes(given),
        None => inserted(&tracked, records)?,
    };
    let relation = Relation::open(tracked.relation, Lock::AlreadyHeld);
    let builder = RowBuilder::new(&relation);
    let row = |image| builder.composite(memory, tracked.values(memory, image, None));
    let rows = Value::array(memory, relation.row_type(), images.iter().map(row));
    // Columns that were added since, or are excluded, get their defaults.
    let width = images.first().map_or(usize::MAX, |it| it.cells().count());
    let columns: Vec<String> = (tracked.live_fields())
        .filter(|(column, field)| {
            *column < width && !field.is_excluded && !field.attribute.is_generated()
        })
        .map(|(_, field)| quote_name(&field.attribute.name))
        .collect();
    let (table, columns) = (relation.qualified_name(), columns.join(", "));
    let text = format!(
        "INSERT INTO {table} ({columns}) OVERRIDING SYSTEM VALUE \
         SELECT {columns} FROM pg_catalog.unnest($1)"
    );
    Ok((text, vec![(catalog::array_type(relation.row_type()), rows)]))
}

fn given(rows: &[u8]) -> Vec<Image> {
    let row = |cell| match cell {
        Cell::Bytes(cells) => Image::new(cells),
        Cell::Null | Cell::Absent => corrupt(),
    };
    image::cells(rows).map(row).collect()
}

/// By the first statement of `records`.
fn inserted(tracked: &TrackedTable, records: &[Record]) -> Result<Vec<Image>, String> {
    for (leaf, _) in scan::leaves(tracked, Lock::AccessShare) {
        let rewrites_from_tables = |trigger: &Trigger| {
            is_users(trigger)
                && trigger.is_before_row
                && trigger.on_insert
                && may_query(trigger.function)
        };
        if leaf.triggers().iter().any(rewrites_from_tables) {
            return Err(
                "is a COPY, whose rows history holds only as a BEFORE trigger left them".into(),
            );
        }
    }
    let own = (records.iter()).take_while(|record| record.order() == records[0].order());
    let mut changes: Vec<_> = own.flat_map(|record| record.body().changes()).collect();
    changes.sort_by_key(|change| (mark::turn_of(change), change.row));
    let images = changes.iter().map(|change| change.images(&tracked.table));
    Ok(images.filter_map(|(_, new)| new).collect())
}

/// One that cannot makes the same of a row in every world, and the recorded run shows that it
/// leaves its own result alone.
fn may_query(function: catalog::Function) -> bool {
    Code::of_function(function).may_query
}
