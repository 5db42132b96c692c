//! The errors for changes that history cannot follow.

use crate::pg::{Error, Oid, State, catalog};

pub fn refuse(message: String, hint: &str) -> ! {
    Error::new(State::ERRCODE_FEATURE_NOT_SUPPORTED, message)
        .hint(hint)
        .raise()
}

pub fn refuse_tampering(what: &str, table: Oid) -> ! {
    refuse(
        format!(
            "cannot change {what}, which upprov needs to track table \"{}\"",
            catalog::short_name(table)
        ),
        "Use prov_untrack to stop tracking.",
    )
}

pub fn refuse_partition_with_rows(verb: &str, partition: Oid) -> ! {
    let hint = "History must see rows come and go. \
                Insert them through the parent, or TRUNCATE the partition first.";
    refuse(
        format!(
            "cannot {verb} \"{}\" while it holds rows, because its parent is tracked",
            catalog::short_name(partition)
        ),
        hint,
    )
}
