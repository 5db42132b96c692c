//! Raises the error that writing one row would, and writes nothing.
//!
//! Keys are left out, since they depend on other rows.

use super::writer::Writer;
use crate::pg::backend::compat;
use crate::pg::backend::value::{VARLENA, unzip};
use crate::pg::expr::compiled;
use crate::pg::{Error, Memory, Oid, State, Value, catalog};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, CmdType, Datum};
use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;

unsafe extern "C-unwind" {
    fn ExecComputeStoredGenerated(
        info: *mut pg_sys::ResultRelInfo,
        state: *mut pg_sys::EState,
        row: *mut pg_sys::TupleTableSlot,
        command: CmdType::Type,
    );
    fn _hash_convert_tuple(
        index: pg_sys::Relation,
        values: *mut Datum,
        nulls: *mut bool,
        hash: *mut Datum,
        is_null: *mut bool,
    ) -> bool;
    fn initGISTstate(index: pg_sys::Relation) -> *mut c_void;
    fn freeGISTstate(state: *mut c_void);
    fn gistFormTuple(
        state: *mut c_void,
        index: pg_sys::Relation,
        values: *mut Datum,
        nulls: *mut bool,
        is_leaf: bool,
    ) -> pg_sys::IndexTuple;
    fn initGinState(state: *mut c_void, index: pg_sys::Relation);
    fn ginExtractEntries(
        state: *mut c_void,
        column: u16,
        value: Datum,
        is_null: bool,
        count: *mut i32,
        categories: *mut *mut i8,
    ) -> *mut Datum;
    fn GinFormTuple(
        state: *mut c_void,
        column: u16,
        key: Datum,
        category: i8,
        postings: *mut c_char,
        size: usize,
        count: c_int,
        must_fit: bool,
    ) -> pg_sys::IndexTuple;
}

// The server has these only as macros.
const PAGE: usize = pg_sys::BLCKSZ as usize;
const MAX_HEAP_ROW: usize = PAGE - 32;
const MAX_BTREE_ROW: usize = (PAGE - 56) / 3 / 8 * 8 - 8;
const MAX_GIST_ROW: usize = PAGE - 44;
const TOAST_POINTER: usize = 18;
/// Several times the size of a `GinState`, which is a few functions for each possible column.
const GIN_STATE: usize = 32 * pg_sys::INDEX_MAX_KEYS as usize * size_of::<pg_sys::FmgrInfo>();

impl Writer {
    pub fn rehearse_insert(&self, values: &[Value]) {
        self.rehearse(CmdType::CMD_INSERT, values);
    }

    pub fn rehearse_update(&self, values: &[Value]) {
        self.rehearse(CmdType::CMD_UPDATE, values);
    }

    pub fn rehearse_delete(&self) {
        // SAFETY: the relation is open.
        unsafe { pg_sys::CheckCmdReplicaIdentity(self.0.relation.0, CmdType::CMD_DELETE) }
    }

    fn rehearse(&self, command: CmdType::Type, values: &[Value]) {
        let (info, relation) = (self.0.info, &self.0.relation);
        // SAFETY: see `ResultRelation`. These are the steps of `ExecSimpleRelationInsert`.
        self.0.step(|state| unsafe {
            pg_sys::CheckCmdReplicaIdentity(relation.0, command);
            let row = self.0.new.fill(values).0;
            if let Some(constraints) = (*relation.descriptor()).constr.as_ref() {
                if constraints.has_generated_stored {
                    pg_guard_ffi_boundary(|| ExecComputeStoredGenerated(info, state, row, command));
                }
                pg_sys::ExecConstraints(info, row, state);
            }
            self.check_row_size(values);
            for at in 0..(*info).ri_NumIndices as usize {
                let (index, about) = (
                    *(*info).ri_IndexRelationDescs.add(at),
                    *(*info).ri_IndexRelationInfo.add(at),
                );
                if (*about).ii_ReadyForInserts && is_indexed(about, state, row) {
                    let mut keys = [Datum::null(); pg_sys::INDEX_MAX_KEYS as usize];
                    let mut nulls = [true; pg_sys::INDEX_MAX_KEYS as usize];
                    let (keys, nulls) = (keys.as_mut_ptr(), nulls.as_mut_ptr());
                    pg_sys::FormIndexDatum(about, row, state, keys, nulls);
                    form_entries(index, keys, nulls);
                }
            }
        });
    }

