//! Finds a table's rows by a unique index.

use super::tuple::{Slot, Tuple};
use crate::pg::backend::compat;
use crate::pg::{Lock, Oid, Relation, Snapshot, Value, scratch};
use pgrx::pg_sys;
use std::ptr::null_mut;

impl Relation {
    /// A unique B-tree on plain columns that has every row under any snapshot, and those columns. The
    /// primary key comes first.
    pub fn unique_index(&self) -> Option<(Oid, Vec<i16>)> {
        let attributes = self.attributes();
        let is_required = |number: &i16| {
            (attributes.iter()).any(|it| it.number == *number && it.not_null && !it.is_virtual)
        };
        let describe = |oid| {
            let index = Self::open(oid, Lock::AccessShare);
            // SAFETY: it is an open index.
            let (form, is_whole_tree) = unsafe {
                let (entry, predicate) = (&*index.0, pg_sys::Anum_pg_index_indpred as i32);
                (
                    &*entry.rd_index,
                    (*entry.rd_rel).relam == pg_sys::BTREE_AM_OID
                        && pg_sys::heap_attisnull(entry.rd_indextuple, predicate, null_mut()),
                )
            };
            let is_fit = is_whole_tree && form.indisunique && form.indisvalid && !form.indcheckxmin;
            (is_fit && index.key_columns().iter().all(is_required))
                .then(|| (form.indisprimary, (oid, index.key_columns().to_vec())))
        };
        let all = self.indexes().into_iter().filter_map(describe);
        all.max_by_key(|own| own.0).map(|own| own.1)
    }

    /// Shows `visit` the rows that equal `values`, one for each column, in the keys of `index`. That is
    /// one of this table's B-trees on plain columns.
    pub fn find(
        &self,
        index: &Relation,
        snapshot: &Snapshot,
        values: &[Value],
        mut visit: impl FnMut(&Tuple),
    ) {
        // SAFETY: both relations are open, and the slot is of the table's kind. Each key compares a
        // column by its operator class's own equality.
        scratch(|_| unsafe {
            let describe = |(at, column): (usize, &i16)| {
                let (mut key, value) =
                    (pg_sys::ScanKeyData::default(), values[*column as usize - 1]);
                let (family, input) = (
                    *(*index.0).rd_opfamily.add(at),
                    *(*index.0).rd_opcintype.add(at),
                );
                let equal = pg_sys::BTEqualStrategyNumber as u16;
                let operator = pg_sys::get_opfamily_member(family, input, input, equal as i16);
                pg_sys::ScanKeyEntryInitialize(
                    &raw mut key,
                    if value.null { pg_sys::SK_ISNULL } else { 0 } as i32,
                    at as i16 + 1,
                    equal,
                    Oid::INVALID,
                    *(*index.0).rd_indcollation.add(at),
                    pg_sys::get_opcode(operator),
                    value.datum,
                );
                key
            };
            let columns = index.key_columns().iter().enumerate();
            let mut keys: Vec<pg_sys::ScanKeyData> = columns.map(describe).collect();
            let (count, slot) = (keys.len() as i32, Slot::for_table(self));
            let scan = compat::begin_index_scan(self.0, index.0, snapshot.raw(), count);
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), count, null_mut(), 0);
            let forward = pg_sys::ScanDirection::ForwardScanDirection;
            while pg_sys::index_getnext_slot(scan, forward, slot.0.0) {
                visit(&slot.0);
            }
            pg_sys::index_endscan(scan);
        });
    }
}
