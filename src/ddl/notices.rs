//! What history gives up so that a schema change can go on.

use crate::history::Table;
use crate::pg::{Error, Oid, State, catalog};

fn notice(message: String, detail: impl Into<String>) {
    Error::new(State::ERRCODE_SUCCESSFUL_COMPLETION, message)
        .detail(detail)
        .notify();
}

pub fn unknown_values(table: &Table, column: usize) {
    let (name, column) = (table.name(), table.name_of(column).unwrap_or_default());
    notice(
        format!("history cannot compute column \"{column}\" of table \"{name}\" for older rows"),
        "Each row keeps the value that it has now. A what-if that needs another has NULL there, \
         and an incomplete caveat.",
    );
}

/// Of each column that is excluded in `table`, and was not `before`.
pub fn excluded_as_generated(before: &Table, table: &Table) {
    let is_new = |name: &&str| before.excluded_names().all(|old| old != *name);
    for column in table.excluded_names().filter(is_new) {
        notice(
            format!(
                "column \"{column}\" of table \"{}\" is excluded from history too",
                table.name()
            ),
            "It is generated from an excluded column.",
        );
    }
}

pub fn starts_anew(table: &Table, why: &str) {
    notice(
        format!("history of table \"{}\" starts anew", table.name()),
        why,
    );
}

pub fn untracked(table: Oid, why: &str) {
    let name = catalog::short_name(table);
    notice(
        format!("table \"{name}\" is no longer tracked, and its history is removed"),
        why,
    );
}

pub fn unlogged(member: Oid) {
    let name = catalog::short_name(member);
    notice(
        format!("history cannot vouch for table \"{name}\" while it is unlogged"),
        "Writes are still recorded, but a crash would empty the table unrecorded. \
         Until it is logged again, its what-ifs have an incomplete caveat.",
    );
}
