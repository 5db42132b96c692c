//! What a change that is filed under a slot holds in place of `prov` values and a version.

use crate::history::bytes::{Input, corrupt, put_number};
use crate::history::filing::{self, SLOT_BITS, SLOT_MASK};
use crate::history::record::StoredChange;
use upprov_algebra::Anchor;

/// Where a version of a row lies. That tells equal rows apart, until the table is written anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Site {
    /// Stands for the file. It is 0 where the place is not known.
    pub storage: u32,
    pub place: u64,
}

impl Site {
    /// For a version that an undo writes.
    pub fn unknown(row: u64) -> Self {
        Self {
            storage: 0,
            place: row,
        }
    }
}

/// Goes with one version.
#[derive(Clone, Copy)]
pub struct Mark {
    pub site: Site,
    /// Of its key, so that numbers stay as they are when the table gets another.
    pub check: u64,
    /// Only from an undo, which knows.
    pub anchor: Option<Anchor>,
}

impl Mark {
    /// The new version of an update leaves out what the old one has.
    pub fn put(&self, out: &mut Vec<u8>, old: Option<&Self>) {
        put_number(out, self.site.place);
        if old.is_none_or(|old| old.site.storage != self.site.storage) {
            out.extend(self.site.storage.to_le_bytes());
            put_number(out, self.check);
            if let Some(Anchor { row, version }) = self.anchor {
                put_number(out, row);
                put_number(out, version);
            }
        }
    }

    pub fn read(bytes: &[u8], old: Option<&Self>) -> Self {
        let mut input = Input(bytes);
        let place = input.number();
        let (storage, check) = match old.filter(|_| input.0.is_empty()) {
            Some(old) => (old.site.storage, old.check),
            None => (u32::from_le_bytes(input.array()), input.number()),
        };
        Self {
            site: Site { storage, place },
            check,
            anchor: (!input.0.is_empty()).then(|| Anchor {
                row: input.number(),
                version: input.number(),
            }),
        }
    }
}

/// Goes with a change. Of a slot it has only the last bits.
#[derive(Clone, Copy)]
pub enum Link {
    /// An insertion's turn among those of its transaction, and otherwise 0.
    Turn(u64),
    /// The row comes from another slot or goes there, where the other half has the same turn.
    Move { turn: u64, slot: u64 },
    /// In a row's home: the row with this tail also begins in another slot.
    Return { tail: u64, slot: u64 },
}

impl Link {
    pub fn to_number(self) -> u64 {
        let pair = |first: u64, slot: u64| first << SLOT_BITS | slot & SLOT_MASK;
        match self {
            Self::Turn(turn) => turn << 2,
            Self::Move { turn, slot } => pair(turn, slot) << 2 | 1,
            Self::Return { tail, slot } => pair(tail, slot) << 2 | 2,
        }
    }

    pub fn from_number(number: u64) -> Self {
        let (first, slot) = (number >> 2 >> SLOT_BITS, number >> 2 & SLOT_MASK);
        match number & 3 {
            0 => Self::Turn(number >> 2),
            1 => Self::Move { turn: first, slot },
            2 => Self::Return { tail: first, slot },
            _ => corrupt(),
        }
    }

    pub fn turn(self) -> u64 {
        match self {
            Self::Turn(turn) | Self::Move { turn, .. } => turn,
            Self::Return { .. } => 0,
        }
    }
}

/// Orders the insertions of a transaction where row numbers do not. It is 0 for any other change.
pub fn turn_of(stored: &StoredChange) -> u64 {
    match filing::is_slot(stored.row) && stored.old.is_none() {
        true => Link::from_number(stored.version).turn(),
        false => 0,
    }
}
