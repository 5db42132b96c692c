//! SQL run from inside the server. Names in it resolve under the safe search path, or an owner's.

use super::rows::Spool;
use super::tuple::{Slot, Tuple};
use crate::pg::backend::quoting::c_string;
use crate::pg::backend::settings;
use crate::pg::backend::value::unzip;
use crate::pg::catalog::session;
use crate::pg::{Oid, Snapshot, Value};
use pgrx::pg_sys;
use std::ptr::null_mut;

const BATCH: i64 = 1000;

fn connected<R>(keeps_path: bool, body: impl FnOnce() -> R) -> R {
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

/// Runs statements that change something.
pub fn execute(sql: &str) {
    // SAFETY: connected; takes a C string.
    let status = connected(false, || unsafe {
        pg_sys::SPI_execute(c_string(sql), false, 0)
    });
    assert!(status >= 0, "SPI status {status}");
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
