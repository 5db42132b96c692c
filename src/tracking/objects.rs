//! The objects that tracking adds to a relation.

use crate::history::clock;
use crate::pg::backend::quoting::quote_name;
use crate::pg::backend::user;
use crate::pg::fmgr::call::sql_functions;
use crate::pg::fmgr::types::Upexpr;
use crate::pg::storage::spi::{self, Query};
use crate::pg::storage::subcommands;
use crate::pg::{Error, Lock, Oid, Relation, Snapshot, State, catalog};
use crate::table::identity::{self, IDENTITY};
use crate::table::triggers::{NO_COLUMN, TRIGGERS};
use pgrx::pg_sys;
use std::cell::RefCell;

sql_functions![load_library, unstamped];

pub const INDEX_PREFIX: &str = "upprov_loader_";

thread_local! {
    static ALTERING: RefCell<Vec<Oid>> = RefCell::default();
}

// A trigger would load the library only after its statement is planned. The planner evaluates these
// two, as an index's predicate and as the column's default, and so loads it in time.

fn load_library() -> bool {
    false
}

fn unstamped() -> Option<Upexpr> {
    None
}

/// Runs upprov's own DDL on a relation. Its event triggers leave that table alone meanwhile.
pub fn alter(relation: Oid, sql: &str) {
    altering(relation, || spi::execute(sql));
}

/// The same as a part of the user's command, which must not fail for it: whoever owns the relation,
/// and whatever checks are deferred on it. `sql` must move no row and run no code of a user's, so it
/// must not make the server load a partition key either.
pub fn alter_unhindered(relation: Oid, sql: &str) {
    // A user's event trigger must not run with these rights.
    user::as_superuser(|| altering(relation, || subcommands::execute(sql)));
}

/// Drops the column `prov` in the same way.
pub fn drop_column_unhindered(root: Oid) {
    if catalog::is_partitioned(root) {
        return altering(root, || {
            subcommands::drop_partitioned_column(root, IDENTITY)
        });
    }
    let name = catalog::relation_name(root).unwrap_or_default();
    alter_unhindered(root, &identity::sql_to_remove(&name));
}

fn altering(relation: Oid, body: impl FnOnce()) {
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            ALTERING.with_borrow_mut(Vec::pop);
        }
    }
    let root = catalog::partition_root(relation);
    ALTERING.with_borrow_mut(|roots| roots.push(root));
    let _leave = Leave;
    body();
}

pub fn is_altering(root: Oid) -> bool {
    ALTERING.with_borrow(|roots| roots.contains(&root))
}

/// What `relation` is, if history cannot follow it. It is a table or one of its partitions.
pub fn obstacle(relation: &Relation) -> Option<&'static str> {
    let inherits = || {
        let sql = "SELECT FROM pg_inherits, pg_class c
                   WHERE $1 IN (inhrelid, inhparent) AND c.oid = inhrelid AND NOT relispartition";
        !Snapshot::latest_committed()
            .run(|| Query::new(sql).oid(relation.oid()).collect(|_| ()))
            .is_empty()
    };
    Some(match relation.kind() {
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
        _ if relation.holds_rows() && !relation.is_heap() => {
            "a table of another access method than heap"
        }
        _ if relation.is_typed() => "a typed table",
        _ if inherits() => "in an inheritance hierarchy",
        _ => return None,
    })
}

/// History goes on when a table turns unlogged, but does not begin on one.
pub fn refuse_untrackable(relation: &Relation) {
    let is_unlogged = relation.persistence() == pg_sys::RELPERSISTENCE_UNLOGGED && !is_on(relation);
    let Some(what) = obstacle(relation).or(is_unlogged.then_some("an unlogged table")) else {
        return;
    };
    Error::new(
        State::ERRCODE_WRONG_OBJECT_TYPE,
        format!("cannot track \"{}\" because it is {what}", relation.name()),
    )
    .hint("Only ordinary and partitioned tables that are permanent can be tracked.")
    .raise();
}

/// Triggers alone keep out no reader.
pub fn lock_to_add(has_column: bool) -> Lock {
    if has_column {
        Lock::AccessExclusive
    } else {
        Lock::ShareRowExclusive
    }
}

