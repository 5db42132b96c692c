//! What a trigger is called with.

use super::call::{Argument, Call, Returned};
use crate::pg::backend::transaction::CommandId;
use crate::pg::backend::{error, memory};
use crate::pg::storage::tuple::{Place, Tuple};
use crate::pg::{Error, Lock, Memory, Node, Oid, Relation, State, Value};
use pgrx::pg_sys::{self, Datum, NodeTag};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TriggerEvent {
    Insert,
    Update,
    Delete,
    Truncate,
}

// The methods read the trigger's data, which is valid for the call.
pub struct Fired<'c> {
    data: &'c pg_sys::TriggerData,
    relation: ManuallyDrop<Relation>,
    slots: [Tuple; 2],
    pub memory: Memory<'c>,
}

/// The row that a trigger returns.
pub struct Answer<'c>(pg_sys::HeapTuple, PhantomData<Memory<'c>>);

pub(in crate::pg) fn context<T>(call: Call<'_>, tag: NodeTag) -> &T {
    // SAFETY: the cast follows a check of the tag.
    unsafe {
        match (*call.0).context.as_ref() {
            Some(node) if node.type_ == tag => &*(*call.0).context.cast(),
            _ => Error::new(
                State::ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED,
                "this function must be called by a trigger",
            )
            .raise(),
        }
    }
}

impl<'c> Argument<'c> for Fired<'c> {
    const SQL_TYPE: Option<&'static str> = None;
    fn read(call: Call<'c>, _: usize) -> Self {
        let data: &pg_sys::TriggerData = context(call, NodeTag::T_TriggerData);
        Self {
            data,
            relation: ManuallyDrop::new(Relation(data.tg_relation)),
            slots: [data.tg_trigslot, data.tg_newslot].map(Tuple),
            memory: call.memory(),
        }
    }
}

impl<'c> Returned<'c> for Answer<'c> {
    const SQL_TYPE: &'static str = "trigger";
    fn into_value(self, _: Memory<'c>) -> Value<'c> {
        // SAFETY: the server reads this datum as a pointer; "no row" is a null pointer, never NULL.
        unsafe { Value::new(Datum::from(self.0), false, 8) }
    }
}

impl Answer<'_> {
    pub const NONE: Self = Self(std::ptr::null_mut(), PhantomData);
}

impl<'c> Fired<'c> {
    pub fn relation(&self) -> &Relation {
        &self.relation
    }

    pub fn operation(&self) -> TriggerEvent {
        match self.data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK {
            pg_sys::TRIGGER_EVENT_INSERT => TriggerEvent::Insert,
            pg_sys::TRIGGER_EVENT_UPDATE => TriggerEvent::Update,
            pg_sys::TRIGGER_EVENT_DELETE => TriggerEvent::Delete,
            _ => TriggerEvent::Truncate,
        }
    }

    pub fn is_for_row(&self) -> bool {
        self.data.tg_event & pg_sys::TRIGGER_EVENT_ROW != 0
    }

    /// The old row and the new one, where the operation has them.
    pub fn rows(&self) -> (Option<&Tuple>, Option<&Tuple>) {
        let [first, second] = self
            .slots
            .each_ref()
            .map(|row| (!row.0.is_null()).then_some(row));
        match self.operation() {
            TriggerEvent::Insert => (None, first),
            _ => (first, second),
        }
    }

    fn new_tuple(&self) -> pg_sys::HeapTuple {
        let tuple = if self.operation() == TriggerEvent::Insert {
            self.data.tg_trigtuple
        } else {
            self.data.tg_newtuple
        };
        assert!(!tuple.is_null(), "a trigger without a new row");
        tuple
    }

    /// The new row, with one column replaced.
    pub fn with_column(&self, number: i16, mut value: Value) -> Answer<'c> {
        let mut number = i32::from(number);
        let descriptor = self.relation().descriptor();
        // SAFETY: see the type; the server checks the column's number.
        let row = self.memory.within(|| unsafe {
            pg_sys::heap_modify_tuple_by_cols(
                self.new_tuple(),
                descriptor,
                1,
                &raw mut number,
                &raw mut value.datum,
                &raw mut value.null,
            )
        });
        Answer(row, PhantomData)
    }

    /// In an `AFTER` row trigger, the command that changed the row.
    pub fn command(&self) -> CommandId {
        // SAFETY: see the type; this transaction wrote or deleted the row.
        unsafe {
            if self.operation() == TriggerEvent::Delete {
                return pg_sys::HeapTupleHeaderGetCmax((*self.data.tg_trigtuple).t_data);
            }
            let header = (*self.new_tuple()).t_data;
            let combined = u32::from((*header).t_infomask) & pg_sys::HEAP_COMBOCID != 0;
            if combined {
                pg_sys::HeapTupleHeaderGetCmin(header)
            } else {
                pg_sys::HeapTupleGetRawCommandId(header)
            }
        }
    }
}

/// Whether the innermost activity is `COPY … FROM` reading a row.
pub fn is_copying_row() -> bool {
    unsafe extern "C-unwind" {
        fn CopyFromErrorCallback(argument: *mut std::ffi::c_void);
    }
    type Callback = unsafe extern "C-unwind" fn(*mut std::ffi::c_void);
    // SAFETY: the entries are those of running functions; only addresses are compared.
    let entries = unsafe {
        std::iter::successors(pg_sys::error_context_stack.as_ref(), |entry| {
            entry.previous.as_ref()
        })
    };
    let innermost = entries
        .filter_map(|entry| entry.callback)
        .find(|callback| !std::ptr::fn_addr_eq(*callback, error::keep_original as Callback));
    innermost
        .is_some_and(|callback| std::ptr::fn_addr_eq(callback, CopyFromErrorCallback as Callback))
}

/// Whether the client's own statement is `COPY … FROM`.
pub fn client_is_copying() -> bool {
    // SAFETY: the active portal and its statements outlive the call; the cast follows a check.
    unsafe {
        let statements = pg_sys::ActivePortal
            .as_ref()
            .map_or(std::ptr::null_mut(), |portal| portal.stmts);
        memory::pointers::<pg_sys::PlannedStmt>(statements)
            .filter_map(|statement| Node::new(Memory::current(), (*statement).utilityStmt))
            .any(|utility| {
                utility.tag() == NodeTag::T_CopyStmt && utility.cast::<pg_sys::CopyStmt>().is_from
            })
    }
}

/// Whether the row at `place` was deleted in order to move it to another partition.
pub fn was_moved(relation: Oid, place: Place) -> bool {
    let relation = Relation::open(relation, Lock::AlreadyHeld);
    let mut tuple = pg_sys::HeapTupleData {
        t_self: place.0,
        ..Default::default()
    };
    let mut buffer = 0;
    // SAFETY: the header is read while its buffer is pinned.
    unsafe {
        pg_sys::heap_fetch(
            relation.0,
            &raw mut pg_sys::SnapshotAnyData,
            &raw mut tuple,
            &raw mut buffer,
            false,
        ) && {
            let moved =
                u32::from((*tuple.t_data).t_ctid.ip_posid) == pg_sys::MovedPartitionsOffsetNumber;
            pg_sys::ReleaseBuffer(buffer);
            moved
        }
    }
}
