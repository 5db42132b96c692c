//! A `COPY … FROM` runs again as an `INSERT` of the rows that it recorded.

use crate::history::by_key::mark;
use crate::history::reader::Record;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::backend::quoting::quote_name;
use crate::pg::storage::relation::Trigger;
use crate::pg::storage::rows::RowBuilder;
use crate::pg::{Lock, Memory, Oid, Relation, Value, catalog};
use crate::statement::code::Code;
use crate::statement::tokens;
use crate::table::scan;
use crate::table::triggers::is_users;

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
    for (leaf, _) in scan::leaves(&tracked, Lock::AccessShare) {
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
    let relation = Relation::open(tracked.relation, Lock::AlreadyHeld);
    let own = (records.iter()).take_while(|record| record.order() == first.order());
    let mut changes: Vec<_> = own.flat_map(|record| record.body().changes()).collect();
    changes.sort_by_key(|change| (mark::turn_of(change), change.row));
    let builder = RowBuilder::new(&relation);
    let rows = changes
        .iter()
        .filter_map(|change| change.images(&tracked.table).1);
    let rows = rows.map(|image| builder.composite(memory, tracked.values(memory, &image, None)));
    let rows = Value::array(memory, relation.row_type(), rows);
    let columns: Vec<String> = (tracked.live_fields().map(|(_, field)| &field.attribute))
        .filter(|column| !column.is_stored_generated && !column.is_virtual)
        .map(|column| quote_name(&column.name))
        .collect();
    let (table, columns) = (relation.qualified_name(), columns.join(", "));
    let text = format!(
        "INSERT INTO {table} ({columns}) OVERRIDING SYSTEM VALUE \
         SELECT {columns} FROM pg_catalog.unnest($1)"
    );
    Ok((text, vec![(catalog::array_type(relation.row_type()), rows)]))
}

/// One that cannot makes the same of a row in every world, and the recorded run shows that it
/// leaves its own result alone.
fn may_query(function: catalog::Function) -> bool {
    Code::of_function(function).may_query
}
