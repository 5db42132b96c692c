//! A tracked table that a subscription feeds must have a key.
//!
//! The publisher can turn to `REPLICA IDENTITY FULL` at any time, so what it has now does not count.

use crate::pg::backend::transaction;
use crate::pg::storage::subscribers::{self, Keyless};
use crate::pg::{Error, Oid, State, catalog};
use crate::tracking::objects;

pub fn refuse_keyless(root: Oid) {
    transaction::next_command();
    if let Some(keyless) = subscribers::without_key(Some(root)).first() {
        refuse(keyless, "");
    }
}

/// Those that lacked a key `before` the command stay free to be mended.
pub(super) fn refuse_more_keyless(before: &[Keyless], is_subscribing: bool) {
    let all = subscribers::without_key(None);
    let is_new = |keyless: &&Keyless| {
        !before.contains(keyless)
            && !objects::is_altering(catalog::partition_root(keyless.relation))
    };
    if let Some(keyless) = all.iter().find(is_new) {
        let slot = " If this command created a replication slot on the publisher, drop that slot.";
        refuse(keyless, if is_subscribing { slot } else { "" });
    }
}

fn refuse(keyless: &Keyless, more: &str) -> ! {
    let message = format!(
        "tracked table \"{}\" needs a key to be fed by subscription \"{}\"",
        catalog::short_name(keyless.relation),
        keyless.subscription
    );
    Error::new(State::ERRCODE_FEATURE_NOT_SUPPORTED, message)
        .detail(
            "Without one, logical replication compares every column, \"prov\" too, \
             and skips each update and delete.",
        )
        .hint(format!(
            "Give the table a primary key or a replica identity index, or leave it untracked.{more}"
        ))
        .raise()
}