    /// The row must fit in a page once all that can leave it has left.
    fn check_row_size<'m>(&self, values: &[Value<'m>]) {
        let descriptor = self.0.relation.descriptor();
        // SAFETY: there is a value of each column's type, and a stand-in is of variable length too.
        let size = unsafe {
            let columns = compat::attributes(descriptor);
            let shrink = |(value, column): (&Value<'m>, &pg_sys::FormData_pg_attribute)| {
                let can_leave = !value.null
                    && value.length == VARLENA
                    && column.attstorage as u8 != pg_sys::TYPSTORAGE_PLAIN
                    && value.with_bytes(<[u8]>::len) >= TOAST_POINTER.next_multiple_of(8);
                match can_leave {
                    true => Value::bytes(Memory::current(), &[0; TOAST_POINTER - 1]),
                    false => *value,
                }
            };
            let shrunk: Vec<Value> = values.iter().zip(columns).map(shrink).collect();
            let (mut datums, mut nulls) = unzip(&shrunk);
            (*pg_sys::heap_form_tuple(descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr())).t_len
        };
        if size as usize > MAX_HEAP_ROW {
            Error::new(
                State::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
                format!("row is too big: size {size}, maximum size {MAX_HEAP_ROW}"),
            )
            .raise();
        }
    }
}

/// Whether the row passes the index's predicate. It is left as the one that expressions read.
///
/// # Safety
/// `about` describes an index of the row's table, and belongs to `state`.
unsafe fn is_indexed(
    about: *mut pg_sys::IndexInfo,
    state: *mut pg_sys::EState,
    row: *mut pg_sys::TupleTableSlot,
) -> bool {
    // SAFETY: as for this function.
    unsafe {
        if (*state).es_per_tuple_exprcontext.is_null() {
            pg_sys::MakePerTupleExprContext(state);
        }
        let context = (*state).es_per_tuple_exprcontext;
        (*context).ecxt_scantuple = row;
        if (*about).ii_PredicateState.is_null() {
            (*about).ii_PredicateState = pg_sys::ExecPrepareQual((*about).ii_Predicate, state);
        }
        let predicate = (*about).ii_PredicateState;
        predicate.is_null() || compiled::run(Memory::current(), predicate, context, 1).is_true()
    }
}

/// Has the access method make the entries that it would store.
///
/// # Safety
/// The arrays hold a value for each column of the open `index`.
unsafe fn form_entries(index: pg_sys::Relation, keys: *mut Datum, nulls: *mut bool) {
    // SAFETY: as for this function; each method gets an index of its own kind. The closures own
    // nothing.
    unsafe {
        let (entry, limit) = match (*(*index).rd_rel).relam {
            pg_sys::BTREE_AM_OID => (
                pg_sys::index_form_tuple((*index).rd_att, keys, nulls),
                MAX_BTREE_ROW,
            ),
            pg_sys::GIST_AM_OID => pg_guard_ffi_boundary(|| {
                let state = initGISTstate(index);
                let entry = gistFormTuple(state, index, keys, nulls, true);
                freeGISTstate(state);
                (entry, MAX_GIST_ROW)
            }),
            pg_sys::GIN_AM_OID => return form_gin_entries(index, keys, nulls),
            pg_sys::HASH_AM_OID => {
                let (mut hash, mut is_null) = (Datum::null(), false);
                pg_guard_ffi_boundary(|| {
                    _hash_convert_tuple(index, keys, nulls, &raw mut hash, &raw mut is_null)
                });
                return;
            }
            _ => return,
        };
        let size = usize::from((*entry).t_info) & pg_sys::INDEX_SIZE_MASK as usize;
        if size > limit {
            refuse_entry((*index).rd_id, size, limit);
        }
    }
}

/// # Safety
/// As for [`form_entries`], of a GIN index.
unsafe fn form_gin_entries(index: pg_sys::Relation, keys: *mut Datum, nulls: *mut bool) {
    // SAFETY: as for this function; the server fills `count` entries. The closure owns nothing.
    unsafe {
        let state = pg_sys::palloc(GIN_STATE);
        pg_guard_ffi_boundary(|| {
            initGinState(state, index);
            for at in 0..(*(*index).rd_att).natts as usize {
                let (column, mut count, mut categories) = (at as u16 + 1, 0, null_mut());
                let (value, is_null) = (*keys.add(at), *nulls.add(at));
                let entries = ginExtractEntries(
                    state,
                    column,
                    value,
                    is_null,
                    &raw mut count,
                    &raw mut categories,
                );
                for entry in 0..count as usize {
                    let (key, category) = (*entries.add(entry), *categories.add(entry));
                    GinFormTuple(state, column, key, category, null_mut(), 0, 0, true);
                }
            }
        });
    }
}

fn refuse_entry(index: Oid, size: usize, limit: usize) -> ! {
    let name = catalog::short_name(index);
    Error::new(
        State::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        format!("index row size {size} exceeds maximum {limit} for index \"{name}\""),
    )
    .raise()
}
