//! A type's own `=`, whatever the search path finds.

use super::compiled::{Formula, Parsed};
use crate::pg::backend::value::layout;
use crate::pg::catalog::{self, Attribute};
use crate::pg::storage::search::Conditions;
use crate::pg::{Memory, Node, Oid, Value, scratch};
use pgrx::pg_sys;

/// Both operands are of the column's type, or of its base type. `None` if that has no `=`.
fn equals<'m>(column: &Attribute, left: Node<'m>, right: Node<'m>) -> Option<Node<'m>> {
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

/// That the columns of `table` have these values, as far as `=` can say so. `None` if it cannot.
pub fn conditions<'a, 'm>(
    memory: Memory<'m>,
    table: Oid,
    values: impl Iterator<Item = (&'a Attribute, Value<'m>)>,
) -> Option<Conditions<'m>> {
    let condition = |(column, value): (&Attribute, Value<'m>)| {
        let (value, base_type) = (value.present()?, catalog::base_type(column.type_oid));
        let (length, by_value, _) = layout(base_type);
        assert_eq!(value.length, length, "a value of another type");
        // SAFETY: the catalog describes the column, and the value is of its type and lasts during `'m`.
        let (left, right) = unsafe {
            let (mut kind, mut modifier, mut collation) = (Oid::INVALID, -1, Oid::INVALID);
            pg_sys::get_atttypetypmodcoll(
                table,
                column.number,
                &raw mut kind,
                &raw mut modifier,
                &raw mut collation,
            );
            let variable = || {
                pg_sys::makeVar(
                    Conditions::TABLE,
                    column.number,
                    kind,
                    modifier,
                    collation,
                    0,
                )
            };
            let (length, datum) = (length.into(), value.datum);
            let constant =
                || pg_sys::makeConst(base_type, -1, collation, length, datum, false, by_value);
            (Node::build(memory, variable), Node::build(memory, constant))
        };
        equals(column, left, right)
    };
    let all: Vec<Node> = values.filter_map(condition).collect();
    (!all.is_empty()).then(|| Conditions {
        all,
        parameters: std::ptr::null_mut(),
    })
}
