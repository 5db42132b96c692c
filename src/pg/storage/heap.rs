//! Direct access to upprov's own tables: no planner, no privileges, no triggers.
//!
//! Their own indexes are *plain*, and are kept here at less cost than the executor's. Once an
//! administrator adds one of another kind, the executor keeps them all.

use super::index;
use super::tuple::{Place, Slot, Tuple};
use crate::pg::backend::memory::OwnMemory;
use crate::pg::backend::transaction::CommandId;
use crate::pg::backend::{compat, error};
use crate::pg::{Error, Lock, Memory, Oid, Relation, Snapshot, State, Value, catalog, scratch};
use pgrx::pg_sys::{self, ScanDirection};
use std::cell::{OnceCell, RefCell};
use std::ffi::CStr;
use std::ptr::null_mut;
use std::rc::Rc;

pub struct Heap {
    pub relation: Relation,
    indexes: Vec<Index>,
    lock: Lock,
}

/// Most rows need only some of the indexes, and opening one costs a lock.
struct Index {
    oid: Oid,
    kind: index::Kind,
    open: OnceCell<Relation>,
}

/// What was learnt of one table when it was last opened.
struct Known {
    name: &'static CStr,
    oid: Oid,
    indexes: Vec<(Oid, index::Kind)>,
}

thread_local! {
    static KNOWN: RefCell<Vec<Known>> = RefCell::default();
}

/// Drops what is known of a relation whose definition may have changed, or of all.
pub fn invalidate(relation: Option<Oid>) {
    KNOWN.with_borrow_mut(|known| {
        known.retain(|table| relation.is_some_and(|relation| relation != table.oid))
    });
}

/// A condition on the next column of an index.
#[derive(Clone, Copy)]
pub enum Bound<'a> {
    Equal(i64),
    AtLeast(i64),
    AtMost(i64),
    EqualText(&'a str),
}

impl Heap {
    pub fn open(name: &'static CStr, lock: Lock) -> Rc<Self> {
        let recall = || {
            KNOWN.with_borrow(|known| {
                known
                    .iter()
                    .find(|table| table.name == name)
                    .map(|table| table.oid)
            })
        };
        // Taking the lock delivers any news of the table, so what is still known afterwards holds.
        let relation = recall()
            .and_then(|oid| Relation::try_open(oid, lock))
            .filter(|_| recall().is_some())
            .unwrap_or_else(|| Self::learn(name, lock));
        let closed = |(oid, kind): &(Oid, index::Kind)| Index {
            oid: *oid,
            kind: *kind,
            open: OnceCell::new(),
        };
        let known = KNOWN.with_borrow(|known| {
            Some(
                known
                    .iter()
                    .find(|table| table.name == name)?
                    .indexes
                    .iter()
                    .map(closed)
                    .collect(),
            )
        });
        Rc::new(Self {
            relation,
            indexes: known.expect("known since the lock was taken"),
            lock: lock.min(Lock::RowExclusive),
        })
    }

    #[cold]
    fn learn(name: &'static CStr, lock: Lock) -> Relation {
        let Some(oid) = catalog::internal_relation(name) else {
            let message = format!("table upprov.{} does not exist", name.to_string_lossy());
            Error::new(State::ERRCODE_UNDEFINED_TABLE, message)
                .hint("The schema upprov and its tables must keep their names.")
                .raise()
        };
        let relation = Relation::open(oid, lock);
        loop {
            let listed = relation.indexes();
            let kind = |oid: &Oid| (*oid, index::kind(&Relation::open(*oid, Lock::AccessShare)));
            let indexes = listed.iter().map(kind).collect();
            if listed == relation.indexes() {
                KNOWN.with_borrow_mut(|known| {
                    known.retain(|table| table.name != name);
                    known.push(Known { name, oid, indexes });
                });
                return relation;
            }
        }
    }

