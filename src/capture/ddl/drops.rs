//! Dropping a tracked table or one of its columns is followed. Dropping what tracking needs is refused.

use super::columns::rename_column;
use super::{
    holds_rows, is_restoring, refuse, refuse_loss_of_index, refuse_tampering, tracked_tables,
};
use crate::capture::equipment;
use crate::journal::layout::is_own_trigger;
use crate::journal::table::PROV;
use crate::journal::{Table, purge};
use crate::pg::call::sql_functions;
use crate::pg::event::{Ddl, Event, Handled};
use crate::pg::spi::Query;
use crate::pg::{Lock, Oid, Relation, catalog, session};
use std::cell::RefCell;

sql_functions![after_drop];

thread_local! {
    /// The partitions that the current command must not drop alone, with their tracked roots.
    static GUARDED: RefCell<Vec<(Oid, Oid)>> = RefCell::default();
}

/// Once a partition is gone, it is too late to see whether it held rows.
pub fn guard_partitions(event: &Event, tables: &[Table]) {
    let mut guarded = Vec::new();
    for table in tables.iter().filter(|_| event.may_drop_tables()) {
        let members = catalog::family(table.relation, Lock::AlreadyHeld);
        guarded.extend(
            members
                .iter()
                .skip(1)
                .map(|member| (*member, table.relation)),
        );
    }
    for ddl in event.ddl() {
        if let Ddl::DropTable(partition) = ddl
            && guarded.iter().any(|(member, _)| *member == partition)
            && session::owns(partition)
        {
            Lock::AccessExclusive.take(catalog::partition_root(partition));
            Lock::AccessExclusive.take(partition);
            if !holds_rows(partition) {
                let empty = catalog::family(partition, Lock::AlreadyHeld);
                guarded.retain(|(member, _)| !empty.contains(member));
            }
        }
    }
    GUARDED.set(guarded);
}

struct Dropped {
    kind: String,
    oid: Oid,
    name: String,
    /// Whether the command named it.
    is_original: bool,
    /// For a trigger, its table, unless that is gone too.
    on_table: Option<Oid>,
}

fn dropped_objects() -> Vec<Dropped> {
    let sql = "SELECT object_type, objid, address_names[cardinality(address_names)], original,
                      (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
                       WHERE (nspname, relname) = (address_names[1], address_names[2])
                         AND object_type = 'trigger')
               FROM pg_event_trigger_dropped_objects()
               WHERE object_type IN ('table', 'table column', 'trigger', 'index')";
    Query::new(sql).collect(|row| Dropped {
        kind: row.get(1).as_text(),
        oid: row.get(2).as_oid(),
        name: row.text(3).unwrap_or_default(),
        is_original: row.get(4).is_true(),
        on_table: row.get(5).present().map(|table| table.as_oid()),
    })
}

fn after_drop(_: Event) -> Handled {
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
        purge::remove_table(table.id, true);
    }
    dropped.iter().for_each(|object| follow(object, &tables));
    Handled
}

/// `tables` are those that are still tracked.
fn follow(object: &Dropped, tables: &[Table]) {
    let (oid, name) = (object.oid, &object.name);
    let is_tracked = |relation| tables.iter().any(|table| table.relation == relation);
    // A restore that cleans up first has dropped the triggers by now.
    let is_guarded = |(member, root): &(Oid, Oid)| {
        *member == oid
            && is_tracked(*root)
            && equipment::is_on(&Relation::open(*root, Lock::AccessShare))
    };
    match object.kind.as_str() {
        "table" if GUARDED.with_borrow(|guarded| guarded.iter().any(is_guarded)) => refuse(
            format!("cannot drop partition \"{name}\" of a tracked table, since it may hold rows"),
            "TRUNCATE it first, and drop it with DROP TABLE.",
        ),
        "table column" if is_tracked(oid) && name == PROV => {
            refuse_tampering("column \"prov\"", oid)
        }
        "table column" if is_tracked(oid) => rename_column(oid, name, None),
        "trigger" if is_own_trigger(name) && !is_restoring() => {
            let root = object.on_table.map(catalog::partition_root);
            if let Some(root) = root.filter(|root| is_tracked(*root)) {
                refuse_tampering(&format!("trigger \"{name}\""), root);
            }
        }
        "index"
            if object.is_original
                && name.starts_with(equipment::INDEX_PREFIX)
                && !is_restoring() =>
        {
            refuse_loss_of_index(tables, name);
        }
        _ => {}
    }
}
