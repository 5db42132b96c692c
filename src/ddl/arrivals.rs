//! Tables that come into a tracked schema, or take the name of a tracked table.

use crate::history::{Table, schemas};
use crate::pg::catalog::{self, session};
use crate::pg::fmgr::event::{Ddl, Event};
use crate::pg::storage::spi::Query;
use crate::pg::{Error, Oid, Snapshot, State};
use crate::tracking::{objects, schema};
use std::cell::RefCell;

const REMEMBERED: usize = 100;

thread_local! {
    /// The tracked tables that this session has renamed, with the schema and name that each had.
    static RENAMED: RefCell<Vec<(Oid, Oid, String)>> = RefCell::default();
}

/// After a command. A dump brings the triggers of its tracked tables itself.
pub fn take_up(event: &Event) {
    let schemas = if event.may_bring_tables() {
        schemas::list()
    } else {
        Vec::new()
    };
    if schemas.is_empty() || session::runs_dump() {
        return;
    }
    let sql = "SELECT DISTINCT objid FROM pg_event_trigger_ddl_commands()
               WHERE classid = 'pg_class'::regclass AND object_type = 'table' AND NOT in_extension
               ORDER BY 1";
    let named = Snapshot::latest().run(|| Query::new(sql).collect(|row| row.get(1).as_oid()));
    for table in named {
        let name = catalog::rows::schema_name(catalog::schema_of(table));
        let own = schemas.iter().find(|(own, _)| *own == name);
        let is_new = || {
            catalog::partition_root(table) == table
                && !objects::is_altering(table)
                && Table::load(table).is_none()
        };
        if let Some((_, adds_column)) = own.filter(|_| is_new())
            && let Err(why) = schema::take_up(table, *adds_column)
        {
            let message = format!(
                "table \"{}\" is not tracked: {why}",
                catalog::short_name(table)
            );
            Error::new(State::ERRCODE_SUCCESSFUL_COMPLETION, message).notify();
        }
    }
}

/// After a command.
pub fn follow_schema_rename(event: &Event) {
    if let Some((from, to)) = event.renamed_schema()
        && let Some((_, adds_column)) = schemas::list().into_iter().find(|(own, _)| *own == from)
    {
        schemas::set(&from, None);
        schemas::set(&to, Some(adds_column));
    }
}

/// After a command that may have dropped schemas.
pub fn forget_dropped_schemas() {
    let sql =
        "SELECT object_name FROM pg_event_trigger_dropped_objects() WHERE object_type = 'schema'";
    let known = schemas::list();
    if !known.is_empty() {
        let dropped = Query::new(sql).collect(|row| row.get(1).as_text());
        for (schema, _) in known.into_iter().filter(|(own, _)| dropped.contains(own)) {
            schemas::set(&schema, None);
        }
    }
}

/// Before a command. Tools change a table online by renaming a copy of it into its place.
pub fn notice_swap(ddl: &Ddl, tables: &[Table]) {
    let Ddl::RenameRelation { relation, to } = ddl else {
        return;
    };
    let is_tracked = |relation: Oid| tables.iter().any(|table| table.relation == relation);
    let schema = catalog::schema_of(*relation);
    let former = RENAMED.with_borrow(|renamed| {
        let former = renamed.iter().rfind(|own| (own.1, &own.2) == (schema, to));
        former
            .map(|own| own.0)
            .filter(|own| own != relation && is_tracked(*own))
    });
    if let Some(former) = former.map(catalog::short_name).filter(|name| name != to) {
        let message = format!("the history of table \"{to}\" stays with table \"{former}\"");
        let hint = match is_tracked(*relation) {
            true => "The new table has a history of its own.",
            false => "Call prov_track to track the new table.",
        };
        Error::new(State::ERRCODE_SUCCESSFUL_COMPLETION, message)
            .detail("What-ifs and undos of earlier transactions do not reach the table that takes its name.")
            .hint(hint)
            .notify();
    }
    if is_tracked(*relation) {
        let name = catalog::short_name(*relation);
        RENAMED.with_borrow_mut(|renamed| {
            renamed.drain(..renamed.len().saturating_sub(REMEMBERED));
            renamed.push((*relation, schema, name));
        });
    }
}