    fn opened<'a>(&self, index: &'a Index) -> &'a Relation {
        // SAFETY: it is an index of an open and locked table.
        index
            .open
            .get_or_init(|| Relation(unsafe { pg_sys::index_open(index.oid, self.lock as i32) }))
    }

    /// Adds a row, which a snapshot sees if it sees `command`. Some snapshot must be held.
    pub fn insert<const N: usize>(&self, values: &[Value; N], command: CommandId) {
        let (mut datums, mut nulls) = (
            values.map(|value| value.datum),
            values.map(|value| value.null),
        );
        let table = self.relation.0;
        // SAFETY: there is a value for each column, and a plain index needs no executor state.
        unsafe {
            assert_eq!(
                values.len(),
                (*self.relation.descriptor()).natts as usize,
                "a changed internal table"
            );
            let tuple = pg_sys::heap_form_tuple(
                self.relation.descriptor(),
                datums.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            pg_sys::heap_insert(table, tuple, command, 0, null_mut());
            if self
                .indexes
                .iter()
                .any(|index| index.kind == index::Kind::Other)
            {
                index::insert_into_all(&self.relation, tuple);
                return pg_sys::heap_freetuple(tuple);
            }
            let needed = self.indexes.iter().filter(|index| match index.kind {
                index::Kind::Plain {
                    first,
                    skips_null: true,
                } => !values[first as usize - 1].null,
                _ => true,
            });
            for index in needed
                .map(|index| self.opened(index))
                .filter(|index| (*(*index.0).rd_index).indisready)
            {
                let columns = index.key_columns();
                let keys = [columns[0], columns[columns.len() - 1]]
                    .map(|column| values[column as usize - 1]);
                let (mut datums, mut nulls) = (keys.map(|key| key.datum), keys.map(|key| key.null));
                let unchecked = pg_sys::IndexUniqueCheck::UNIQUE_CHECK_NO;
                pg_sys::index_insert(
                    index.0,
                    datums.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                    &raw mut (*tuple).t_self,
                    table,
                    unchecked,
                    false,
                    null_mut(),
                );
            }
            pg_sys::heap_freetuple(tuple);
        }
    }

    /// The caller's locks must keep others from changing the row.
    pub fn delete(&self, mut place: Place) {
        // SAFETY: the server checks that a live row is there.
        scratch(|_| unsafe { pg_sys::simple_heap_delete(self.relation.0, &raw mut place.0) })
    }

    /// A cursor on the index whose keys are `columns`.
    pub fn cursor(self: &Rc<Self>, columns: &[i16], snapshot: &Snapshot) -> Cursor {
        // SAFETY: each is an open index.
        let valid = |index: &&Relation| unsafe { (*(*index.0).rd_index).indisvalid };
        let Some(index) = self
            .indexes
            .iter()
            .filter(|index| matches!(index.kind, index::Kind::Plain { first, .. } if first == columns[0]))
            .map(|index| self.opened(index))
            .filter(valid)
            .find(|index| index.key_columns() == columns)
        else {
            let message = format!(
                "an index of table upprov.{} is missing or invalid",
                self.relation.name()
            );
            Error::new(State::ERRCODE_INDEX_CORRUPTED, message)
                .hint("Use REINDEX.")
                .raise()
        };
        let memory = OwnMemory::new(c"upprov cursor");
        // SAFETY: the cursor keeps the table, the index and the snapshot alive.
        let scan = memory.get().within(|| unsafe {
            compat::begin_index_scan(
                self.relation.0,
                index.0,
                snapshot.raw(),
                columns.len() as i32,
            )
        });
        Cursor {
            scan,
            slot: memory.get().within(|| Slot::for_table(&self.relation)),
            memory,
            _heap: Rc::clone(self),
            _snapshot: snapshot.clone(),
        }
    }
}

/// An index scan that is used for many look-ups.
pub struct Cursor {
    scan: pg_sys::IndexScanDesc,
    slot: Slot,
    /// A scan allocates as it goes, and frees at its end, so look-ups run where it was begun.
    memory: OwnMemory,
    _heap: Rc<Heap>,
    _snapshot: Snapshot,
}

