//! What the backends of one database share. It is zero when the server starts.

use super::segment;
use once_cell::sync::OnceCell;
use pgrx::pg_sys;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU32};

/// Libraries of two releases can run side by side, so a later one must add to it under another name.
const SEGMENT: &str = "upprov.1";
/// There is also a slot for each backend, so one is always free. These make it rare that a database
/// loses its own between two connections, which to it is like a restart.
const EXTRA_SLOTS: usize = 1024;

#[repr(C, align(64))]
struct Slot {
    clock: AtomicI64,
    announced: AtomicI64,
    waiting: AtomicU32,
    database: AtomicU32,
}

/// What release 0.1 keeps for the whole cluster. Its backends may outlive the installation of this
/// library, and know nothing else. So once one of them has set this clock, all follow it too.
#[repr(C)]
struct Legacy {
    clock: AtomicI64,
    flushes: [LegacyFlushes; 709],
}

#[repr(C)]
struct LegacyFlushes {
    announced: AtomicI64,
    _waiting: AtomicU32,
}

pub struct Shared {
    slot: &'static Slot,
    legacy: Option<&'static Legacy>,
}

impl Shared {
    pub fn get() -> &'static Self {
        static SHARED: OnceCell<Shared> = OnceCell::new();
        SHARED.get_or_init(|| {
            let legacy = segment::spare(c"upprov", size_of::<Legacy>());
            Self {
                // SAFETY: the memory is aligned, outlives the backend, and holds only atomics.
                legacy: legacy.map(|start| unsafe { &*start.cast::<Legacy>() }),
                slot: claim(slots()),
            }
        })
    }

    fn legacy(&self) -> Option<&Legacy> {
        self.legacy.filter(|legacy| legacy.clock.load(SeqCst) != 0)
    }

    fn legacy_announced(&self) -> Option<&AtomicI64> {
        let flushes = &self.legacy()?.flushes;
        Some(&flushes[database() as usize % flushes.len()].announced)
    }

    /// The latest position given.
    pub fn latest(&self) -> i64 {
        let legacy = self.legacy().map_or(0, |legacy| legacy.clock.load(SeqCst));
        self.slot.clock.load(SeqCst).max(legacy)
    }

    /// Gives no position up to `position` from now on.
    pub fn skip_through(&self, position: i64) {
        self.slot.clock.fetch_max(position, SeqCst);
    }

    /// Gives the first position from `earliest` on that is later than all given before.
    pub fn take_position(&self, earliest: i64) -> i64 {
        let mut position = tick(&self.slot.clock, earliest);
        if let Some(legacy) = self.legacy() {
            position = tick(&legacy.clock, position);
            self.skip_through(position);
        }
        position
    }

    /// The latest position that a flush has set out to cover.
    pub fn announced(&self) -> i64 {
        let legacy = self.legacy_announced().map_or(0, |word| word.load(SeqCst));
        self.slot.announced.load(SeqCst).max(legacy)
    }

    pub fn announce(&self, through: i64) {
        self.slot.announced.fetch_max(through, SeqCst);
        if let Some(word) = self.legacy_announced() {
            word.fetch_max(through, SeqCst);
        }
    }

    /// About how many entries wait for the next flush.
    pub fn waiting(&self) -> &AtomicU32 {
        &self.slot.waiting
    }
}

fn tick(clock: &AtomicI64, earliest: i64) -> i64 {
    let after = |last: i64| earliest.max(last + 1);
    let (Ok(last) | Err(last)) = clock.fetch_update(SeqCst, SeqCst, |last| Some(after(last)));
    after(last)
}

fn database() -> u32 {
    // SAFETY: reads a global.
    unsafe { pg_sys::MyDatabaseId }.to_u32()
}

fn slots() -> &'static [Slot] {
    // Mapping a segment twice is an error, and claiming a slot in it may be tried again.
    static SLOTS: OnceCell<&'static [Slot]> = OnceCell::new();
    // SAFETY: there is room for one slot more, which pays for the alignment: every backend maps the
    // segment at a multiple of it. The memory outlives the backend, and holds only atomics.
    SLOTS.get_or_init(|| unsafe {
        let count = pg_sys::MaxBackends as usize + EXTRA_SLOTS;
        let start = segment::dynamic(SEGMENT, (count + 1) * size_of::<Slot>());
        let first = start.add(start.align_offset(align_of::<Slot>()));
        std::slice::from_raw_parts(first.cast(), count)
    })
}

/// This database's slot: else one that was never used, or one whose database has no backend.
fn claim(slots: &[Slot]) -> &Slot {
    let owner = |slot: &Slot| slot.database.load(Relaxed);
    // SAFETY: any OID can be counted.
    let is_idle = |slot: &&Slot| unsafe { pg_sys::CountDBBackends(owner(slot).into()) == 0 };
    segment::exclusively(|| {
        if let Some(own) = slots.iter().find(|slot| owner(slot) == database()) {
            return own;
        }
        let free = (slots.iter().find(|slot| owner(slot) == 0))
            .or_else(|| slots.iter().find(is_idle))
            .expect("more slots than backends");
        // Its count stays, or databases that keep losing their slots would never flush.
        free.clock.store(0, SeqCst);
        free.announced.store(0, SeqCst);
        free.database.store(database(), Relaxed);
        free
    })
}
