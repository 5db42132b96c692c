//! The private relation that the executor is given to write to, in place of the real one.
//!
//! The real one's entry in the cache will not do: an invalidation puts its access method back.

use super::keys::{Clash, Key};
use super::table::{Origin, Table};
use super::triggers::Triggers;
use crate::pg::Oid;
use crate::pg::backend::transaction::CommandId;
use crate::pg::overlay::read::row::Address;
use crate::pg::overlay::{run, server};
use crate::pg::storage::tuple::Tuple;
use pgrx::pg_sys;
use rustc_hash::FxHashMap;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

thread_local! {
    static TARGETS: RefCell<FxHashMap<Oid, Rc<Target>>> = RefCell::default();
    /// The row that an update has just taken out of its partition.
    pub(super) static LEAVING: Cell<Option<Origin>> = const { Cell::new(None) };
}

pub struct Target {
    /// It has no storage and no indexes.
    pub relation: pg_sys::Relation,
    pub table: Rc<Table>,
    pub(super) triggers: Triggers,
    keys: OnceCell<Vec<Key>>,
    /// The row that an insertion under `ON CONFLICT` has just met.
    pub(super) conflict: Cell<Option<Address>>,
    /// For each command, the row that its next insertion brings from another partition.
    pub(super) arriving: RefCell<FxHashMap<CommandId, Origin>>,
}

pub fn forget() {
    TARGETS.take();
    LEAVING.set(None);
}

impl Target {
    pub(super) fn open(oid: Oid, method: *const pg_sys::TableAmRoutine) -> Rc<Self> {
        Self::find(oid).unwrap_or_else(|| {
            let table = Table::of(oid);
            let target = Rc::new(run::with(|run| run.lasting(|| Self::new(table, method))));
            TARGETS.with_borrow_mut(|all| all.insert(oid, Rc::clone(&target)));
            target
        })
    }

    fn find(oid: Oid) -> Option<Rc<Self>> {
        TARGETS.with_borrow(|all| all.get(&oid).cloned())
    }

    /// The target whose private relation this is.
    ///
    /// # Safety
    /// `relation` is valid.
    pub(super) unsafe fn behind(relation: pg_sys::Relation) -> Option<Rc<Self>> {
        // SAFETY: as for this function.
        Self::find(unsafe { (*relation).rd_id }).filter(|target| target.relation == relation)
    }

    fn new(table: Rc<Table>, method: *const pg_sys::TableAmRoutine) -> Self {
        // SAFETY: the table is open. What is shared with its entry is counted, and the rest copied.
        unsafe {
            let (real, triggers) = (table.real, Triggers::of(&table));
            let bound = server::RelationGetPartitionQual(real);
            pg_sys::IncrTupleDescRefCount((*real).rd_att);
            let class = pg_sys::FormData_pg_class {
                relhasindex: false,
                // That makes the executor test the bound before it routes a row.
                relispartition: (*(*real).rd_rel).relispartition || (*real).rd_tableam.is_null(),
                ..*(*real).rd_rel
            };
            let relation = server::allocate(pg_sys::RelationData {
                rd_id: table.oid,
                rd_refcnt: 1,
                rd_isvalid: true,
                rd_indexvalid: true,
                rd_backend: (*real).rd_backend,
                rd_lockInfo: (*real).rd_lockInfo,
                rd_rel: server::allocate(class),
                rd_att: (*real).rd_att,
                trigdesc: triggers.declared,
                rd_partcheck: bound,
                rd_partcheckvalid: true,
                rd_tableam: if (*real).rd_tableam.is_null() {
                    std::ptr::null()
                } else {
                    method
                },
                ..Default::default()
            });
            Self {
                relation,
                table,
                triggers,
                keys: OnceCell::new(),
                conflict: Cell::new(None),
                arriving: RefCell::default(),
            }
        }
    }

    /// The first clash of `row` on a key that `counts`. `old` is the version that it replaces.
    pub(super) fn clash(
        &self,
        row: &Tuple,
        old: Option<&Tuple>,
        counts: impl Fn(Oid) -> bool,
    ) -> Option<Clash<'_>> {
        let keys = self.keys.get_or_init(|| Key::all_of(&self.table));
        (keys.iter())
            .filter(|key| counts(key.oid()))
            .find_map(|key| key.clash(&self.table, row, old))
    }
}
