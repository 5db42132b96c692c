//! A partition's bound, in a form that names no relation.
//!
//! The server's own test for a hash partition takes the OID of its parent. That changes with a
//! restore, and the parent's name with a rename.

use crate::pg::backend::memory::{list_of, make_node};
use crate::pg::backend::value::VARLENA;
use crate::pg::fmgr::call::sql_functions;
use crate::pg::{Error, Memory, Node, Oid, Relation, State, Value, catalog};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, NodeTag};

sql_functions![in_hash_partition];

unsafe extern "C-unwind" {
    fn RelationGetPartitionQual(relation: pg_sys::Relation) -> *mut pg_sys::List;
}

/// Rows on disk lie where this seed and the mixing below put them, so neither can change.
const SEED: i64 = 0x7A5B_2236_7996_DCFD;

/// A key that is NULL has no hash, and counts for nothing.
fn in_hash_partition(hashes: Vec<Option<i64>>, modulus: i32, remainder: i32) -> bool {
    let mix = |all: u64, own: i64| {
        let terms = [own as u64, 0x49a0_f4dd_15e5_a8e3, all << 54, all >> 7];
        all ^ terms.into_iter().fold(0, u64::wrapping_add)
    };
    if modulus <= 0 {
        let message = format!("modulus {modulus} is not positive");
        Error::new(State::ERRCODE_INVALID_PARAMETER_VALUE, message).raise();
    }
    hashes.into_iter().flatten().fold(0, mix) % modulus as u64 == remainder as u64
}

pub fn is_hash_test(function: catalog::Function) -> bool {
    function.0 == pg_sys::F_SATISFIES_HASH_PARTITION.into()
}

impl Relation {
    /// What a row of this partition satisfies, over relation number 1.
    pub fn partition_conditions<'m>(&self, memory: Memory<'m>) -> Vec<Node<'m>> {
        // SAFETY: the relation is open; the list is a new copy.
        memory
            .within(|| unsafe {
                Node::list(
                    memory,
                    pg_guard_ffi_boundary(|| RelationGetPartitionQual(self.0)),
                )
            })
            .into_iter()
            .map(|bound| without_parent(bound).simplified())
            .collect()
    }
}

/// The function and the collation that hash each key of a table.
fn hashing_of(parent: Oid) -> Vec<(Oid, Oid)> {
    const CLASSES_AND_COLLATIONS: [i16; 2] = [6, 7];
    const SEEDED_HASH: i16 = 2;
    let (cache, unused) = (pg_sys::SysCacheIdentifier::PARTRELID as i32, 0.into());
    // SAFETY: both columns are arrays that are never NULL, and are copied before the row is released.
    unsafe {
        let row = pg_sys::SearchSysCache(cache, parent.into(), unused, unused, unused);
        assert!(!row.is_null(), "a parent that is not partitioned");
        let [classes, collations] = CLASSES_AND_COLLATIONS.map(|column| {
            let mut null = false;
            let array = pg_sys::SysCacheGetAttr(cache, row, column, &raw mut null);
            Value::new(array, null, VARLENA).elements(|element| element.as_oid())
        });
        pg_sys::ReleaseSysCache(row);
        let hashing = |(class, collation): (Oid, Oid)| {
            let family = pg_sys::get_opclass_family(class);
            let input = pg_sys::get_opclass_input_type(class);
            let function = pg_sys::get_opfamily_proc(family, input, input, SEEDED_HASH);
            (function, collation)
        };
        classes.into_iter().zip(collations).map(hashing).collect()
    }
}

fn without_parent(bound: Node) -> Node {
    let (operands, none) = (bound.children(), Oid::INVALID);
    let [parent, modulus, remainder, keys @ ..] = &operands[..] else {
        return bound;
    };
    let is_hash_bound = bound.functions().into_iter().any(is_hash_test);
    let Some(test) = is_hash_bound
        .then(|| catalog::internal_function(c"in_hash_partition"))
        .flatten()
    else {
        return bound;
    };
    // SAFETY: the server made this call: of a constant OID, two numbers, and each of that
    // relation's keys. The new nodes are of their tags.
    bound.memory.within(|| unsafe {
        let parent = Oid::from(parent.cast::<pg_sys::Const>().constvalue.value() as u32);
        let call = |function, result, operands, collation| {
            let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
            pg_sys::makeFuncExpr(function, result, operands, none, collation, form)
        };
        let hash = |(value, (function, collation)): (&Node, (Oid, Oid))| {
            let seed = pg_sys::makeConst(pg_sys::INT8OID, -1, none, 8, SEED.into(), false, true);
            call(
                function,
                pg_sys::INT8OID,
                list_of([value.raw(), seed.cast()]),
                collation,
            )
        };
        let hashes = make_node::<pg_sys::ArrayExpr>(NodeTag::T_ArrayExpr);
        (*hashes).array_typeid = pg_sys::INT8ARRAYOID;
        (*hashes).element_typeid = pg_sys::INT8OID;
        (*hashes).elements = list_of(keys.iter().zip(hashing_of(parent)).map(hash));
        let operands = list_of([hashes.cast(), modulus.raw(), remainder.raw()]);
        Node::made(bound.memory, call(test.0, pg_sys::BOOLOID, operands, none))
    })
}
