//! Event triggers: history follows a change to a tracked table, or the change is refused.

mod columns;
mod drops;

use crate::capture::{equipment, start, track};
use crate::journal::Layout;
use crate::journal::Table;
use crate::journal::layout::is_own_trigger;
use crate::journal::table::PROV;
use crate::pg::call::sql_functions;
use crate::pg::event::{Ddl, Event, Handled};
use crate::pg::spi::Query;
use crate::pg::{Error, Lock, Oid, Relation, Snapshot, State, catalog, settings, transaction};
use columns::{follow_columns, rename_column, users_of_type};
use std::cell::RefCell;

sql_functions![before_ddl, before_rewrite, after_ddl];

thread_local! {
    /// The tracked tables whose values the current command has computed anew.
    static REWRITTEN: RefCell<Vec<Oid>> = RefCell::default();
}

fn tracked_tables() -> Vec<Table> {
    if equipment::is_altering() || catalog::internal_relation(c"tables").is_none() {
        Vec::new()
    } else {
        Table::list()
    }
}

/// The sign by which PostgreSQL itself knows that a dump is being restored. A restore adds and
/// removes a table's objects one by one.
fn is_restoring() -> bool {
    settings::get("check_function_bodies") == "off"
}

fn refuse(message: String, hint: &str) -> ! {
    Error::new(State::ERRCODE_FEATURE_NOT_SUPPORTED, message)
        .hint(hint)
        .raise()
}

fn refuse_tampering(what: &str, table: Oid) -> ! {
    refuse(
        format!(
            "cannot change {what}, which upprov needs to track table \"{}\"",
            catalog::short_name(table)
        ),
        "Use prov_untrack to stop tracking.",
    )
}

fn refuse_loss_of_index(tables: &[Table], name: &str) {
    if let Some(table) = tables
        .iter()
        .find(|table| equipment::lacks_index(table.relation))
    {
        refuse_tampering(&format!("index \"{name}\""), table.relation);
    }
}

