//! One row of a table or of a query's result.

use crate::pg::Value;
use crate::pg::backend::compat;
use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use std::ptr::null_mut;

/// Where a row lies in its table.
#[derive(Clone, Copy)]
pub struct Place(pub(in crate::pg) pg_sys::ItemPointerData);

impl Place {
    /// No page has more rows than the last bits count.
    const ROW_BITS: u32 = 11;

    pub fn number(self) -> u64 {
        let block = self.0.ip_blkid;
        (u64::from(block.bi_hi) << 16 | u64::from(block.bi_lo)) << Self::ROW_BITS
            | u64::from(self.0.ip_posid)
    }

    /// The block and the number of a place in its text form.
    pub fn parse(text: &str) -> Option<(u32, u64)> {
        let (block, row) = text.trim_matches(['(', ')']).split_once(',')?;
        let (block, row) = (block.parse::<u32>().ok()?, row.parse::<u64>().ok()?);
        Some((block, u64::from(block) << Self::ROW_BITS | row))
    }
}

/// One row. It is only ever lent, and its slot does not move on during the loan.
pub struct Tuple(pub(in crate::pg) *mut pg_sys::TupleTableSlot);

impl Tuple {
    /// The value of column `number`, counted from 1.
    #[inline]
    pub fn get(&self, number: i16) -> Value<'_> {
        let at = number as usize - 1;
        // SAFETY: the slot holds a row, the index is checked, and the column is deformed first.
        unsafe {
            let attributes = compat::attributes((*self.0).tts_tupleDescriptor);
            let length = attributes[at].attlen;
            if (*self.0).tts_nvalid < number {
                pg_sys::slot_getsomeattrs_int(self.0, attributes.len() as i32);
            }
            Value::new(
                *(*self.0).tts_values.add(at),
                *(*self.0).tts_isnull.add(at),
                length,
            )
        }
    }

    pub fn width(&self) -> usize {
        // SAFETY: a slot has a descriptor.
        unsafe { (*(*self.0).tts_tupleDescriptor).natts as usize }
    }

    /// Lends the fields of a value of a row type.
    pub fn of_composite<R>(
        type_oid: pg_sys::Oid,
        value: Value,
        read: impl FnOnce(&Tuple) -> R,
    ) -> R {
        assert!(!value.null);
        // SAFETY: the look-up raises an error unless it is a row type, and the value has that type.
        // The copies last as long as the slot.
        crate::pg::scratch(|_| unsafe {
            let descriptor = pg_sys::lookup_rowtype_tupdesc_copy(type_oid, -1);
            let slot = Slot::new(descriptor, &raw const pg_sys::TTSOpsVirtual);
            pg_sys::ExecStoreHeapTupleDatum(value.datum, slot.0.0);
            read(&slot.0)
        })
    }

    pub fn text(&self, number: i16) -> Option<String> {
        self.get(number).present().map(Value::as_text)
    }

    pub fn place(&self) -> Place {
        // SAFETY: the slot holds a row.
        Place(unsafe { (*self.0).tts_tid })
    }

    pub(in crate::pg) fn stored(&self) -> pg_sys::HeapTuple {
        // SAFETY: the slot holds a row.
        unsafe { pg_sys::ExecFetchSlotHeapTuple(self.0, false, null_mut()) }
    }

    pub fn writer_even_if_frozen(&self) -> pg_sys::TransactionId {
        // SAFETY: the header of a table's row is valid while the slot holds it.
        unsafe { (*(*self.stored()).t_data).t_choice.t_heap.t_xmin }
    }

    /// The transaction that wrote this row of a table.
    pub fn writer(&self) -> pg_sys::TransactionId {
        // SAFETY: the header is valid while the slot holds the row.
        unsafe { pg_sys::HeapTupleHeaderGetXmin((*self.stored()).t_data) }
    }
}

/// Room for one row, in the context that is current when it is made. Its holder keeps that alive.
pub(in crate::pg) struct Slot(pub Tuple);

impl Slot {
    /// # Safety
    /// `descriptor` outlives the slot.
    pub unsafe fn new(
        descriptor: pg_sys::TupleDesc,
        kind: *const pg_sys::TupleTableSlotOps,
    ) -> Self {
        // SAFETY: as for this function.
        Self(Tuple(unsafe {
            pg_sys::MakeSingleTupleTableSlot(descriptor, kind)
        }))
    }

    pub fn clear(&self) {
        let slot = self.0.0;
        // SAFETY: every kind of slot can be cleared.
        unsafe {
            let clear = (*(*slot).tts_ops).clear.expect("a slot without operations");
            pg_guard_ffi_boundary(|| clear(slot));
        }
    }

    /// Holds `values`, one for each column, until it is cleared.
    pub fn fill(&self, values: &[Value]) -> &Tuple {
        let slot = self.0.0;
        self.clear();
        // SAFETY: the arrays have one entry for each column, as checked.
        unsafe {
            assert_eq!(values.len(), (*(*slot).tts_tupleDescriptor).natts as usize);
            for (at, value) in values.iter().enumerate() {
                (*slot).tts_values.add(at).write(value.datum);
                (*slot).tts_isnull.add(at).write(value.null);
            }
            pg_sys::ExecStoreVirtualTuple(slot);
        }
        &self.0
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: made once, by this value.
            unsafe { pg_sys::ExecDropSingleTupleTableSlot(self.0.0) }
        }
    }
}
