//! What `ALTER COLUMN … TYPE` is about to compute.

use super::event::Event;
use crate::pg::backend::memory::pointers;
use crate::pg::backend::text;
use crate::pg::{Lock, Memory, Node, Oid, Relation, catalog};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

unsafe extern "C-unwind" {
    fn addRangeTableEntryForRelation(
        state: *mut pg_sys::ParseState,
        relation: pg_sys::Relation,
        lock: i32,
        alias: *mut pg_sys::Alias,
        inherits: bool,
        is_in_from: bool,
    ) -> *mut pg_sys::ParseNamespaceItem;
    fn addNSItemToQuery(
        state: *mut pg_sys::ParseState,
        item: *mut pg_sys::ParseNamespaceItem,
        joins: bool,
        names_relation: bool,
        names_columns: bool,
    );
}

impl Event<'_> {
    /// The new value of `column` over the row as it is now. `None`, or an error, if the command
    /// will fail.
    pub fn retyped_value<'m>(
        &self,
        memory: Memory<'m>,
        relation: &Relation,
        column: &str,
    ) -> Option<Node<'m>> {
        use pg_sys::AlterTableType::AT_AlterColumnType;
        let number = catalog::column_number(relation.oid(), column)?;
        // SAFETY: each cast follows a check of the tag or the subtype. The parser gets copies,
        // since it may change what it reads, and the relation is open.
        memory.within(|| unsafe {
            let alter = Node::new(memory, self.0.parsetree)
                .filter(|node| node.tag() == NodeTag::T_AlterTableStmt)?;
            let command =
                pointers::<pg_sys::AlterTableCmd>(alter.cast::<pg_sys::AlterTableStmt>().cmds)
                    .filter(|it| (**it).subtype == AT_AlterColumnType)
                    .filter(|it| text::read_c_string((**it).name).as_deref() == Some(column))
                    .last()?;
            let new = &*pg_sys::copyObjectImpl((*command).def.cast()).cast::<pg_sys::ColumnDef>();
            let (state, table) = (pg_sys::make_parsestate(null_mut()), relation.0);
            pg_guard_ffi_boundary(|| {
                let lock = Lock::AccessShare as i32;
                let item =
                    addRangeTableEntryForRelation(state, table, lock, null_mut(), false, true);
                addNSItemToQuery(state, item, false, true, true)
            });
            let (mut type_oid, mut modifier, mut collation) = (Oid::INVALID, -1, Oid::INVALID);
            let old = if new.raw_default.is_null() {
                pg_sys::get_atttypetypmodcoll(
                    relation.oid(),
                    number,
                    &raw mut type_oid,
                    &raw mut modifier,
                    &raw mut collation,
                );
                pg_sys::makeVar(1, number, type_oid, modifier, collation, 0).cast()
            } else {
                let kind = pg_sys::ParseExprKind::EXPR_KIND_ALTER_COL_TRANSFORM;
                pg_sys::transformExpr(state, new.raw_default, kind)
            };
            pg_sys::typenameTypeIdAndMod(state, new.typeName, &raw mut type_oid, &raw mut modifier);
            let value = pg_sys::coerce_to_target_type(
                state,
                old,
                pg_sys::exprType(old),
                type_oid,
                modifier,
                pg_sys::CoercionContext::COERCION_ASSIGNMENT,
                pg_sys::CoercionForm::COERCE_IMPLICIT_CAST,
                -1,
            );
            pg_sys::assign_expr_collations(state, value);
            Node::new(memory, value).map(Node::simplified)
        })
    }
}
