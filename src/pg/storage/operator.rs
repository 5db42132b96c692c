//! SQL that applies exactly the operator that a key is defined with.

use crate::pg::backend::memory::pointers;
use crate::pg::backend::quoting::c_string;
use crate::pg::backend::text::read_c_string;
use crate::pg::{Oid, Relation, catalog, scratch};
use pgrx::pg_sys;

/// An expression, and its type.
pub type Operand<'a> = (&'a str, Oid);

/// With the casts that a foreign key's own queries have, so that no other operator fits better.
pub fn clause(left: Operand, operator: Oid, right: Operand) -> String {
    let [(left, left_type), (right, right_type)] = [left, right].map(without_domain);
    // SAFETY: takes C strings and OIDs, and appends to a new buffer.
    scratch(|_| unsafe {
        let (out, left, right) = (pg_sys::makeStringInfo(), c_string(&left), c_string(&right));
        pg_sys::generate_operator_clause(out, left, left_type, operator, right, right_type);
        read_c_string((*out).data)
    })
    .unwrap_or_default()
}

/// A domain over an enum is no `anyenum`.
fn without_domain((sql, type_oid): Operand) -> (String, Oid) {
    let base = catalog::base_type(type_oid);
    if base == type_oid {
        return (format!("({sql})"), base);
    }
    let flags = pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN | pg_sys::FORMAT_TYPE_FORCE_QUALIFY;
    // SAFETY: returns a C string.
    let name =
        scratch(|_| unsafe { read_c_string(pg_sys::format_type_extended(base, -1, flags as u16)) });
    (format!("({sql})::{}", name.unwrap_or_default()), base)
}

/// The types of the columns and expressions that an index is on.
pub fn key_types(index: &Relation) -> Vec<Oid> {
    // SAFETY: only an index has key columns, and it has an expression for each that is 0.
    scratch(|_| unsafe {
        let mut expressions = pointers(pg_sys::RelationGetIndexExpressions(index.0));
        let type_of = |column: &i16| match column {
            0 => pg_sys::exprType(expressions.next().expect("a key without an expression")),
            _ => pg_sys::get_atttype((*(*index.0).rd_index).indrelid, *column),
        };
        index.key_columns().iter().map(type_of).collect()
    })
}
