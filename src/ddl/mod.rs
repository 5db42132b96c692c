//! Event triggers: history follows a change to a tracked table, or says what it gives up.
//!
//! They act only on what a command says that it changes. A restore's commands change nothing that
//! history holds, so they may come in any order with it.

mod arrivals;
mod columns;
mod command;
mod conversions;
mod departures;
mod drops;
pub mod exclusions;
mod families;
mod kept;
mod keys;
mod members;
mod notices;
mod refusals;
mod scope;
pub mod subscriptions;
mod switches;
mod types;

use crate::capture::side_effects;
use crate::history::Table;
use crate::history::flow::{NO_TABLE, Sink, Untracked};
use crate::pg::catalog::{self, session};
use crate::pg::fmgr::call::sql_functions;
use crate::pg::fmgr::event::{Ddl, Event, Handled};
use crate::pg::storage::spi::Query;
use crate::pg::storage::subscribers;
use crate::pg::{Lock, Oid, Relation, Snapshot};
use crate::table::identity::IDENTITY;
use crate::table::triggers::is_own_trigger;
use crate::tracking::{column, objects, track};
use columns::{Retyped, follow_columns, follow_rename};
use command::Command;
use refusals::refuse_tampering;
pub use scope::has_objects;
use scope::{root_among, tracked_tables};
use types::{Change, follow_row_type};

sql_functions![before_ddl, before_rewrite, after_ddl];

/// Stops tracking a table, whose row type other tracked tables may hold.
pub fn untrack(relation: Oid) {
    let has_column = members::has_own_column(relation);
    if has_column && has_objects(relation) {
        column::refuse_if_needed(relation);
    }
    track::untrack(relation);
    if has_column {
        follow_row_type(relation, Change::Fields, &tracked_tables());
    }
}

fn before_ddl(event: Event) -> Handled {
    event.ddl().iter().for_each(departures::lock_above_parent);
    // The command may have to wait for a `prov_track`.
    event.lock_tables();
    let (tables, mut command) = (tracked_tables(), Command::default());
    let is_tracked = |relation| root_among(&tables, relation).is_some();
    // Afterwards would be too late: DROP INDEX CONCURRENTLY commits as it goes.
    let refuse_loss_of = |index| {
        if let Some(table) = objects::loaded_only_by(index)
            .filter(|table| is_tracked(*table) && session::owns(*table))
        {
            let what = format!("index \"{}\"", catalog::short_name(index));
            refuse_tampering(&what, catalog::partition_root(table));
        }
    };
    for ddl in event.ddl() {
        arrivals::notice_swap(&ddl, &tables);
        command.leaving.extend(departures::plan(&ddl, &tables));
        match ddl {
            Ddl::Attach { parent, partition } if !tables.is_empty() => {
                command.numbered =
                    members::prepare_attachment(parent, partition).then_some(partition)
            }
            Ddl::MatchColumns(relation)
                if tables.iter().any(|it| it.relation == relation)
                    && session::owns(relation)
                    && members::has_own_column(relation) =>
            {
                members::release(relation, relation);
                command.released.push(relation);
            }
            Ddl::MakeView(relation) if tables.iter().any(|it| it.relation == relation) => {
                members::prepare_for_view(relation)
            }
            Ddl::Retype { relation, column } if tables.iter().any(|it| it.relation == relation) => {
                command
                    .retyped
                    .push(columns::plan(&event, relation, column))
            }
            Ddl::SetLogged(relation, true) if is_tracked(relation) && session::owns(relation) => {
                let opened = Relation::try_open(relation, Lock::AccessExclusive);
                command.logged = opened.filter(Relation::is_unlogged).map(|_| relation);
            }
            // With --clean, a dump drops a table's indexes and then the table.
            Ddl::DropIndex(index) if !session::runs_dump() => refuse_loss_of(index),
            Ddl::RenameRelation { relation, to } if !to.starts_with(objects::INDEX_PREFIX) => {
                refuse_loss_of(relation)
            }
            Ddl::RenameColumn { relation, from, to } => {
                command.renamed = Some((relation, from, to))
            }
            Ddl::SwitchTriggers { relation, .. } => command.unarmed = switches::unarmed(relation),
            _ => {}
        }
    }
    command.guarded = drops::guarded_partitions(&event, &command.leaving);
    if event.may_change_tables() || event.may_drop_tables() || event.may_subscribe() {
        command.keyless = Some(subscribers::without_key(None));
    }
    command::begin(&event, command);
    Handled
}

fn before_rewrite(event: Event) -> Handled {
    let sql = "SELECT pg_event_trigger_table_rewrite_oid()";
    for table in Query::new(sql).collect(|row| row.get(1).as_oid()) {
        let root = catalog::partition_root(table);
        command::with(&event, |command| command.rewritten.push(root));
    }
    Handled
}

