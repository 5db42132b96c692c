//! Pieces of the queries that test constraints, and of reading their results.

use crate::history::Reader;
use crate::pg::backend::quoting::quote_name;
use crate::pg::storage::tuple::{Place, Tuple};
use crate::pg::{Lock, Oid, Relation, Value};
use crate::table::identity::IDENTITY;
use crate::table::{TrackedTable, triggers};
use upprov_algebra::prov_value;

/// The column of a spool that holds each row's number.
pub const NUMBER: &str = "upprov_row";

/// The table `$1` and its partitions.
pub const FAMILY: &str = "ANY (ARRAY(SELECT relid::oid FROM pg_partition_tree($1)) || $1)";

/// A subquery for the rows of `source` that pass the conditions, under the name that the table's
/// own expressions know.
pub fn filtered(
    select: &str,
    source: &str,
    relation: &Relation,
    conditions: &[&Option<String>],
) -> String {
    let conditions: String = conditions
        .iter()
        .copied()
        .flatten()
        .map(|condition| format!(" AND ({condition})"))
        .collect();
    format!(
        "(SELECT {select} FROM {source} AS {} WHERE true{conditions})",
        quote_name(&relation.name())
    )
}

/// A table as its keys see it: with its partitions, but without inheritance children.
pub fn stored(relation: &Relation) -> String {
    format!(
        "{}{}",
        if relation.holds_rows() { "ONLY " } else { "" },
        relation.qualified_name()
    )
}

/// An expression that names the row `alias` of a tracked table: its `prov`, or else where it lies.
pub fn identity(relation: &Relation, alias: &str) -> String {
    match triggers::has_column(relation) {
        true => format!("{alias}.{IDENTITY}"),
        false => format!(
            "pg_catalog.textcat({alias}.tableoid::pg_catalog.text, {alias}.ctid::pg_catalog.text)"
        ),
    }
}

/// The row of `tracked` that such a value in a query's result names.
pub fn row_of(reader: &Reader, tracked: &TrackedTable, result: &Tuple, column: i16) -> Option<u64> {
    let value = result.get(column).present()?;
    if tracked.identity.is_some() {
        return Some(value.with_bytes(prov_value::anchor_of)?.row);
    }
    let text = value.as_text();
    let (leaf, place) = text.split_once('(')?;
    let (leaf, (block, place)) = (Oid::from(leaf.parse::<u32>().ok()?), Place::parse(place)?);
    let (relation, mut found) = (Relation::open(leaf, Lock::AccessShare), None);
    let leaf = TrackedTable::of(leaf)
        .unwrap_or_else(|| TrackedTable::new(tracked.table.clone(), &relation).into());
    relation.scan_blocks(&reader.snapshot, Some(block), |row| {
        if row.place().number() == place {
            found = leaf.anchor(reader, row);
        }
        found.is_none()
    });
    Some(found?.row)
}

pub fn oids(result: &Tuple, column: i16) -> Vec<Oid> {
    result.get(column).elements(|element| element.as_oid())
}

pub fn texts(result: &Tuple, column: i16) -> Vec<String> {
    result
        .get(column)
        .elements(|element| element.present().map(Value::as_text).unwrap_or_default())
}