fn refuse_partition_with_rows(verb: &str, partition: Oid) -> ! {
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

fn holds_rows(relation: Oid) -> bool {
    let members = catalog::family(relation, Lock::AccessExclusive);
    let (snapshot, mut found) = (Snapshot::latest(), false);
    for member in members
        .into_iter()
        .map(|member| Relation::open(member, Lock::AlreadyHeld))
        .filter(Relation::holds_rows)
    {
        member.scan(&snapshot, |_| !std::mem::replace(&mut found, true));
    }
    found
}

fn before_ddl(event: Event) -> Handled {
    let tables = tracked_tables();
    if tables.is_empty() {
        return Handled;
    }
    REWRITTEN.take();
    let is_tracked = |relation| {
        tables
            .iter()
            .any(|table| table.relation == catalog::partition_root(relation))
    };
    for ddl in event.ddl() {
        if matches!(ddl, Ddl::Detach { parent, concurrently: true, .. } if is_tracked(parent)) {
            refuse(
                "cannot detach a partition of a tracked table concurrently".into(),
                "Empty the partition, and detach it without CONCURRENTLY.",
            );
        }
    }
    drops::guard_partitions(&event, &tables);
    Handled
}

fn before_rewrite(_: Event) -> Handled {
    const CHANGES_VALUES: i64 = 2 | 4;
    let sql =
        "SELECT pg_event_trigger_table_rewrite_oid(), pg_event_trigger_table_rewrite_reason()";
    if !tracked_tables().is_empty() {
        let rewrites =
            Query::new(sql).collect(|row| (row.get(1).as_oid(), row.get(2).as_integer()));
        let roots: Vec<Oid> = rewrites
            .into_iter()
            .filter(|(_, reason)| reason & CHANGES_VALUES != 0)
            .map(|(table, _)| catalog::partition_root(table))
            .collect();
        REWRITTEN.with_borrow_mut(|rewritten| rewritten.extend(roots));
    }
    Handled
}

fn after_ddl(event: Event) -> Handled {
    let tables = if event.may_change_tables() {
        tracked_tables()
    } else {
        Vec::new()
    };
    if tables.is_empty() {
        return Handled;
    }
    let is_tracked = |relation: &Oid| {
        tables
            .iter()
            .any(|table| table.relation == catalog::partition_root(*relation))
    };
    let (mut rewritten, mut retyped, mut has_new_members) = (REWRITTEN.take(), Vec::new(), false);
    for ddl in event.ddl() {
        match ddl {
            Ddl::RenameColumn { relation, from, .. }
            | Ddl::Retype {
                relation,
                column: from,
            } if from == PROV && is_tracked(&relation) => {
                refuse_tampering("column \"prov\"", relation)
            }
            Ddl::RenameColumn { relation, from, to } => rename_column(relation, &from, Some(to)),
            Ddl::Retype { relation, column } => retyped.push((relation, column)),
            Ddl::RenameTrigger { relation, from }
                if is_own_trigger(&from) && is_tracked(&relation) =>
            {
                refuse_tampering(&format!("trigger \"{from}\""), relation)
            }
            Ddl::Attach { partition, .. }
                if tables.iter().any(|table| table.relation == partition) =>
            {
                refuse(
                    format!(
                        "cannot make tracked table \"{}\" a partition",
                        catalog::short_name(partition)
                    ),
                    "Untrack it, and track the parent.",
                )
            }
            Ddl::Attach { parent, partition } if is_tracked(&parent) && holds_rows(partition) => {
                refuse_partition_with_rows("attach", partition)
            }
            Ddl::Detach {
                parent, partition, ..
            } if is_tracked(&parent) && holds_rows(partition) => {
                refuse_partition_with_rows("detach", partition)
            }
            Ddl::Detach {
                parent, partition, ..
            } if is_tracked(&parent) => track::untrack(partition),
            Ddl::Attach { .. } | Ddl::CreateTable => has_new_members = true,
            Ddl::ChangeTextForm(type_oid) => rewritten.extend(
                users_of_type(type_oid)
                    .into_iter()
                    .filter(is_tracked)
                    .map(catalog::partition_root),
            ),
            Ddl::RenameRelation(name) if name.starts_with(equipment::INDEX_PREFIX) => {
                refuse_loss_of_index(&tables, &name)
            }
            Ddl::RenameRelation(_)
            | Ddl::RenameTrigger { .. }
            | Ddl::Detach { .. }
            | Ddl::DropTable(_) => {}
        }
    }
    let sql = "WITH changed AS (
                   SELECT coalesce(tgrelid, objid) AS oid FROM pg_event_trigger_ddl_commands()
                   LEFT JOIN pg_trigger t ON classid = 'pg_trigger'::regclass AND t.oid = objid
                   WHERE classid IN ('pg_class'::regclass, 'pg_trigger'::regclass))
               SELECT oid FROM changed
               UNION SELECT inhparent FROM changed, pg_inherits WHERE inhrelid = oid
               UNION SELECT confrelid FROM changed, pg_constraint
                     WHERE conrelid = changed.oid AND contype = 'f'";
    let changed = Snapshot::latest().run(|| Query::new(sql).collect(|row| row.get(1).as_oid()));
    let roots: Vec<Oid> = changed
        .iter()
        .copied()
        .map(catalog::partition_root)
        .chain(rewritten.iter().copied())
        .collect();
    for table in tables
        .iter()
        .filter(|table| roots.contains(&table.relation))
    {
        follow_members(table.relation, &changed, has_new_members);
        // A statement's class depends on the triggers of the partitions that it can reach.
        if changed.iter().any(|member| *member != table.relation) || has_new_members {
            catalog::family(table.relation, Lock::AlreadyHeld)
                .into_iter()
                .for_each(catalog::invalidate_if_partitioned);
        }
        let retyped: Vec<&String> = retyped
            .iter()
            .filter(|(relation, _)| *relation == table.relation)
            .map(|(_, column)| column)
            .collect();
        follow_columns(
            table.relation,
            rewritten.contains(&table.relation),
            &retyped,
        );
        changed
            .iter()
            .filter(|member| catalog::partition_root(**member) == table.relation && !is_restoring())
            .for_each(|member| record_bypass(*member));
    }
    Handled
}

fn follow_members(root: Oid, changed: &[Oid], has_new_members: bool) {
    for member in catalog::family(root, Lock::AlreadyHeld)
        .into_iter()
        .filter(|member| has_new_members || changed.contains(member))
    {
        let Some(relation) = Relation::try_open(member, Lock::AccessShare) else {
            continue;
        };
        let is_new = has_new_members && !equipment::is_on(&relation);
        if is_new || changed.contains(&member) {
            equipment::refuse_untrackable(&relation);
        }
        if let Some(replaced) = relation
            .triggers()
            .iter()
            .find(|trigger| is_own_trigger(&trigger.name) && !trigger.function.is_internal())
        {
            refuse_tampering(&format!("trigger \"{}\"", replaced.name), root);
        }
        drop(relation);
        if is_new {
            equipment::add(member);
        } else if !is_restoring() {
            equipment::rearm(member);
        }
    }
}

fn record_bypass(member: Oid) {
    let triggers =
        Relation::try_open(member, Lock::AccessShare).map(|relation| relation.triggers());
    if triggers
        .iter()
        .flatten()
        .any(|trigger| is_own_trigger(&trigger.name) && trigger.is_disabled)
    {
        transaction::next_command();
        Layout::of(member)
            .iter()
            .for_each(|layout| start::bypass(layout));
    }
}
