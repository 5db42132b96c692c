//! Pieces of the queries that test constraints, and of reading their results.

use crate::pg::backend::quoting::quote_name;
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Oid, Relation, Value};
use upprov_algebra::prov_value;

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

/// The row that a `prov` value in a query's result names.
pub fn row_of(result: &Tuple, column: i16) -> Option<u64> {
    Some(
        result
            .get(column)
            .present()?
            .with_bytes(prov_value::anchor_of)?
            .row,
    )
}

pub fn oids(result: &Tuple, column: i16) -> Vec<Oid> {
    result.get(column).elements(|element| element.as_oid())
}

pub fn texts(result: &Tuple, column: i16) -> Vec<String> {
    result
        .get(column)
        .elements(|element| element.present().map(Value::as_text).unwrap_or_default())
}
