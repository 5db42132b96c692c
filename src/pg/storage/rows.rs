//! Rows kept in memory up to `work_mem`, and on disk beyond it.

use super::tuple::{Slot, Tuple};
use crate::pg::backend::memory::OwnMemory;
use crate::pg::backend::quoting::c_string;
use crate::pg::backend::value::{VARLENA, unzip};
use crate::pg::backend::{compat, error};
use crate::pg::catalog::Attribute;
use crate::pg::expr::compiled;
use crate::pg::{Memory, Oid, Relation, Value, scratch};
use pgrx::pg_sys;
use std::marker::PhantomData;
use std::ptr::null_mut;

/// Where a function's result rows go.
pub struct Sink<'m> {
    pub(in crate::pg) store: *mut pg_sys::Tuplestorestate,
    pub(in crate::pg) descriptor: pg_sys::TupleDesc,
    pub(in crate::pg) memory: PhantomData<Memory<'m>>,
}

impl Sink<'_> {
    /// How many columns the function was declared with.
    pub fn width(&self) -> usize {
        // SAFETY: a sink has a descriptor.
        unsafe { (*self.descriptor).natts as usize }
    }

    pub fn push(&self, values: &[Value]) {
        let (mut datums, mut nulls) = unzip(values);
        // SAFETY: there is a value for each column, as checked; the store copies them.
        unsafe {
            assert_eq!(values.len(), (*self.descriptor).natts as usize);
            pg_sys::tuplestore_putvalues(
                self.store,
                self.descriptor,
                datums.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
        }
    }

    /// Copies a row of the table whose row type the sink has. Returns false, and does nothing, for
    /// one that was written before a column was added.
    pub fn push_stored(&self, tuple: &Tuple) -> bool {
        let stored = tuple.stored();
        // SAFETY: the slot holds a row; the store copies it.
        unsafe {
            let is_whole = i32::from(pg_sys::HeapTupleHeaderGetNatts((*stored).t_data))
                == (*self.descriptor).natts;
            if is_whole {
                pg_sys::tuplestore_puttuple(self.store, stored);
            }
            is_whole
        }
    }
}

/// A temporary list of rows.
pub struct Spool {
    /// Lives in `_memory`, and is never handed out.
    pub(in crate::pg) sink: Sink<'static>,
    pub(in crate::pg) length: usize,
    _memory: OwnMemory,
}

impl Spool {
    /// Each column has a name, a type and a collation.
    pub fn new(columns: &[(&str, Oid, Oid)]) -> Self {
        let memory = OwnMemory::new(c"upprov spool");
        // SAFETY: every entry of the descriptor is filled before use.
        let sink = memory.get().within(|| unsafe {
            let descriptor = pg_sys::CreateTemplateTupleDesc(columns.len() as i32);
            for (number, (name, type_oid, collation)) in (1..).zip(columns) {
                pg_sys::TupleDescInitEntry(descriptor, number, c_string(name), *type_oid, -1, 0);
                pg_sys::TupleDescInitEntryCollation(descriptor, number, *collation);
            }
            Sink {
                store: pg_sys::tuplestore_begin_heap(true, false, pg_sys::work_mem),
                descriptor,
                memory: PhantomData,
            }
        });
        Self {
            sink,
            length: 0,
            _memory: memory,
        }
    }

    pub fn of_bytes() -> Self {
        Self::new(&[("bytes", pg_sys::BYTEAOID, Oid::INVALID)])
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn len(&self) -> usize {
        self.length
    }

    pub fn push(&mut self, values: &[Value]) {
        self.sink.push(values);
        self.length += 1;
    }

    pub fn push_bytes(&mut self, bytes: &[u8]) {
        scratch(|memory| self.push(&[Value::bytes(memory, bytes)]));
    }

    /// Shows `visit` what [`Self::push_bytes`] added, in order.
    pub fn each_bytes(&self, mut visit: impl FnMut(&[u8])) {
        // SAFETY: the descriptor outlives the slot, and the row outlives its visit.
        unsafe {
            let slot = Slot::new(self.sink.descriptor, &raw const pg_sys::TTSOpsMinimalTuple);
            pg_sys::tuplestore_select_read_pointer(self.sink.store, 0);
            pg_sys::tuplestore_rescan(self.sink.store);
            while pg_sys::tuplestore_gettupleslot(self.sink.store, true, false, slot.0.0) {
                error::check_interrupts();
                slot.0.get(1).with_bytes(&mut visit);
            }
        }
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: begun once, by this value.
            unsafe { pg_sys::tuplestore_end(self.sink.store) }
        }
    }
}

/// Makes values of a table's row type.
pub struct RowBuilder {
    slot: Slot,
    /// Columns that are computed when read, and so are NULL in a stored row.
    virtual_columns: Vec<(usize, *mut pg_sys::ExprState)>,
    context: *mut pg_sys::ExprContext,
    _memory: OwnMemory,
}

impl RowBuilder {
    pub fn new(relation: &Relation) -> Self {
        Self::computing(relation, |column| column.is_virtual)
    }

    /// One that computes the stored generated columns too, which can run the owner's functions.
    pub fn generating(relation: &Relation) -> Self {
        Self::computing(relation, Attribute::is_generated)
    }

    fn computing(relation: &Relation, is_computed: fn(&Attribute) -> bool) -> Self {
        let memory = OwnMemory::new(c"upprov row builder");
        // SAFETY: the slot pins the descriptor, and the expressions read only that slot.
        let (slot, virtual_columns, context) = memory.get().within(|| unsafe {
            let slot = Slot::new(relation.descriptor(), &raw const pg_sys::TTSOpsVirtual);
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_scantuple = slot.0.0;
            let compile = |column: &Attribute| {
                let expression = pg_sys::expression_planner(
                    relation.default_of(memory.get(), column)?.raw().cast(),
                );
                Some((
                    column.number as usize - 1,
                    pg_sys::ExecInitExpr(expression, null_mut()),
                ))
            };
            let virtual_columns = relation
                .attributes()
                .iter()
                .filter(|column| is_computed(column))
                .filter_map(compile)
                .collect();
            (slot, virtual_columns, context)
        });
        Self {
            slot,
            virtual_columns,
            context,
            _memory: memory,
        }
    }

    /// Whether a stored row, as it is, is a value of the row type.
    pub fn keeps_stored_rows(&self) -> bool {
        self.virtual_columns.is_empty()
    }

    /// Fills in the virtual columns.
    pub fn complete<'m>(
        &'m self,
        memory: Memory<'m>,
        mut values: Vec<Value<'m>>,
    ) -> Vec<Value<'m>> {
        for (at, state) in &self.virtual_columns {
            let slot = self.slot.fill(&values).0;
            // SAFETY: the slot holds the row that the expression reads.
            values[*at] = unsafe {
                let length = compat::attributes((*slot).tts_tupleDescriptor)[*at].attlen;
                compiled::run(memory, *state, self.context, length)
            };
        }
        values
    }

    pub fn composite<'m>(&self, memory: Memory<'m>, values: Vec<Value>) -> Value<'m> {
        let slot = self.slot.fill(&self.complete(memory, values)).0;
        // SAFETY: the slot holds a row; the datum is a new copy.
        unsafe {
            Value::new(
                memory.within(|| pg_sys::ExecFetchSlotHeapTupleDatum(slot)),
                false,
                VARLENA,
            )
        }
    }
}

impl Drop for RowBuilder {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: made once, by this value.
            unsafe { pg_sys::FreeExprContext(self.context, true) }
        }
    }
}
