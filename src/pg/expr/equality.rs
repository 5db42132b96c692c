//! A type's own `=`, whatever the search path finds.

use super::compiled::{Formula, Parsed};
use crate::pg::catalog::{self, Attribute};
use crate::pg::{Node, Oid, scratch};
use pgrx::pg_sys;

/// Both operands are of the column's type, or of its base type. `None` if that has no `=`.
pub(in crate::pg) fn equals<'m>(
    column: &Attribute,
    left: Node<'m>,
    right: Node<'m>,
) -> Option<Node<'m>> {
    let base_type = catalog::base_type(column.type_oid);
    // SAFETY: the cache's entry lasts as long as the backend, and its operator takes that type.
    unsafe {
        let entry = pg_sys::lookup_type_cache(base_type, pg_sys::TYPECACHE_EQ_OPR as i32);
        let operator = Some((*entry).eq_opr).filter(|own| *own != Oid::INVALID)?;
        Some(Node::build(left.memory, || {
            pg_sys::make_opclause(
                operator,
                pg_sys::BOOLOID,
                false,
                left.raw().cast(),
                right.raw().cast(),
                Oid::INVALID,
                column.collation,
            )
        }))
    }
}

/// `$1 = $2`, for two values of the column.
pub fn formula(column: &Attribute) -> Option<Formula> {
    let base_type = catalog::base_type(column.type_oid);
    scratch(|memory| {
        let [left, right] =
            [1, 2].map(|at| Node::parameter(memory, at, base_type, column.collation));
        let parsed = Parsed {
            node: equals(column, left, right)?,
            inputs: vec![(1, base_type), (2, base_type)],
        };
        Some(parsed.compile())
    })
}
