//! What a visit shows of each table, worked out when a query first meets it.

use crate::pg::backend::transaction::{self, CommandId};
use crate::pg::backend::{unguarded, user};
use crate::pg::overlay::read::layer::Layer;
use crate::pg::overlay::read::path;
use crate::pg::overlay::read::rows::Lookup;
use crate::pg::overlay::read::stack::{Contents, Found, Identify, Stack};
use crate::pg::storage::spi::Query;
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Error, Lock, Oid, Snapshot, State, catalog};
use pgrx::pg_sys;
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;
use std::rc::{Rc, Weak};

/// It holds nothing of the server's but memory, so it can outlast statements and subtransactions.
pub trait World {
    /// Whether it has a say in this table or partition, which is locked.
    fn covers(&self, relation: Oid) -> bool;
    /// Called as the role that entered, until it has succeeded once for that table.
    fn table(&self, root: Oid, snapshot: &Snapshot) -> Shown;
}

pub struct Shown {
    pub layer: Rc<Layer>,
    /// Given a partition.
    pub identify: Box<dyn Fn(Oid) -> Identify>,
}

thread_local! {
    /// Each with what stands for its users. An abort frees those too late to release a snapshot.
    static SNAPSHOTS: RefCell<Vec<(Weak<()>, Snapshot)>> = const { RefCell::new(Vec::new()) };
}

pub fn release_snapshots() {
    SNAPSHOTS.take();
}

pub struct Visit {
    world: Box<dyn World>,
    role: Oid,
    pin: Rc<()>,
    tables: RefCell<FxHashMap<Oid, Rc<Table>>>,
}

struct Table {
    shown: Shown,
    /// The partitions that it had when the visit began.
    members: FxHashSet<Oid>,
}

impl Visit {
    pub fn new(make: impl FnOnce(&Snapshot) -> Box<dyn World>) -> Self {
        let (snapshot, pin) = (Snapshot::lasting(), Rc::new(()));
        SNAPSHOTS.with_borrow_mut(|all| {
            all.retain(|(users, _)| users.strong_count() > 0);
            all.push((Rc::downgrade(&pin), snapshot.clone()));
        });
        Self {
            world: make(&snapshot),
            role: unguarded::GetUserId(),
            pin,
            tables: RefCell::default(),
        }
    }

    fn snapshot(&self) -> Snapshot {
        SNAPSHOTS.with_borrow(|all| {
            let own = all.iter().find(|it| it.0.as_ptr() == Rc::as_ptr(&self.pin));
            own.expect("a visit of this transaction").1.clone()
        })
    }

    pub fn covers(&self, relation: Oid) -> bool {
        !path::is_internal(relation) && self.world.covers(relation)
    }

    pub fn contents(&self, leaf: Oid) -> Option<Rc<dyn Contents>> {
        if !self.covers(leaf) {
            return None;
        }
        let root = catalog::partition_root(leaf);
        let known = self.tables.borrow().get(&root).cloned();
        let table = known.unwrap_or_else(|| self.meet(root));
        let Shown { layer, identify } = &table.shown;
        Some(Rc::new(Pinned {
            stack: Stack::new(leaf, std::slice::from_ref(layer), identify(leaf)),
            snapshot: self.snapshot().raw(),
            _pin: Rc::clone(&self.pin),
            is_newcomer: !table.members.contains(&leaf),
        }))
    }

    fn meet(&self, root: Oid) -> Rc<Table> {
        // The layer's rows have today's layout, so no rollback to a savepoint may let that change.
        transaction::as_top_level(|| catalog::family(root, Lock::AccessShare));
        let snapshot = self.snapshot();
        let table = Rc::new(Table {
            members: members(root, &snapshot),
            shown: user::switch(self.role, pg_sys::SECURITY_RESTRICTED_OPERATION, || {
                self.world.table(root, &snapshot)
            }),
        });
        self.tables.borrow_mut().insert(root, Rc::clone(&table));
        table
    }
}

/// The table and its partitions under `snapshot`. Some commands take rows away even from
/// older snapshots, and so must not have run since.
fn members(root: Oid, snapshot: &Snapshot) -> FxHashSet<Oid> {
    let sql = "WITH RECURSIVE family(relation) AS (
                   SELECT $1 UNION SELECT inhrelid FROM family, pg_inherits WHERE inhparent = relation)
               SELECT oid, relfilenode FROM pg_class WHERE oid = ANY (ARRAY(TABLE family))";
    let files = || {
        let query = Query::new(sql).oid(root);
        FxHashSet::from_iter(query.collect(|row| [1, 2].map(|column| row.get(column).as_oid())))
    };
    let (then, now) = (snapshot.run(files), Snapshot::latest_committed().run(files));
    if !then.is_subset(&now) {
        let table = catalog::short_name(root);
        Error::new(
            State::ERRCODE_T_R_SERIALIZATION_FAILURE,
            format!("could not serialize access because table \"{table}\" changed concurrently"),
        )
        .detail("It was truncated or rewritten, or lost a partition, after this world's snapshot.")
        .hint("The transaction might succeed if retried.")
        .raise();
    }
    then.into_iter().map(|[member, _]| member).collect()
}

/// Under a later snapshot, a row could show both as it is and as the layer has it.
struct Pinned {
    stack: Stack,
    snapshot: pg_sys::Snapshot,
    _pin: Rc<()>,
    /// Whether it is a partition whose rows were not the table's when the visit began.
    is_newcomer: bool,
}

impl Contents for Pinned {
    fn snapshot(&self) -> Option<pg_sys::Snapshot> {
        Some(self.snapshot)
    }

    fn shows(&self, real: &Tuple, command: CommandId) -> bool {
        !self.is_newcomer && self.stack.shows(real, command)
    }

    fn count(&self) -> usize {
        self.stack.count()
    }

    fn rows(&self, lookup: Option<&Lookup>, command: CommandId) -> Found {
        self.stack.rows(lookup, command)
    }
}
