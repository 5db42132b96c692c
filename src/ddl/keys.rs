//! Keeps the key of a table without the column fit to file its rows by.

use super::notices;
use super::scope::has_objects;
use crate::history::definition::Definition;
use crate::history::filing::Key;
use crate::history::inputs::RowLabels;
use crate::history::restore;
use crate::history::table::Column;
use crate::history::{Shape, Table};
use crate::past::{forget, partitions};
use crate::pg::backend::transaction;
use crate::pg::catalog::session;
use crate::pg::{Error, Lock, Oid, Relation, Snapshot, State, catalog};
use crate::table::identity;

/// After a command that may have changed the table's keys.
pub fn follow(root: Oid) {
    let Some((table, key)) = with_key(root) else {
        return;
    };
    // A restore has yet to bring them.
    if table.columns.is_empty() {
        return;
    }
    transaction::next_command();
    let relation = Relation::open(root, Lock::AccessShare);
    let columns = fit_columns(&table);
    let best = Key {
        earlier: key.earlier.clone(),
        ..identity::key_of(&relation, &columns)
    };
    let is_lost = |column: &usize| columns.get(*column).is_none_or(|own| own.name.is_none());
    let bytes = |key: &Key| -> Vec<usize> {
        key.columns
            .iter()
            .map(|own| table.first_with_bytes_of(*own))
            .collect()
    };
    let _held_for_writing = Snapshot::latest();
    let is_unused = || Shape::all_of(table.id).is_empty() && !RowLabels::exist(table.id);
    // Changing the columns takes the strongest lock, but adding a key need not.
    let has_lock = || Lock::Share.try_take(root);
    let next = if key.columns.iter().any(is_lost) && bytes(&best) == bytes(&key) {
        Key {
            is_unique: key.is_unique && best.is_unique,
            ..best
        }
    } else if key.columns.iter().any(is_lost) {
        return refile(table);
    } else if session::runs_dump() && (restore::is_restored(table.id) || !has_objects(root)) {
        // It adds the keys one by one.
        return;
    } else if best != key && best.is_unique && is_unused() && has_lock() {
        best
    } else {
        Key {
            is_unique: key.is_unique && best == key,
            ..key.clone()
        }
    };
    if next != key {
        store(table, next);
    }
}

/// A partition can bring a key that history has seen on another row.
pub fn follow_attachment(root: Oid) {
    if let Some((table, key)) = with_key(root).filter(|(_, key)| key.is_unique) {
        let _held_for_writing = Snapshot::latest();
        store(
            table,
            Key {
                is_unique: false,
                ..key
            },
        );
    }
}

/// Files the rows by today's best key from now on, in new slots. Those that have history are carried
/// there, and are then found by that key alone.
pub fn refile(table: Table) {
    let (relation, key) = (
        Relation::open(table.relation, Lock::AccessShare),
        &table.key,
    );
    let key = key.as_ref().expect("a table without the column");
    let next = key.followed_by(identity::telling_key_of(&relation, &fit_columns(&table)));
    let reader = || partitions::reader(Snapshot::latest());
    if reader().omits_any(&table, &next.columns) {
        forget::all_of(&table);
        let why = "Its rows are now known by large values, which history does not hold.";
        notices::starts_anew(&table, why);
    }
    reader().refile(&table, &next, !relation.holds_rows());
    drop_labels(&table);
    store(table, next);
}

/// The table's columns, with no name on those that a key cannot use.
fn fit_columns(table: &Table) -> Vec<Column> {
    let mut columns = table.columns.clone();
    (table.excluded.iter()).for_each(|column| columns[*column].name = None);
    columns
}

fn with_key(root: Oid) -> Option<(Table, Key)> {
    Table::load(root).and_then(|own| Some((own.clone(), own.key?)))
}

fn store(table: Table, key: Key) {
    let root = table.relation;
    table.store_key(key);
    (catalog::family(root, Lock::AccessShare).into_iter()).for_each(catalog::invalidate);
    transaction::next_command();
}

/// They name rows by numbers that came from the old key.
fn drop_labels(table: &Table) {
    if RowLabels::remove_all(table.id) {
        let message = format!("the rows of table \"{}\" lose their labels", table.name());
        Error::new(State::ERRCODE_SUCCESSFUL_COMPLETION, message)
            .detail("Their numbers came from values that no longer tell them apart.")
            .notify();
    }
}
