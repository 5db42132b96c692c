//! What a table's owner does: track, untrack and forget.

use crate::ddl;
use crate::history::Table;
use crate::past::{forget, snapshot};
use crate::pg::backend::transaction;
use crate::pg::catalog::{self, session};
use crate::pg::fmgr::call::sql_functions;
use crate::pg::fmgr::types::{Name, Regclass, Timestamp};
use crate::pg::{Error, Lock, Oid, State};
use crate::tracking::{adoption, track};
use rustc_hash::FxHashSet;
use std::ffi::CStr;

sql_functions![prov_track, prov_untrack, prov_forget, prov_forget_all];

/// Checked before the lock is taken, so that nobody else can hold up the table, and again after.
fn lock_as_owner(relation: Oid, lock: Lock, function: &CStr) {
    transaction::refuse_if_read_only(function);
    let check = || {
        if catalog::relation_name(relation).is_some() && !session::owns(relation) {
            Error::new(
                State::ERRCODE_INSUFFICIENT_PRIVILEGE,
                format!("must be owner of table {}", catalog::short_name(relation)),
            )
            .raise();
        }
    };
    check();
    lock.take(relation);
    check();
}

fn prov_track(Regclass(relation): Regclass, label_column: Option<Name>, exact_only: bool) {
    lock_as_owner(relation, Lock::AccessExclusive, c"prov_track()");
    match (track::lacks_history(relation), label_column) {
        (true, None) => adoption::adopt(relation, exact_only),
        (lacks_history, label_column) => {
            if lacks_history {
                track::untrack(relation);
            }
            let label_column = label_column.as_ref().map(|Name(name)| name.as_str());
            track::track(relation, label_column, exact_only);
        }
    }
    ddl::subscriptions::refuse_keyless(relation);
}

fn prov_untrack(Regclass(relation): Regclass) {
    lock_as_owner(relation, Lock::AccessExclusive, c"prov_untrack()");
    ddl::untrack(relation);
}

/// The lock keeps an undo out, but no writer.
fn prov_forget(Regclass(relation): Regclass, Timestamp(before): Timestamp) -> Timestamp {
    lock_as_owner(relation, Lock::ShareUpdateExclusive, c"prov_forget()");
    let tracked = snapshot::tracked(relation, Lock::AlreadyHeld);
    Timestamp(forget::before(std::slice::from_ref(&tracked.table), before))
}

fn prov_forget_all(Timestamp(before): Timestamp) -> Timestamp {
    transaction::refuse_if_read_only(c"prov_forget()");
    let mut locked = FxHashSet::default();
    for table in Table::list() {
        lock_as_owner(table.relation, Lock::ShareUpdateExclusive, c"prov_forget()");
        locked.insert(table.id);
    }
    // Some may have been dropped meanwhile.
    let tables = Table::list()
        .into_iter()
        .filter(|it| locked.contains(&it.id));
    let tables: Vec<Table> = tables.map(Table::with_columns).collect();
    Timestamp(forget::before(&tables, before))
}
