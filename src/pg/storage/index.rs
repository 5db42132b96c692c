//! The kinds of index that upprov's own tables may have.

use super::tuple::Slot;
use crate::pg::backend::compat;
use crate::pg::backend::memory::{self, pointers};
use crate::pg::{Error, Oid, Relation, State, scratch};
use pgrx::pg_sys::{self, NodeTag};
use std::ptr::null_mut;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::pg) enum Kind {
    /// A B-tree that enforces nothing, on one or two columns in ascending binary order.
    Plain {
        first: i16,
        /// Whether it leaves out the rows whose first key is NULL. It has all others.
        skips_null: bool,
    },
    Other,
}

pub(in crate::pg) fn kind(index: &Relation) -> Kind {
    let columns = index.key_columns();
    // SAFETY: it is an open index, whose arrays have an entry for each key. The casts follow checks
    // of the tag.
    scratch(|_| unsafe {
        let (entry, form) = (&*index.0, &*(*index.0).rd_index);
        let is_plain_key = |at: usize| {
            columns[at] > 0
                && *entry.rd_indoption.add(at) == 0
                && (*entry.rd_opfamily.add(at)).to_u32() < pg_sys::FirstNormalObjectId
                && [Oid::INVALID, pg_sys::C_COLLATION_OID].contains(&*entry.rd_indcollation.add(at))
        };
        let says_first_is_not_null = |clause: &*mut pg_sys::NullTest| {
            (**clause).xpr.type_ == NodeTag::T_NullTest
                && (**clause).nulltesttype == pg_sys::NullTestType::IS_NOT_NULL
                && (*(**clause).arg).type_ == NodeTag::T_Var
                && (*(**clause).arg.cast::<pg_sys::Var>()).varattno == columns[0]
        };
        let predicate: Vec<_> = pointers(pg_sys::RelationGetIndexPredicate(index.0)).collect();
        let is_plain = (*entry.rd_rel).relam == pg_sys::BTREE_AM_OID
            && !(form.indisunique || form.indisexclusion)
            && form.indnatts as usize == columns.len()
            && columns.len() <= 2
            && (0..columns.len()).all(is_plain_key)
            && predicate.iter().all(says_first_is_not_null);
        if is_plain {
            Kind::Plain {
                first: columns[0],
                skips_null: !predicate.is_empty(),
            }
        } else {
            Kind::Other
        }
    })
}

/// Has the executor enter a row in every index of `table`.
///
/// # Safety
/// `tuple` has just been inserted there.
#[cold]
pub(in crate::pg) unsafe fn insert_into_all(table: &Relation, tuple: pg_sys::HeapTuple) {
    // SAFETY: as for this function. The slot has the table's row type, and does not own the tuple.
    scratch(|_| unsafe {
        let state = pg_sys::CreateExecutorState();
        let target = memory::make_node::<pg_sys::ResultRelInfo>(NodeTag::T_ResultRelInfo);
        pg_sys::InitResultRelInfo(target, table.0, 0, null_mut(), 0);
        pg_sys::ExecOpenIndices(target, false);
        let slot = Slot::new(table.descriptor(), &raw const pg_sys::TTSOpsHeapTuple);
        pg_sys::ExecStoreHeapTuple(tuple, slot.0.0, false);
        let unchecked = compat::insert_index_tuples(target, slot.0.0, state);
        if !unchecked.is_null() {
            let name = table.name();
            let message = format!("a deferrable constraint on table upprov.{name} may be violated");
            Error::new(State::ERRCODE_FEATURE_NOT_SUPPORTED, message)
                .hint("Drop that constraint.")
                .raise();
        }
        pg_sys::ExecCloseIndices(target);
        pg_sys::FreeExecutorState(state);
    })
}