impl Cursor {
    /// Shows `visit` each row within `bounds`, in index order. Integer keys are `bigint`.
    pub fn each<const N: usize>(&mut self, bounds: [Bound; N], mut visit: impl FnMut(&Tuple)) {
        self.forwards_while(bounds, |row| {
            visit(row);
            true
        });
    }

    /// The same, while `visit` asks for more.
    pub fn forwards_while<const N: usize>(
        &mut self,
        bounds: [Bound; N],
        visit: impl FnMut(&Tuple) -> bool,
    ) {
        self.walk(bounds, ScanDirection::ForwardScanDirection, visit);
    }

    pub fn backwards_while<const N: usize>(
        &mut self,
        bounds: [Bound; N],
        visit: impl FnMut(&Tuple) -> bool,
    ) {
        self.walk(bounds, ScanDirection::BackwardScanDirection, visit);
    }

    /// What `read` makes of the first row within `bounds`.
    pub fn first<const N: usize, T>(
        &mut self,
        bounds: [Bound; N],
        read: impl Fn(&Tuple) -> T,
    ) -> Option<T> {
        self.one(bounds, ScanDirection::ForwardScanDirection, read)
    }

    pub fn last<const N: usize, T>(
        &mut self,
        bounds: [Bound; N],
        read: impl Fn(&Tuple) -> T,
    ) -> Option<T> {
        self.one(bounds, ScanDirection::BackwardScanDirection, read)
    }

    fn one<const N: usize, T>(
        &mut self,
        bounds: [Bound; N],
        direction: ScanDirection::Type,
        read: impl Fn(&Tuple) -> T,
    ) -> Option<T> {
        let mut found = None;
        self.walk(bounds, direction, |row| {
            found = Some(read(row));
            false
        });
        found
    }

    fn walk<const N: usize>(
        &mut self,
        bounds: [Bound; N],
        direction: ScanDirection::Type,
        mut visit: impl FnMut(&Tuple) -> bool,
    ) {
        let mut keys = [pg_sys::ScanKeyData::default(); N];
        // SAFETY: there is a key for each column, as checked, and the server copies them.
        unsafe {
            assert_eq!(N, (*self.scan).numberOfKeys as usize);
            for (at, (key, bound)) in keys.iter_mut().zip(bounds).enumerate() {
                let (strategy, function, datum) = match bound {
                    Bound::Equal(number) => (
                        pg_sys::BTEqualStrategyNumber,
                        pg_sys::F_INT8EQ,
                        number.into(),
                    ),
                    Bound::AtLeast(number) => (
                        pg_sys::BTGreaterEqualStrategyNumber,
                        pg_sys::F_INT8GE,
                        number.into(),
                    ),
                    Bound::AtMost(number) => (
                        pg_sys::BTLessEqualStrategyNumber,
                        pg_sys::F_INT8LE,
                        number.into(),
                    ),
                    Bound::EqualText(text) => (
                        pg_sys::BTEqualStrategyNumber,
                        pg_sys::F_TEXTEQ,
                        Value::text(Memory::current(), text).datum,
                    ),
                };
                pg_sys::ScanKeyInit(
                    key,
                    at as i16 + 1,
                    strategy as u16,
                    Oid::from(function),
                    datum,
                );
            }
            let (scan, memory, slot) = (self.scan, self.memory.get(), self.slot.0.0);
            memory
                .within(|| pg_sys::index_rescan(scan, keys.as_mut_ptr(), N as i32, null_mut(), 0));
            while memory.within(|| pg_sys::index_getnext_slot(scan, direction, slot)) {
                error::check_interrupts();
                if !visit(&self.slot.0) {
                    break;
                }
            }
        }
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: begun once, by this value.
            unsafe { pg_sys::index_endscan(self.scan) }
        }
    }
}
