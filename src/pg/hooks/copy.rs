//! Sees the rows of a `COPY … FROM` before they are routed and handed to triggers, by a call that
//! is added to its `WHERE` clause.

use crate::pg::backend::error::guard;
use crate::pg::backend::memory::{list_of, make_node, pointers};
use crate::pg::backend::value::layout;
use crate::pg::catalog::{self, Attribute};
use crate::pg::{Error, Lock, Oid, State, Value, scratch};
use pgrx::pg_sys::{self, CopyStmt, Datum, FunctionCallInfo, Node, NodeTag, PlannedStmt};
use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

const FUNCTION: &CStr = c"copied_row";
/// The call's place in the text. No call that SQL writes has it.
const NOWHERE: i32 = -0x7570;

/// Is shown the values of each row that the statement's own condition lets through.
pub type Visitor = fn(&[Value]);

thread_local! {
    static VISITOR: Cell<Option<Visitor>> = const { Cell::new(None) };
}

/// A `COPY` that is about to run.
pub struct CopyStatement<'a> {
    plan: &'a mut *mut PlannedStmt,
    text: *const c_char,
}

impl<'a> CopyStatement<'a> {
    /// # Safety
    /// `plan` and `text` are those of a `COPY`, which runs with what `plan` is afterwards.
    pub(super) unsafe fn new(plan: &'a mut *mut PlannedStmt, text: *const c_char) -> Self {
        Self { plan, text }
    }

    fn tree(&self) -> *mut CopyStmt {
        // SAFETY: see `new`.
        unsafe { (**self.plan).utilityStmt.cast() }
    }

    /// The relation that it fills, under the lock that it is about to take. `None` also if it will
    /// fail before that.
    pub fn target(&self) -> Option<Oid> {
        // SAFETY: see `new`; the rest are catalog look-ups.
        unsafe {
            let copy = &*self.tree();
            let role = match copy.is_program {
                true => pg_sys::ROLE_PG_EXECUTE_SERVER_PROGRAM,
                false => pg_sys::ROLE_PG_READ_SERVER_FILES,
            };
            let may_open = || pg_sys::has_privs_of_role(pg_sys::GetUserId(), role.into());
            if !copy.is_from || !copy.filename.is_null() && !may_open() {
                return None;
            }
            let (lock, if_found) = (pg_sys::RowExclusiveLock, pg_sys::RVROption::RVR_MISSING_OK);
            let name = copy.relation;
            Some(pg_sys::RangeVarGetRelidExtended(
                name,
                lock as i32,
                if_found,
                None,
                null_mut(),
            ))
            .filter(|relation| *relation != Oid::INVALID)
        }
    }

    /// Has `visitor` shown these columns of the [target](Self::target), none of them generated.
    /// False if that cannot be done.
    pub fn watch(self, target: Oid, columns: &[&Attribute], visitor: Visitor) -> bool {
        if columns.is_empty() || !may_call() {
            return false;
        }
        VISITOR.set(Some(visitor));
        // SAFETY: each node is of its tag, and only a copy of the statement is changed.
        unsafe {
            // A column's name would need the privilege to read it. The parser lets these through.
            let variable =
                |it: &&Attribute| pg_sys::makeVar(1, it.number, it.type_oid, -1, it.collation, 0);
            let row = make_node::<pg_sys::RowExpr>(NodeTag::T_RowExpr);
            ((*row).args, (*row).location) = (list_of(columns.iter().map(variable)), -1);
            let name = [c"upprov", FUNCTION].map(|it| pg_sys::makeString(it.as_ptr().cast_mut()));
            let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
            let call = pg_sys::makeFuncCall(list_of(name), list_of([row]), form, NOWHERE).cast();
            *self.plan = pg_sys::copyObjectImpl((*self.plan).cast()).cast();
            let copy = &mut *self.tree();
            copy.whereClause = match copy.whereClause {
                own if own.is_null() => call,
                own => {
                    check_condition(target, own, self.text);
                    let and = pg_sys::BoolExprType::AND_EXPR;
                    pg_sys::makeBoolExpr(and, list_of([own, call]), -1).cast()
                }
            };
        }
        true
    }
}

