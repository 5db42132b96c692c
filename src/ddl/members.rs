//! Relations that join a tracked table, and tables that history must let go.

use super::scope::{has_objects, tracked_tables};
use super::types::{self, Change};
use super::{departures, keys, notices};
use crate::capture::start;
use crate::history::definition::Definition;
use crate::history::{Shape, Table, gaps, purge};
use crate::past::snapshot::HistorySnapshot;
use crate::past::verify;
use crate::pg::backend::{transaction, user};
use crate::pg::catalog::{self, session};
use crate::pg::storage::spi::{self, Query};
use crate::pg::{Lock, Oid, Relation, Snapshot};
use crate::table::identity::{self, IDENTITY};
use crate::table::{TrackedTable, triggers};
use crate::tracking::{adoption, objects, track};

/// Whether the table has a column `prov` that is upprov's.
pub fn has_own_column(table: Oid) -> bool {
    catalog::column_number(table, IDENTITY).is_some()
        && triggers::has_column(&Relation::open(table, Lock::AccessShare))
}

/// Stops tracking a table. Its column stays if something else needs it. Whoever owns `top`, which
/// is the table or its former parent, need not own the rest.
pub fn release(root: Oid, top: Oid) {
    let members = catalog::family(root, Lock::AccessExclusive);
    let is_owner = session::owns(top);
    let alter = match is_owner {
        true => objects::alter_unhindered,
        false => objects::alter,
    };
    let table = Table::load(root);
    let has_column =
        (table.as_ref()).map_or_else(|| has_own_column(root), |table| table.key.is_none());
    for member in members {
        alter(member, &objects::sql_to_remove(member));
    }
    let name = catalog::relation_name(root).unwrap_or_default();
    let drop_column = || match is_owner {
        true => objects::drop_column_unhindered(root),
        false => objects::alter(root, &identity::sql_to_remove(&name)),
    };
    let has_lost_column = has_column && transaction::attempt(drop_column).is_some();
    table.inspect(|table| purge::let_go(table, false));
    if has_lost_column {
        types::follow_row_type(root, Change::Fields, &tracked_tables());
    }
}

/// Before a table becomes a partition, it loses a history of its own and gets its parent's column.
/// Returns whether its rows have been numbered too.
pub fn prepare_attachment(parent: Oid, partition: Oid) -> bool {
    let root = catalog::partition_root(parent);
    if !catalog::is_lasting_table(parent)
        || !catalog::is_lasting_table(partition)
        || catalog::partition_root(partition) != partition
        || root == partition
        || !session::owns(parent)
        || !session::owns(partition)
    {
        return false;
    }
    if has_objects(partition) {
        let has_history = Table::load(partition).is_some_and(|it| !Shape::all_of(it.id).is_empty());
        release(partition, partition);
        if !has_objects(root) {
            notices::untracked(
                partition,
                "It has become a partition of an untracked table.",
            );
        } else if has_history {
            notices::untracked(
                partition,
                "From now on it is tracked as part of its parent.",
            );
        }
    }
    let needs_column = has_objects(root)
        && objects::has_column(&Relation::open(parent, Lock::ShareUpdateExclusive))
        && has_own_column(parent);
    if needs_column && catalog::column_number(partition, IDENTITY).is_none() {
        let name = catalog::relation_name(partition).unwrap_or_default();
        let upexpr = catalog::type_name(objects::column_type());
        objects::alter_unhindered(partition, &identity::sql_to_add_empty(&name, &upexpr));
        types::follow_row_type(partition, Change::Fields, &tracked_tables());
    }
    // Numbering by updates would need a replica identity, and reach subscribers. A rewrite does not.
    needs_column
        && publishes_updates()
        && objects::has_column(&Relation::open(partition, Lock::AccessExclusive))
        && verify::has_rows(partition, Lock::AccessExclusive)
        && Table::load(root).is_some_and(|table| {
            transaction::attempt(|| track::number_by_rewrite(table.id, partition)).is_some()
        })
}

fn publishes_updates() -> bool {
    let query = || Query::new("SELECT FROM pg_publication WHERE pubupdate").collect(|_| ());
    !Snapshot::latest().run(query).is_empty()
}

/// The server makes no view of a table that is marked as having triggers, and only `VACUUM` would
/// take that mark away. If the command fails, all this is rolled back.
pub fn prepare_for_view(table: Oid) {
    if !session::owns(table) {
        return;
    }
    release(table, table);
    notices::untracked(table, "It is becoming a view.");
    transaction::next_command();
    if Relation::open(table, Lock::AlreadyHeld)
        .triggers()
        .is_empty()
    {
        let sql = format!(
            "UPDATE pg_catalog.pg_class SET relhastriggers = false
             WHERE oid OPERATOR(pg_catalog.=) '{}'::pg_catalog.oid",
            table.to_u32()
        );
        user::as_superuser(|| spi::execute(&sql));
    }
    transaction::next_command();
}

/// The rows of a partition that has been attached become inputs.
pub fn follow_attachment(partition: Oid, is_numbered: bool) {
    let root = catalog::partition_root(partition);
    if Table::load(root).is_some() && verify::has_rows(partition, Lock::AccessExclusive) {
        transaction::next_command();
        if has_own_column(root) && !is_numbered {
            adoption::number(&catalog::family(partition, Lock::AlreadyHeld));
        }
        keys::follow_attachment(root);
        departures::record_move(root, Some(partition));
    }
}

/// If a crash has emptied it while it was unlogged, history has a gap.
pub fn follow_logging(member: Oid) {
    transaction::next_command();
    let root = catalog::partition_root(member);
    Lock::AccessShare.take(root);
    let Some(tracked) = TrackedTable::of(root) else {
        return;
    };
    let (past, mut has_gap) = (HistorySnapshot::new(Snapshot::latest()), false);
    verify::verify(&past, &tracked, &mut |problem| {
        has_gap |= !problem.ends_with(verify::UNLOGGED)
    });
    if has_gap {
        start::bypass(&tracked, "ALTER TABLE ... SET LOGGED");
        gaps::add(tracked.table.id, true);
    }
}
