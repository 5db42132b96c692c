//! A table or partition as a run has changed it, with versions and command ids as in a heap.

use crate::pg::backend::transaction::{CommandId, Subtransaction};
use crate::pg::overlay::job::{Met, View};
use crate::pg::overlay::read::row::{Address, Row};
use crate::pg::overlay::read::rows::{Lookup, Rows};
use crate::pg::overlay::read::stack::{Contents, Found, Stack};
use crate::pg::overlay::run::{self, Undoable};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Lock, Oid, catalog};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, TupleTableSlot};
use rustc_hash::FxHashMap;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// A command after all others.
pub const LATEST: CommandId = CommandId::MAX;

thread_local! {
    static TABLES: RefCell<FxHashMap<Oid, Rc<Table>>> = RefCell::default();
    static LOG: Undoable<(Rc<Table>, Event)> = Undoable::default();
    static VERSIONS_MADE: Cell<u64> = const { Cell::new(0) };
}

/// What it costs to note that a version has ended.
const END_BYTES: usize = 64;

#[derive(Clone, Copy)]
pub enum Event {
    Began(u32),
    Ended(Address),
}

/// The first version of a row that the run knows.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Origin {
    Old(Oid, Address),
    New(u64),
}

pub struct Table {
    pub oid: Oid,
    pub root: Oid,
    /// Open until the run ends.
    pub real: pg_sys::Relation,
    pub is_tracked: bool,
    /// `None` unless it is tracked and holds rows.
    pub stack: Option<Stack>,
    snapshot: pg_sys::Snapshot,
    own: Rows,
    began: RefCell<FxHashMap<u32, (CommandId, Origin)>>,
    ended: RefCell<FxHashMap<Address, CommandId>>,
}

/// All that the run has done and not rolled back, in order.
pub fn take_log() -> Vec<(Rc<Table>, Event)> {
    LOG.with(Undoable::take)
}

pub fn roll_back(aborted: Subtransaction) {
    let undo = |(table, event): (Rc<Table>, Event)| {
        let bytes = match event {
            Event::Began(slot) => {
                table.began.borrow_mut().remove(&slot);
                table.own.remove(slot).bytes()
            }
            Event::Ended(address) => {
                table.ended.borrow_mut().remove(&address);
                END_BYTES
            }
        };
        run::with(|run| run.refund(bytes));
    };
    LOG.with(|log| log.roll_back(aborted, undo));
}

pub fn forget() {
    take_log();
    TABLES.take();
    VERSIONS_MADE.set(0);
}

impl Table {
    pub fn of(oid: Oid) -> Rc<Self> {
        TABLES
            .with_borrow(|all| all.get(&oid).cloned())
            .unwrap_or_else(|| {
                let table = Rc::new(run::with(|run| Self::open(run, oid)));
                TABLES.with_borrow_mut(|all| all.insert(oid, Rc::clone(&table)));
                table
            })
    }

    fn open(run: &run::Run, oid: Oid) -> Self {
        let root = run.root_of(oid);
        let view = run.view(root);
        run.admit(Met::Relation(root));
        // SAFETY: the entry stays valid while it is open and locked.
        let (real, holds_rows) = unsafe {
            let real = run.lasting(|| pg_sys::relation_open(oid, Lock::AccessShare as i32));
            let holds_rows = (*(*real).rd_rel).relkind as u8 != pg_sys::RELKIND_PARTITIONED_TABLE;
            if holds_rows && (*real).rd_tableam != pg_sys::GetHeapamTableAmRoutine() {
                let name = catalog::visible_name(oid);
                run::refuse(format!("uses table {name}, which is not a heap"));
            }
            (real, holds_rows)
        };
        let stack = match view {
            View::Tracked { layers, identify } if holds_rows => {
                Some(Stack::new(oid, layers, identify(oid)))
            }
            _ => None,
        };
        Self {
            oid,
            root,
            real,
            is_tracked: matches!(view, View::Tracked { .. }),
            stack,
            snapshot: run.snapshot,
            own: Rows::default(),
            began: RefCell::default(),
            ended: RefCell::default(),
        }
    }

    pub fn descriptor(&self) -> pg_sys::TupleDesc {
        // SAFETY: the relation is open.
        unsafe { (*self.real).rd_att }
    }