/// Release 0.1's SQL lacks the function, and privileges may have been revoked.
fn may_call() -> bool {
    let has = |test: u32, object: Oid, privilege: &str| {
        scratch(|memory| {
            let privilege = Value::text(memory, privilege).datum;
            // SAFETY: both functions take an OID and a text, and these objects exist.
            unsafe {
                pg_sys::OidFunctionCall2Coll(test.into(), Oid::INVALID, object.into(), privilege)
            }
            .value()
                != 0
        })
    };
    catalog::internal_function(FUNCTION).is_some_and(|function| {
        // SAFETY: a catalog look-up.
        let schema = unsafe { pg_sys::get_func_namespace(function.0) };
        has(pg_sys::F_HAS_SCHEMA_PRIVILEGE_OID_TEXT, schema, "USAGE")
            && has(
                pg_sys::F_HAS_FUNCTION_PRIVILEGE_OID_TEXT,
                function.0,
                "EXECUTE",
            )
    })
}

/// Raises the statement's own error for a condition that is not Boolean, which would name the `AND`.
///
/// # Safety
/// `condition` is a raw expression in `text`, and `target` is locked.
unsafe fn check_condition(target: Oid, condition: *mut Node, text: *const c_char) {
    // SAFETY: follows `DoCopy`, on a copy.
    unsafe {
        let (state, held) = (
            pg_sys::make_parsestate(null_mut()),
            Lock::AlreadyHeld as i32,
        );
        (*state).p_sourcetext = text;
        let (relation, lock) = (
            pg_sys::table_open(target, held),
            pg_sys::RowExclusiveLock as i32,
        );
        let item =
            pg_sys::addRangeTableEntryForRelation(state, relation, lock, null_mut(), false, false);
        pg_sys::addNSItemToQuery(state, item, false, true, true);
        let (raw, kind) = (
            pg_sys::copyObjectImpl(condition.cast()),
            pg_sys::ParseExprKind::EXPR_KIND_COPY_WHERE,
        );
        pg_sys::coerce_to_boolean(
            state,
            pg_sys::transformExpr(state, raw.cast(), kind),
            c"WHERE".as_ptr(),
        );
        pg_sys::table_close(relation, held);
        pg_sys::free_parsestate(state);
    }
}

#[unsafe(export_name = "pg_finfo_copied_row")]
extern "C" fn convention() -> &'static pg_sys::Pg_finfo_record {
    &pg_sys::Pg_finfo_record { api_version: 1 }
}

#[unsafe(export_name = "copied_row")]
unsafe extern "C-unwind" fn entry(call: FunctionCallInfo) -> Datum {
    // SAFETY: only the server calls this. The cast follows a check of the tag, and only `watch`
    // makes a call at that place, with one row of variables.
    unsafe {
        guard(|| {
            let expression = ((*call).flinfo.as_ref().and_then(|it| it.fn_expr.as_ref()))
                .filter(|it| it.type_ == NodeTag::T_FuncExpr)
                .map(|it| &*std::ptr::from_ref(it).cast::<pg_sys::FuncExpr>())
                .filter(|it| it.location == NOWHERE);
            let Some((expression, visitor)) = expression.zip(VISITOR.get()) else {
                let message = "this function is only for upprov's own use";
                Error::new(State::ERRCODE_FEATURE_NOT_SUPPORTED, message).raise()
            };
            let row = (*call).args.as_slice(1)[0].value.cast_mut_ptr();
            let columns = pointers::<pg_sys::RowExpr>(expression.args)
                .flat_map(|it| pointers::<Node>((*it).args));
            let value = |(number, column)| {
                let mut null = false;
                let datum = pg_sys::GetAttributeByNum(row, number, &raw mut null);
                Value::new(datum, null, layout(pg_sys::exprType(column)).0)
            };
            let values: Vec<Value> = (1..)
                .zip(columns.map(<*mut Node>::cast_const))
                .map(value)
                .collect();
            visitor(&values);
            true.into()
        })
    }
}
