//! SQL run from inside the server. A query's names resolve under the safe path, or an owner's.

use super::rows::Spool;
use super::tuple::{Slot, Tuple};
use crate::pg::backend::quoting::c_string;
use crate::pg::backend::settings;
use crate::pg::backend::value::unzip;
use crate::pg::catalog::session;
use crate::pg::{Error, Oid, Snapshot, State, Value};
use pgrx::pg_sys;
use std::ptr::null_mut;

const BATCH: i64 = 1000;

pub(super) fn connected<R>(keeps_path: bool, body: impl FnOnce() -> R) -> R {
    // The planner misjudges these small queries, and compiling one would take longer than running it.
    let all = [settings::SAFE_SEARCH_PATH, ("jit", "off")];
    settings::with(&all[usize::from(keeps_path)..], || {
        // SAFETY: finished below, or by the abort that follows an error.
        unsafe { pg_sys::SPI_connect() };
        let result = body();
        // SAFETY: as above.
        unsafe { pg_sys::SPI_finish() };
        result
    })
}

/// Runs statements that change something. Their names must be qualified: the caller's path stays,
/// for the event triggers and index expressions that they run.
pub fn execute(sql: &str) {
    // SAFETY: connected; takes a C string.
    let status = connected(true, || unsafe {
        pg_sys::SPI_execute(c_string(sql), false, 0)
    });
    assert!(status >= 0, "SPI status {status}");
}

/// No path leaves `pg_temp` out. So a name in the code of `owner` comes to mean a temporary object
/// of the caller's, if the schema that it should be found in is not on the path.
pub fn refuse_stand_ins(owner: Oid) {
    let (mut schema, mut toast) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: reads globals and the catalog.
    let is_safe = unsafe {
        pg_sys::GetTempNamespaceState(&raw mut schema, &raw mut toast);
        schema == Oid::INVALID || pg_sys::has_privs_of_role(pg_sys::GetUserId(), owner)
    };
    if is_safe {
        return;
    }
    let sql = "WITH own (name) AS (
                   SELECT relname FROM pg_class
                   WHERE relnamespace = $1 AND relkind NOT IN ('i', 'I') AND pg_table_is_visible(oid)
                   UNION
                   SELECT typname FROM pg_type WHERE typnamespace = $1 AND pg_type_is_visible(oid)),
               other (name, schema) AS (
                   SELECT relname, relnamespace FROM pg_class
                   UNION ALL SELECT typname, typnamespace FROM pg_type)
               SELECT name::text FROM own JOIN other USING (name)
               WHERE schema <> $1 AND NOT pg_is_other_temp_schema(schema) ORDER BY length(name::text)";
    let mut query = Query::new(sql).oid(schema);
    query.owner = Some(owner);
    let names = Snapshot::latest().run(|| query.collect(|row| row.get(1).as_text()));
    if let Some(name) = names.first() {
        Error::new(
            State::ERRCODE_INSUFFICIENT_PRIVILEGE,
            format!(
                "temporary object \"{name}\" could stand in for another in a table owner's code"
            ),
        )
        .hint("Drop or rename the temporary object.")
        .raise();
    }
}

/// A read-only query under the active snapshot. It needs no transaction ID, so it runs on a standby.
pub struct Query<'a> {
    sql: &'a str,
    arguments: Vec<Oid>,
    spools: Vec<(&'a str, &'a Spool)>,
    owner: Option<Oid>,
}

impl<'a> Query<'a> {
    pub fn new(sql: &'a str) -> Self {
        Self {
            sql,
            arguments: Vec::new(),
            spools: Vec::new(),
            owner: None,
        }
    }

    /// Binds the next parameter.
    pub fn oid(mut self, argument: Oid) -> Self {
        self.arguments.push(argument);
        self
    }

    /// Lets the query read `spool` as a table.
    pub fn table(mut self, name: &'a str, spool: &'a Spool) -> Self {
        self.spools.push((name, spool));
        self
    }

    /// Runs it as [`session::as_owner`] does, and under that search path, for the sake of the
    /// owner's functions that it calls.
    pub fn run_by(mut self, owner: Oid) -> Self {
        refuse_stand_ins(owner);
        self.owner = Some(owner);
        self
    }

    /// Shows `visit` each row, until it returns false.
    pub fn each(self, mut visit: impl FnMut(&Tuple) -> bool) {
        let values: Vec<Value> = self.arguments.iter().copied().map(Value::oid).collect();
        let (mut datums, _) = unzip(&values);
        let mut types = vec![pg_sys::OIDOID; datums.len()];
        let mut run = || {
            // SAFETY: connected; the spools outlive the cursor, and each batch outlives its slot.
            connected(self.owner.is_some(), || unsafe {
                for (name, spool) in &self.spools {
                    let table = pg_sys::palloc0(size_of::<pg_sys::EphemeralNamedRelationData>())
                        .cast::<pg_sys::EphemeralNamedRelationData>();
                    (*table).md.name = c_string(name);
                    (*table).md.tupdesc = spool.sink.descriptor;
                    (*table).md.enrtype = pg_sys::EphemeralNameRelationType::ENR_NAMED_TUPLESTORE;
                    (*table).md.enrtuples = spool.length as f64;
                    (*table).reldata = spool.sink.store.cast();
                    pg_sys::SPI_register_relation(table);
                }
                let (count, options) = (datums.len() as i32, pg_sys::CURSOR_OPT_NO_SCROLL as i32);
                let cursor = pg_sys::SPI_cursor_open_with_args(
                    null_mut(),
                    c_string(self.sql),
                    count,
                    types.as_mut_ptr(),
                    datums.as_mut_ptr(),
                    null_mut(),
                    true,
                    options,
                );
                let mut more = true;
                while more {
                    pg_sys::SPI_cursor_fetch(cursor, true, BATCH);
                    let (batch, count) = (pg_sys::SPI_tuptable, pg_sys::SPI_processed as usize);
                    let slot = Slot::new((*batch).tupdesc, &raw const pg_sys::TTSOpsHeapTuple);
                    more = (0..count).all(|at| {
                        pg_sys::ExecStoreHeapTuple(*(*batch).vals.add(at), slot.0.0, false);
                        visit(&slot.0)
                    }) && count == BATCH as usize;
                    drop(slot);
                    pg_sys::SPI_freetuptable(batch);
                }
                pg_sys::SPI_cursor_close(cursor);
            })
        };
        // An event trigger can run without one.
        Snapshot::active().run(|| match self.owner {
            Some(owner) => session::as_owner(owner, run),
            None => run(),
        });
    }

    pub fn collect<T>(self, mut read: impl FnMut(&Tuple) -> T) -> Vec<T> {
        let mut all = Vec::new();
        self.each(|row| {
            all.push(read(row));
            true
        });
        all
    }
}