fn after_ddl(event: Event) -> Handled {
    let _held_for_reading = Snapshot::unless_any_is_held();
    let enclosing_renames = command::renames();
    let mut command = command::end(&event);
    command.leaving.drain(..).for_each(departures::record);
    for table in command.released.drain(..) {
        if let Some(what) = objects::obstacle(&Relation::open(table, Lock::AlreadyHeld)) {
            let name = catalog::short_name(table);
            notices::untracked(table, &format!("Table \"{name}\" is {what}."));
        }
    }
    if event.replaces_code() {
        side_effects::add(Sink::Schema(NO_TABLE));
    }
    if event.may_change_tables() {
        let tables = tracked_tables();
        let changes = event.ddl();
        changes.iter().for_each(|ddl| refuse_if_own(ddl, &tables));
        // A user's event trigger can run this command before the one around it has been followed.
        enclosing_renames.into_iter().for_each(follow_rename);
        follow(&changes, &mut command, &tables);
    }
    command.reshaped.sort_unstable_by_key(|it| it.to_u32());
    command.reshaped.dedup();
    for relation in command.reshaped {
        follow_row_type(relation, Change::Fields, &tracked_tables());
    }
    arrivals::follow_schema_rename(&event);
    arrivals::take_up(&event);
    if let Some(before) = &command.keyless {
        subscriptions::refuse_more_keyless(before, event.may_subscribe());
    }
    Handled
}

fn refuse_if_own(ddl: &Ddl, tables: &[Table]) {
    let is_tracked = |relation: &Oid| root_among(tables, *relation).is_some();
    match ddl {
        Ddl::RenameColumn { relation, from, .. }
        | Ddl::Retype {
            relation,
            column: from,
        } if from == IDENTITY
            && root_among(tables, *relation).is_some_and(|own| own.key.is_none()) =>
        {
            refuse_tampering("column \"prov\"", *relation)
        }
        Ddl::RenameTrigger { relation, from } if is_own_trigger(from) && is_tracked(relation) => {
            refuse_tampering(&format!("trigger \"{from}\""), *relation)
        }
        _ => {}
    }
}

fn follow(changes: &[Ddl], command: &mut Command, tables: &[Table]) {
    let (mut widened, mut has_new_members) = (Vec::new(), false);
    for ddl in changes {
        departures::record_untracked(ddl, tables);
        match ddl {
            Ddl::RenameColumn { relation, from, to } => {
                follow_rename((*relation, from.clone(), to.clone()))
            }
            // The last entry for a column counts, so a plan goes before this.
            Ddl::Retype { relation, column } => {
                (command.retyped).insert(0, Retyped::unplanned(*relation, column))
            }
            Ddl::AddColumn(relation)
                if !objects::is_altering(catalog::partition_root(*relation)) =>
            {
                widened.push(*relation)
            }
            Ddl::Detach {
                parent, partition, ..
            } if has_objects(catalog::partition_root(*parent)) => {
                members::release(*partition, *parent)
            }
            Ddl::Attach { .. } | Ddl::CreateTable => has_new_members = true,
            Ddl::RenameEnumValue { type_oid, from, to } => {
                types::follow(*type_oid, Change::Label { from, to }, tables)
            }
            Ddl::SetLogged(relation, false) if root_among(tables, *relation).is_some() => {
                notices::unlogged(*relation)
            }
            _ => {}
        }
    }
    let is_switch = |ddl: &Ddl| matches!(ddl, Ddl::SwitchTriggers { .. });
    let changed = families::changed();
    for root in families::follow(&changed, tables, has_new_members) {
        match root_among(tables, root) {
            _ if !changes.is_empty() && changes.iter().all(is_switch) => {}
            Some(table) => side_effects::add(Sink::Schema(table.id)),
            None if catalog::is_lasting_table(root) && !objects::is_altering(root) => {
                side_effects::add(Sink::Untracked(Untracked::of(root)))
            }
            None => {}
        }
    }
    for root in tables.iter().map(|table| table.relation) {
        let retyped = command.retyped.iter().filter(|it| it.relation == root);
        let retyped: Vec<&Retyped> = retyped.collect();
        if widened.contains(&root) || !retyped.is_empty() {
            follow_columns(root, command.rewritten.contains(&root), &retyped);
        }
        if changed.contains(&root) {
            keys::follow(root);
        }
    }
    command.reshaped.extend(widened);
    if let Some((relation, ..)) = command.renamed {
        follow_row_type(relation, Change::FieldName, tables);
    }
    command.logged.into_iter().for_each(members::follow_logging);
    for ddl in changes {
        if let Ddl::Attach { partition, .. } = ddl {
            members::follow_attachment(*partition, command.numbered == Some(*partition));
        }
    }
    for ddl in changes {
        if let Ddl::SwitchTriggers {
            relation,
            trigger,
            on,
        } = ddl
        {
            switches::follow(*relation, trigger.as_deref(), *on, &command.unarmed);
        }
    }
}