    /// The command of the run's that wrote this version.
    pub fn began(&self, address: Address) -> Option<CommandId> {
        match address {
            Address::Own(slot) => Some(self.began.borrow()[&slot].0),
            _ => None,
        }
    }

    pub fn ended(&self, address: Address) -> Option<CommandId> {
        self.ended.borrow().get(&address).copied()
    }

    pub fn origin(&self, address: Address) -> Origin {
        match address {
            Address::Own(slot) => self.began.borrow()[&slot].1,
            _ => Origin::Old(self.oid, address),
        }
    }

    pub fn is_visible(&self, address: Address, command: CommandId) -> bool {
        self.began(address).is_none_or(|began| began < command)
            && self.ended(address).is_none_or(|ended| ended >= command)
    }

    /// `None` for a real row.
    pub fn row(&self, address: Address) -> Option<Rc<Row>> {
        match address {
            Address::Real { .. } => None,
            Address::Layer { level, slot } => Some(self.stack.as_ref()?.row(level, slot)),
            Address::Own(slot) => Some(self.own.get(slot)),
        }
    }

    /// # Safety
    /// `slot` is a heap's, with this table's layout, and a scan of the run gave `address`.
    pub unsafe fn fetch(&self, address: Address, slot: *mut TupleTableSlot) {
        // SAFETY: as for this function. The run's snapshot keeps a real row from being removed.
        unsafe {
            if let Some(row) = self.row(address) {
                return row.store(address, slot);
            }
            let fetch = (*(*self.real).rd_tableam).tuple_fetch_row_version;
            let (fetch, mut tid) = (fetch.expect("a heap"), address.tid());
            let any = &raw mut pg_sys::SnapshotAnyData;
            let is_found = pg_guard_ffi_boundary(|| fetch(self.real, &raw mut tid, any, slot));
            assert!(is_found, "a row that is gone");
        }
    }

    /// Adds a version, and gives `slot` its address.
    ///
    /// # Safety
    /// `slot` holds a row with this table's layout.
    pub unsafe fn begin(
        self: &Rc<Self>,
        slot: *mut TupleTableSlot,
        command: CommandId,
        origin: Option<Origin>,
    ) {
        let number = VERSIONS_MADE.replace(VERSIONS_MADE.get() + 1);
        // SAFETY: as for this function.
        unsafe {
            let mut is_copy = false;
            let tuple = pg_sys::ExecFetchSlotHeapTuple(slot, true, &raw mut is_copy);
            let row = Row::copy(tuple, self.oid, number);
            if is_copy {
                pg_sys::heap_freetuple(tuple);
            }
            run::with(|run| run.spend(row.bytes()));
            let at = self.own.add(row);
            let origin = origin.unwrap_or(Origin::New(number));
            self.began.borrow_mut().insert(at, (command, origin));
            LOG.with(|log| log.push((Rc::clone(self), Event::Began(at))));
            (*slot).tts_tid = Address::Own(at).tid();
            (*slot).tts_tableOid = self.oid;
        }
    }

    pub fn end(self: &Rc<Self>, address: Address, command: CommandId) {
        run::with(|run| run.spend(END_BYTES));
        self.ended.borrow_mut().insert(address, command);
        LOG.with(|log| log.push((Rc::clone(self), Event::Ended(address))));
    }
}

impl Contents for Table {
    fn snapshot(&self) -> Option<pg_sys::Snapshot> {
        Some(self.snapshot)
    }

    fn shows(&self, real: &Tuple, command: CommandId) -> bool {
        self.is_visible(Address::of(real.place().0), command)
            && (self.stack.as_ref()).is_none_or(|stack| stack.shows(real, command))
    }

    fn count(&self) -> usize {
        self.own.count() + self.stack.as_ref().map_or(0, Stack::count)
    }

    fn rows(&self, lookup: Option<&Lookup>, command: CommandId) -> Found {
        let mut found = (self.stack.as_ref()).map_or(Found::new(), |it| it.rows(lookup, command));
        found.retain(|(address, _)| self.is_visible(*address, command));
        let in_layers = found.len();
        let own = (self.own.find(lookup).into_iter())
            .filter(|slot| self.is_visible(Address::Own(*slot), command));
        found.extend(own.map(|slot| (Address::Own(slot), self.own.get(slot))));
        found[in_layers..].sort_unstable_by_key(|(_, row)| row.number);
        found
    }
}
