//! The errors for changes to upprov's own objects.

use crate::pg::{Error, Oid, State, catalog};

fn refuse(message: String, hint: &str) -> ! {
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
