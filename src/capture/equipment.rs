//! The objects that tracking adds to a relation.

use crate::journal::clock;
use crate::journal::layout::{TRIGGERS, is_own_trigger};
use crate::pg::call::sql_functions;
use crate::pg::spi::{self, Query};
use crate::pg::text::quote_name;
use crate::pg::types::Upexpr;
use crate::pg::{Error, Lock, Oid, Relation, Snapshot, State, catalog, session};
use pgrx::pg_sys;
use std::cell::Cell;

sql_functions![load_library, unstamped];

pub const INDEX_PREFIX: &str = "upprov_loader_";

thread_local! {
    static IS_ALTERING: Cell<bool> = const { Cell::new(false) };
}

// A trigger would load the library only after its statement is planned. The planner evaluates these
// two, as an index's predicate and as the column's default, and so loads it in time.

fn load_library() -> bool {
    false
}

fn unstamped() -> Option<Upexpr> {
    None
}

/// Runs upprov's own DDL, which its event triggers then leave alone.
pub(super) fn alter(sql: &str) {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_ALTERING.set(self.0);
        }
    }
    let _restore = Restore(IS_ALTERING.replace(true));
    spi::execute(sql);
}

pub(super) fn is_altering() -> bool {
    IS_ALTERING.get()
}

/// Raises an error unless history can follow `relation`, which is a table or one of its partitions.
pub(super) fn refuse_untrackable(relation: &Relation) {
    let inherits = || {
        let sql = "SELECT FROM pg_inherits, pg_class c
                   WHERE $1 IN (inhrelid, inhparent) AND c.oid = inhrelid AND NOT relispartition";
        !Snapshot::latest()
            .run(|| Query::new(sql).oid(relation.oid()).collect(|_| ()))
            .is_empty()
    };
    let what = match relation.kind() {
        pg_sys::RELKIND_VIEW => "a view",
        pg_sys::RELKIND_MATVIEW => "a materialized view",
        pg_sys::RELKIND_FOREIGN_TABLE => "a foreign table",
        pg_sys::RELKIND_SEQUENCE => "a sequence",
        pg_sys::RELKIND_INDEX | pg_sys::RELKIND_PARTITIONED_INDEX => "an index",
        pg_sys::RELKIND_COMPOSITE_TYPE => "a composite type",
        _ if catalog::is_built_in(relation.oid())
            || relation.kind() == pg_sys::RELKIND_TOASTVALUE =>
        {
            "a system table"
        }
        _ if relation.is_internal() => "part of upprov's history",
        _ if relation.persistence() == pg_sys::RELPERSISTENCE_TEMP => "a temporary table",
        _ if relation.persistence() == pg_sys::RELPERSISTENCE_UNLOGGED => "an unlogged table",
        _ if relation.holds_rows() && !relation.is_heap() => {
            "a table of another access method than heap"
        }
        _ if relation.is_typed() => "a typed table",
        _ if inherits() => "in an inheritance hierarchy",
        _ => return,
    };
    Error::new(
        State::ERRCODE_WRONG_OBJECT_TYPE,
        format!("cannot track \"{}\" because it is {what}", relation.name()),
    )
    .hint("Only ordinary and partitioned tables that are permanent can be tracked.")
    .raise();
}

/// Adds the triggers and the index. Only a superuser may attach these functions.
pub(super) fn add(relation: Oid) {
    let relation = Relation::open(relation, Lock::AccessExclusive);
    let (table, mut sql) = (relation.qualified_name(), String::new());
    for trigger in TRIGGERS
        .iter()
        .filter(|trigger| trigger.belongs_on(&relation))
    {
        let (name, events, level, function) = (
            quote_name(trigger.name),
            trigger.events,
            trigger.level,
            trigger.function,
        );
        sql += &format!(
            "CREATE TRIGGER {name} {events} ON {table} FOR EACH {level} \
             EXECUTE FUNCTION upprov.{function}();"
        );
        sql += &format!("ALTER TABLE ONLY {table} ENABLE ALWAYS TRIGGER {name};");
    }
    if relation.holds_rows() {
        sql += &format!(
            "CREATE INDEX {INDEX_PREFIX}{} ON {table} ((1)) WHERE upprov.load_library();",
            clock::next_serial()
        );
    }
    drop(relation);
    session::as_superuser(|| alter(&sql));
}

/// `ENABLE TRIGGER` leaves a trigger that `session_replication_role` can switch off.
pub(super) fn rearm(relation: Oid) {
    let triggers = Relation::open(relation, Lock::AccessShare).triggers();
    let table = catalog::relation_name(relation).unwrap_or_default();
    for trigger in triggers.iter().filter(|trigger| {
        is_own_trigger(&trigger.name) && !trigger.is_disabled && !trigger.always_fires
    }) {
        alter(&format!(
            "ALTER TABLE ONLY {table} ENABLE ALWAYS TRIGGER {}",
            quote_name(&trigger.name)
        ));
    }
}

pub(super) fn is_on(relation: &Relation) -> bool {
    relation
        .triggers()
        .iter()
        .any(|trigger| trigger.function.is_internal())
}

pub(super) fn remove(relation: Oid) {
    let sql = "SELECT format('DROP TRIGGER %I ON %s;', tgname, tgrelid::regclass)
               FROM pg_trigger, pg_proc p
               WHERE tgrelid = $1 AND p.oid = tgfoid AND pronamespace = 'upprov'::regnamespace
               UNION
               SELECT format('DROP INDEX %s;', indexrelid::regclass) FROM pg_index, pg_depend
               WHERE indrelid = $1 AND (classid, objid) = ('pg_class'::regclass, indexrelid)
                 AND (refclassid, refobjid) = ('pg_proc'::regclass, 'upprov.load_library'::regproc)";
    let commands = Snapshot::latest().run(|| {
        Query::new(sql)
            .oid(relation)
            .collect(|row| row.get(1).as_text())
    });
    alter(&commands.concat());
}

/// Whether the table, or one of its partitions, is without the index.
pub(super) fn lacks_index(table: Oid) -> bool {
    let members = catalog::family(table, Lock::AccessShare)
        .into_iter()
        .map(|member| Relation::open(member, Lock::AlreadyHeld));
    members.filter(Relation::holds_rows).any(|member| {
        !member
            .indexes()
            .into_iter()
            .any(|index| catalog::short_name(index).starts_with(INDEX_PREFIX))
    })
}