/// Adds the triggers, and with the column the index. Only a superuser may attach these functions.
pub fn add(oid: Oid, has_column: bool) {
    let relation = Relation::open(oid, lock_to_add(has_column));
    let argument = if has_column { "" } else { NO_COLUMN };
    let (table, mut sql) = (relation.qualified_name(), String::new());
    for trigger in TRIGGERS
        .iter()
        .filter(|trigger| trigger.is_needed(&relation, has_column))
    {
        let (name, events, level, function) = (
            quote_name(trigger.name),
            trigger.events,
            trigger.level,
            trigger.function,
        );
        sql += &format!(
            "CREATE TRIGGER {name} {events} ON {table} FOR EACH {level} \
             EXECUTE FUNCTION upprov.{function}({argument});"
        );
        sql += &format!("ALTER TABLE ONLY {table} ENABLE ALWAYS TRIGGER {name};");
    }
    if has_column && relation.holds_rows() {
        // A dump of the schema alone brings such indexes, but not the sequence's value.
        let index = std::iter::repeat_with(|| format!("{INDEX_PREFIX}{}", clock::next_serial()))
            .find(|name| !catalog::is_name_taken(oid, name))
            .unwrap_or_default();
        sql += &format!("CREATE INDEX {index} ON {table} ((1)) WHERE upprov.load_library();");
    }
    drop(relation);
    alter_unhindered(oid, &sql);
}

/// `ENABLE TRIGGER` leaves a trigger that `session_replication_role` can switch off.
pub fn rearm(relation: Oid, is_wanted: impl Fn(&str) -> bool) {
    let triggers = Relation::open(relation, Lock::AccessShare).triggers();
    let table = catalog::relation_name(relation).unwrap_or_default();
    for trigger in triggers
        .iter()
        .filter(|trigger| is_wanted(&trigger.name) && !trigger.is_disabled && !trigger.always_fires)
    {
        let name = quote_name(&trigger.name);
        alter(
            relation,
            &format!("ALTER TABLE ONLY {table} ENABLE ALWAYS TRIGGER {name}"),
        );
    }
}

/// Whether it has every trigger that it should, and none is disabled.
pub fn is_recording(relation: &Relation) -> bool {
    let present = relation.triggers();
    let mut wanted = TRIGGERS.iter().filter(|own| own.belongs_on(relation));
    wanted.all(|own| {
        present.iter().any(|trigger| {
            trigger.name == own.name && trigger.function.is_internal() && !trigger.is_disabled
        })
    })
}

pub fn column_type() -> Oid {
    catalog::internal_function(c"unstamped").map_or(Oid::INVALID, |default| default.signature().1)
}

pub fn has_column(relation: &Relation) -> bool {
    let attributes = relation.attributes();
    let column = attributes.iter().find(|column| column.name == IDENTITY);
    column.is_some_and(|column| column.type_oid == column_type())
}

pub fn is_on(relation: &Relation) -> bool {
    !relation.is_internal()
        && relation
            .triggers()
            .iter()
            .any(|trigger| trigger.function.is_internal())
}

/// Drops the triggers and the index.
pub fn sql_to_remove(relation: Oid) -> String {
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
    commands.concat()
}

/// Whether the table, or one of its partitions, is without the index.
pub fn lacks_index(table: Oid) -> bool {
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

/// The table of an index that loads the library, unless another does that too.
pub fn loaded_only_by(index: Oid) -> Option<Oid> {
    let sql = "WITH loader AS (
                   SELECT indrelid, indexrelid FROM pg_index JOIN pg_class c ON c.oid = indexrelid
                   WHERE indrelid = (SELECT indrelid FROM pg_index WHERE indexrelid = $1)
                     AND indisvalid AND starts_with(relname, 'upprov_loader_'))
               SELECT indrelid FROM loader GROUP BY 1 HAVING every(indexrelid = $1)";
    catalog::short_name(index)
        .starts_with(INDEX_PREFIX)
        .then(|| {
            Snapshot::latest().run(|| {
                Query::new(sql)
                    .oid(index)
                    .collect(|row| row.get(1).as_oid())
            })
        })?
        .pop()
}
