//! Spares one execution of a statement the triggers that it does not need.

use super::activity::Query;
use crate::pg::Oid;
use crate::pg::backend::compat;
use crate::pg::backend::memory::{self, cells, list_of, pointers};
use crate::pg::backend::transaction::CommandId;
use crate::pg::catalog::Function;
use pgrx::pg_sys::{self, NodeTag};
use std::marker::PhantomData;
use std::ptr::null_mut;

/// A statement that changes one relation, and has been started but has not run yet.
// The methods use its executor state, which belongs to this execution alone, as does the
// description of the relation's triggers.
pub struct Modification<'a>(*mut pg_sys::ModifyTableState, PhantomData<Query<'a>>);

impl<'a> Modification<'a> {
    /// Of a query that the executor has just started.
    pub fn of(query: Query<'a>) -> Option<Self> {
        // SAFETY: the cast follows a check of the tag.
        unsafe {
            let top = query.raw().planstate.as_mut()?;
            let state = (top.type_ == NodeTag::T_ModifyTableState)
                .then_some((&raw mut *top).cast::<pg_sys::ModifyTableState>())?;
            let is_plain =
                (*state).mt_nrels == 1 && (*state).rootResultRelInfo == (*state).resultRelInfo;
            (is_plain && !(*(*state).resultRelInfo).ri_TrigDesc.is_null())
                .then_some(Self(state, PhantomData))
        }
    }

    pub fn relation(&self) -> Oid {
        // SAFETY: see the type.
        unsafe { (*(*(*self.0).resultRelInfo).ri_RelationDesc).rd_id }
    }

    pub fn command(&self) -> CommandId {
        // SAFETY: see the type.
        unsafe { (*(*self.0).ps.state).es_output_cid }
    }

    pub fn is_update(&self) -> bool {
        // SAFETY: see the type.
        unsafe { (*self.0).operation == pg_sys::CmdType::CMD_UPDATE }
    }

    pub fn skip_before_statement_triggers(&self) {
        // SAFETY: see the type.
        unsafe { (*self.0).fireBSTriggers = false }
    }

    /// For a `BEFORE` row trigger the executor first locks the row: with a record in WAL, and in the
    /// strongest mode whenever an update assigns a key column, even to its own value. That would
    /// make it wait for foreign-key checks that it otherwise passes.
    ///
    /// So this skips all such triggers of an update, and sets `column` to `function` of its old value
    /// and of the value that the statement assigns to it, or NULL. All three are of the column's type.
    pub fn compute_instead_of_triggers(self, column: i16, function: Function) {
        assert!(self.is_update());
        // SAFETY: see the type. This builds what the executor would build at the first row, with
        // one more entry, in the memory where it would.
        unsafe {
            let (node, target) = (&mut (*self.0).ps, &mut *(*self.0).resultRelInfo);
            memory::within((*node.state).es_query_cxt, || {
                let (relation, none) = (target.ri_RelationDesc, Oid::INVALID);
                let type_oid = compat::attributes((*relation).rd_att)[column as usize - 1].atttypid;
                let assigned = cells(
                    cells((*node.plan.cast::<pg_sys::ModifyTable>()).updateColnosLists)[0]
                        .ptr_value
                        .cast(),
                );
                let mut written: *mut pg_sys::Expr =
                    pg_sys::makeConst(type_oid, -1, none, -1, 0.into(), true, false).cast();
                let (mut entries, mut columns) = (null_mut(), null_mut());
                let mut assign = |number: i32, value: *mut pg_sys::Expr| {
                    entries = pg_sys::lappend(
                        entries,
                        pg_sys::makeTargetEntry(value, 0, null_mut(), false).cast(),
                    );
                    columns = pg_sys::lappend_int(columns, number);
                };
                for (entry, number) in pointers((*(*node.plan).lefttree).targetlist).zip(assigned) {
                    let value = pg_sys::makeVarFromTargetEntry(pg_sys::OUTER_VAR, entry).cast();
                    if number.int_value == i32::from(column) {
                        written = value
                    } else {
                        assign(number.int_value, value)
                    }
                }
                let old = pg_sys::makeVar(1, column, type_oid, -1, none, 0).cast();
                let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
                assign(
                    column.into(),
                    pg_sys::makeFuncExpr(
                        function.0,
                        type_oid,
                        list_of([old, written]),
                        none,
                        none,
                        form,
                    )
                    .cast(),
                );

                target.ri_oldTupleSlot =
                    pg_sys::table_slot_create(relation, &raw mut (*node.state).es_tupleTable);
                target.ri_newTupleSlot =
                    pg_sys::table_slot_create(relation, &raw mut (*node.state).es_tupleTable);
                if node.ps_ExprContext.is_null() {
                    pg_sys::ExecAssignExprContext(node.state, node);
                }
                target.ri_projectNew = pg_sys::ExecBuildUpdateProjection(
                    entries,
                    true,
                    columns,
                    (*relation).rd_att,
                    node.ps_ExprContext,
                    target.ri_newTupleSlot,
                    node,
                );
                target.ri_projectNewInfoValid = true;
                (*target.ri_TrigDesc).trig_update_before_row = false;
            });
        }
    }
}
