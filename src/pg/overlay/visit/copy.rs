//! `COPY table TO` reads the heap itself, so during a visit it becomes `COPY (SELECT …) TO`.

use super::tables::Visit;
use crate::pg::backend::compat::attributes;
use crate::pg::backend::memory::pointers;
use crate::pg::backend::quoting::{c_string, quote_name};
use crate::pg::backend::text::read_c_string;
use crate::pg::{Lock, Relation};
use pgrx::pg_sys::{self, CopyStmt, PlannedStmt};
use std::ptr::null_mut;

/// # Safety
/// `plan` is that of a `COPY … TO`.
pub unsafe fn through_query(visit: &Visit, plan: *mut PlannedStmt) -> *mut PlannedStmt {
    // SAFETY: as for this function. Only a copy is changed, and the text is one statement.
    unsafe {
        let statement = &*(*plan).utilityStmt.cast::<CopyStmt>();
        if statement.relation.is_null() {
            return plan;
        }
        let lock = Lock::AccessShare as i32;
        let oid = pg_sys::RangeVarGetRelidExtended(statement.relation, lock, 0, None, null_mut());
        let table = Relation::open(oid, Lock::AlreadyHeld);
        // The server refuses the other kinds.
        if !table.holds_rows() || !visit.covers(oid) {
            return plan;
        }
        let mut names: Vec<_> = pointers::<pg_sys::String>(statement.attlist)
            .map(|name| (*name).sval.cast_const())
            .collect();
        if names.is_empty() {
            let all = attributes(table.descriptor()).iter();
            let copied = all.filter(|column| !column.attisdropped && column.attgenerated == 0);
            names.extend(copied.map(|column| column.attname.data.as_ptr()));
        }
        let names: Vec<String> = (names.into_iter())
            .filter_map(|name| Some(quote_name(&read_c_string(name)?)))
            .collect();
        let sql = format!(
            "SELECT {} FROM ONLY {}",
            names.join(", "),
            table.qualified_name()
        );
        let parsed = pg_sys::raw_parser(c_string(&sql), pg_sys::RawParseMode::RAW_PARSE_DEFAULT);
        let select = pointers::<pg_sys::RawStmt>(parsed)
            .next()
            .expect("a statement");
        let copy = pg_sys::copyObjectImpl(plan.cast()).cast::<PlannedStmt>();
        let changed = &mut *(*copy).utilityStmt.cast::<CopyStmt>();
        (changed.relation, changed.attlist, changed.query) =
            (null_mut(), null_mut(), (*select).stmt);
        copy
    }
}
