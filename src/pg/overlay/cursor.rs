//! `WHERE CURRENT OF` as a condition on `ctid`, which rows in memory can meet too.

use super::mark::Mark;
use super::read::row::Address;
use super::run::refuse;
use super::server::{self, constant};
use super::write::table::Table;
use crate::pg::Oid;
use crate::pg::backend::memory::{cells, list_of, make_node};
use crate::pg::backend::quoting::c_string;
use pgrx::pg_sys::{self, Datum, Expr, List, Node, NodeTag};
use std::ptr::null_mut;

/// What the stand-in is given in place of a function, none of which has this OID.
pub const CURRENT_ROW: Oid = Oid::from_u32(1);

/// # Safety
/// `current` is in a query that has not been planned, whose range table is `tables`.
pub unsafe fn condition(
    current: &pg_sys::CurrentOfExpr,
    tables: *mut List,
    stand_in: Oid,
) -> *mut Node {
    let none = Oid::INVALID;
    // SAFETY: as for this function; each node is of its tag, and each value of its type.
    unsafe {
        let name = || -> *mut Expr {
            if !current.cursor_name.is_null() {
                let text = pg_sys::cstring_to_text(current.cursor_name);
                return pg_sys::makeConst(
                    pg_sys::REFCURSOROID,
                    -1,
                    none,
                    -1,
                    text.into(),
                    false,
                    false,
                )
                .cast();
            }
            let name = make_node::<pg_sys::Param>(NodeTag::T_Param);
            (*name).paramkind = pg_sys::ParamKind::PARAM_EXTERN;
            ((*name).paramid, (*name).paramtype) = (current.cursor_param, pg_sys::REFCURSOROID);
            ((*name).paramtypmod, (*name).location) = (-1, -1);
            name.cast()
        };
        let call = |result, table: *mut Expr| -> *mut Expr {
            let arguments = list_of([constant(CURRENT_ROW).cast(), name(), table]);
            let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
            pg_sys::makeFuncExpr(stand_in, result, arguments, none, none, form).cast()
        };
        let column = |number: i32, type_oid| -> *mut Expr {
            pg_sys::makeVar(current.cvarno as _, number as i16, type_oid, -1, none, 0).cast()
        };
        let entry = cells(tables)[current.cvarno as usize - 1].ptr_value;
        let table = (*entry.cast::<pg_sys::RangeTblEntry>()).relid;
        // A constant lets the planner go straight to the row.
        let table = match pg_sys::get_rel_relkind(table) as u8 == pg_sys::RELKIND_RELATION
            && !server::has_subclass(table)
        {
            true => constant(table).cast(),
            false => column(pg_sys::TableOidAttributeNumber, pg_sys::OIDOID),
        };
        let own = column(pg_sys::SelfItemPointerAttributeNumber, pg_sys::TIDOID);
        let (equals, place) = (pg_sys::TIDEqualOperator.into(), call(pg_sys::TIDOID, table));
        let is_current =
            pg_sys::make_opclause(equals, pg_sys::BOOLOID, false, own, place, none, none);
        (*is_current.cast::<pg_sys::OpExpr>()).opfuncid = pg_sys::F_TIDEQ.into();
        // A cursor that is on no row is an error even if the table is empty.
        let is_on_row = call(pg_sys::BOOLOID, constant(none).cast());
        pg_sys::makeBoolExpr(
            pg_sys::BoolExprType::AND_EXPR,
            list_of([is_on_row, is_current]),
            -1,
        )
        .cast()
    }
}

/// The TID of the cursor's row, unless that is in another partition than `table`. Without a table
/// it is true, if the cursor is on a row.
pub fn current_row(name: &str, table: Option<Oid>) -> Option<Datum> {
    // SAFETY: the portal and its query outlive the call, and there is a row mark, or null, for each
    // entry of the range table. A cursor that is given by name needs no context.
    unsafe {
        let name = c_string(name);
        let query = (pg_sys::GetPortalByName(name).as_ref()).and_then(|it| it.queryDesc.as_ref());
        let is_own =
            |it: &&pg_sys::QueryDesc| Mark::of(&*it.plannedstmt).is_some_and(|it| it.is_from_run);
        let Some(state) = query.filter(is_own).and_then(|it| it.estate.as_ref()) else {
            refuse("uses WHERE CURRENT OF with a cursor that it has not opened");
        };
        let count = if state.es_rowmarks.is_null() {
            0
        } else {
            state.es_range_table_size as usize
        };
        // Without a mark the server looks into the scan's slot, which may hold another row.
        let Some(locked) = (0..count)
            .filter_map(|at| (*state.es_rowmarks.add(at)).as_ref())
            .filter(|mark| mark.markType <= pg_sys::RowMarkType::ROW_MARK_KEYSHARE)
            .map(|mark| mark.relid)
            .find(|locked| table.is_none_or(|table| table == *locked))
        else {
            refuse("uses WHERE CURRENT OF with a cursor that is not FOR UPDATE");
        };
        let mut current = pg_sys::CurrentOfExpr {
            cursor_name: name,
            ..Default::default()
        };
        let mut tid = pg_sys::ItemPointerData::default();
        let is_here = pg_sys::execCurrentOf(&raw mut current, null_mut(), locked, &raw mut tid);
        if table.is_none() {
            return Some(true.into());
        } else if !is_here {
            return None;
        }
        // The server would go on to the row's latest version.
        let command = (*pg_sys::GetActiveSnapshot()).curcid;
        if (Table::of(locked).ended(Address::of(tid))).is_some_and(|ended| ended < command) {
            refuse("uses WHERE CURRENT OF on a row that it has changed since it was fetched");
        }
        Some(server::allocate(tid).into())
    }
}
