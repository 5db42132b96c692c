//! Dropping a tracked table or one of its columns is followed. Dropping what tracking needs is refused.

use super::columns::rename_column;
use super::departures::{self, Leaving};
use super::refusals::refuse_tampering;
use super::scope::{has_objects, root_among, tracked_tables};
use super::{arrivals, command, keys, notices};
use crate::capture::side_effects;
use crate::history::flow::Sink;
use crate::history::{Table, gaps, purge};
use crate::past::forget;
use crate::pg::catalog::{self, session};
use crate::pg::fmgr::call::sql_functions;
use crate::pg::fmgr::event::{Event, Handled};
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Snapshot};
use crate::table::identity::IDENTITY;
use crate::table::triggers::is_own_trigger;
use crate::tracking::objects;

sql_functions![after_drop];

/// The partitions that the command could drop without naming them, with their roots.
pub fn guarded_partitions(event: &Event, named: &[Leaving]) -> Vec<(Oid, Oid)> {
    if !event.may_drop_unnamed_tables() {
        return Vec::new();
    }
    // Any of them can become tracked while the command waits for a lock.
    let sql = "WITH RECURSIVE below(member, root) AS (
                   SELECT inhrelid, inhparent FROM pg_inherits JOIN pg_class c ON c.oid = inhparent
                   WHERE relkind = 'p' AND NOT relispartition
                   UNION ALL SELECT inhrelid, root FROM below, pg_inherits WHERE inhparent = member)
               TABLE below";
    let mut all = Snapshot::latest()
        .run(|| Query::new(sql).collect(|row| (row.get(1).as_oid(), row.get(2).as_oid())));
    all.retain(|(member, _)| named.iter().all(|it| !it.members.contains(member)));
    all
}

struct Dropped {
    kind: String,
    oid: Oid,
    name: String,
    /// For a trigger, its table, unless that is gone too.
    on_table: Option<Oid>,
}

fn dropped_objects() -> Vec<Dropped> {
    let sql = "SELECT object_type, objid, address_names[cardinality(address_names)],
                      (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                       WHERE (nspname, relname) = (address_names[1], address_names[2])
                         AND object_type = 'trigger')
               FROM pg_event_trigger_dropped_objects()
               WHERE object_type IN
                   ('table', 'table column', 'composite type column', 'trigger')";
    Query::new(sql).collect(|row| Dropped {
        kind: row.get(1).as_text(),
        oid: row.get(2).as_oid(),
        name: row.text(3).unwrap_or_default(),
        on_table: row.get(4).present().map(|table| table.as_oid()),
    })
}

fn after_drop(event: Event) -> Handled {
    arrivals::forget_dropped_schemas();
    let mut tables = tracked_tables();
    if tables.is_empty() {
        return Handled;
    }
    let dropped = dropped_objects();
    let is_gone = |table: &mut Table| {
        dropped
            .iter()
            .any(|object| object.kind == "table" && object.oid == table.relation)
    };
    for table in tables.extract_if(.., is_gone) {
        side_effects::add(Sink::Schema(table.id));
        purge::let_go(&table, true);
    }
    // A command around this one has dropped these.
    tables.retain(|table| catalog::relation_name(table.relation).is_some());
    let guarded = command::with(&event, |command| std::mem::take(&mut command.guarded));
    let guarded = guarded.unwrap_or_default();
    let lost_partition = |table: &&Table| {
        let is_lost =
            |it: &Dropped| it.kind == "table" && guarded.contains(&(it.oid, table.relation));
        // A restore that cleans up first has dropped the triggers by now.
        dropped.iter().any(is_lost) && has_objects(table.relation)
    };
    for table in tables.iter().filter(lost_partition) {
        Lock::AccessExclusive.take(table.relation);
        forget::all_of(&table.clone().with_columns());
        departures::record_move(table.relation, None);
        notices::starts_anew(table, "A partition was dropped along with another object.");
    }
    for object in &dropped {
        follow(&event, object, &tables);
        if let Some(table) = root_among(&tables, object.on_table.unwrap_or(object.oid)) {
            side_effects::add(Sink::Schema(table.id));
        }
    }
    // Any other command has its keys followed at its end.
    let is_column = |object: &&Dropped| object.kind == "table column" && !event.may_change_tables();
    (dropped.iter().filter(is_column)).for_each(|column| keys::follow(column.oid));
    Handled
}

/// `tables` are those that are still tracked.
fn follow(event: &Event, object: &Dropped, tables: &[Table]) {
    let (oid, name) = (object.oid, &object.name);
    let is_tracked = |relation| tables.iter().any(|table| table.relation == relation);
    match object.kind.as_str() {
        "table column"
            if name == IDENTITY
                && tables
                    .iter()
                    .any(|own| own.relation == oid && own.key.is_none()) =>
        {
            refuse_tampering("column \"prov\"", oid)
        }
        "table column" | "composite type column" => {
            if is_tracked(oid) {
                rename_column(oid, name, None);
            }
            if !objects::is_altering(catalog::partition_root(oid)) {
                command::with(event, |command| command.reshaped.push(oid));
            }
        }
        "trigger" if is_own_trigger(name) => {
            match object.on_table.and_then(|table| root_among(tables, table)) {
                // With --clean, a dump drops a table's triggers and then the table.
                Some(table) if session::runs_dump() => gaps::add(table.id, false),
                Some(table) => refuse_tampering(&format!("trigger \"{name}\""), table.relation),
                None => {}
            }
        }
        _ => {}
    }
}
