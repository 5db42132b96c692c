//! A row in memory, and the made-up TID by which the executor knows it.

use crate::pg::Oid;
use crate::pg::overlay::server;
use pgrx::pg_sys::{self, HeapTuple, ItemPointerData, TupleDesc, TupleTableSlot};
use std::rc::Rc;

/// Where a row version is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Address {
    Real {
        block: u32,
        offset: u16,
    },
    Layer {
        level: u16,
        slot: u32,
    },
    /// Among those that the run wrote.
    Own(u32),
}

/// No page has this many rows, so offsets from here on are free for rows in memory.
const OWN: u16 = 0x4000;

impl Address {
    pub fn of(tid: ItemPointerData) -> Self {
        let block = u32::from(tid.ip_blkid.bi_hi) << 16 | u32::from(tid.ip_blkid.bi_lo);
        match tid.ip_posid {
            offset @ ..OWN => Self::Real { block, offset },
            OWN => Self::Own(block),
            offset => Self::Layer {
                level: offset - OWN - 1,
                slot: block,
            },
        }
    }

    pub fn tid(self) -> ItemPointerData {
        let (block, ip_posid) = match self {
            Self::Real { block, offset } => (block, offset),
            Self::Own(slot) => (slot, OWN),
            Self::Layer { level, slot } => (slot, OWN + 1 + level),
        };
        let ip_blkid = pg_sys::BlockIdData {
            bi_hi: (block >> 16) as u16,
            bi_lo: block as u16,
        };
        ItemPointerData { ip_blkid, ip_posid }
    }
}

/// A heap tuple that belongs to no memory context, and so lasts as long as anything refers to it.
pub struct Row {
    header: pg_sys::HeapTupleData,
    /// What the header points to.
    words: Vec<u64>,
    /// Orders it among its like.
    pub number: u64,
}

impl Row {
    /// # Safety
    /// `tuple` is valid.
    pub unsafe fn copy(tuple: HeapTuple, leaf: Oid, number: u64) -> Rc<Self> {
        // SAFETY: the words have room for the tuple, and its alignment.
        unsafe {
            let length = (*tuple).t_len as usize;
            let mut words = vec![0u64; length.div_ceil(8)];
            let data = words.as_mut_ptr().cast::<pg_sys::HeapTupleHeaderData>();
            (data.cast::<u8>()).copy_from_nonoverlapping((*tuple).t_data.cast(), length);
            // A tuple that was only formed has a datum's fields where a stored one has these.
            (*data).t_choice.t_heap = pg_sys::HeapTupleFields {
                t_xmin: pg_sys::FrozenTransactionId,
                ..Default::default()
            };
            (*data).t_infomask &= !pg_sys::HEAP_XACT_MASK as u16;
            (*data).t_infomask |= pg_sys::HEAP_XMAX_INVALID as u16;
            let header = pg_sys::HeapTupleData {
                t_data: data,
                t_tableOid: leaf,
                ..*tuple
            };
            Rc::new(Self {
                header,
                words,
                number,
            })
        }
    }

    /// A copy that refers to no TOAST table. It leaves garbage in the current context.
    ///
    /// # Safety
    /// `tuple` is valid, and has the layout of `descriptor`.
    pub unsafe fn flattened(
        tuple: HeapTuple,
        descriptor: TupleDesc,
        leaf: Oid,
        number: u64,
    ) -> Rc<Self> {
        // SAFETY: as for this function.
        unsafe {
            let whole = match is_toasted(tuple) {
                false => tuple,
                true => server::toast_flatten_tuple(tuple, descriptor),
            };
            Self::copy(whole, leaf, number)
        }
    }

    /// For the server to read, not to change.
    pub fn tuple(&self) -> HeapTuple {
        (&raw const self.header).cast_mut()
    }

    pub fn is_toasted(&self) -> bool {
        // SAFETY: the header points to the words.
        unsafe { is_toasted(self.tuple()) }
    }

    pub fn leaf(&self) -> Oid {
        self.header.t_tableOid
    }

    /// With an allowance for the entries that point to it.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.words) + 64
    }

    /// # Safety
    /// `slot` has the row's layout, and is of the kind that heap tables use, which takes a copy.
    pub unsafe fn store(&self, address: Address, slot: *mut TupleTableSlot) {
        let mut header = self.header;
        header.t_self = address.tid();
        // SAFETY: as for this function.
        unsafe {
            pg_sys::ExecForceStoreHeapTuple(&raw mut header, slot, false);
            (*slot).tts_tid = header.t_self;
            (*slot).tts_tableOid = header.t_tableOid;
        }
    }
}

/// # Safety
/// `tuple` is valid.
unsafe fn is_toasted(tuple: HeapTuple) -> bool {
    // SAFETY: as for this function.
    u32::from(unsafe { (*(*tuple).t_data).t_infomask }) & pg_sys::HEAP_HASEXTERNAL != 0
}
