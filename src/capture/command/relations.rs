//! What a relation is to history, as something to read or write.

use crate::history::flow::{Source, Untracked};
use crate::pg::hooks::plan::Scanned;
use crate::pg::{Lock, Oid, Relation, catalog};
use crate::table::TrackedTable;
use pgrx::pg_sys;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

#[derive(Clone)]
pub enum Role {
    Tracked(Rc<TrackedTable>),
    /// With whether a foreign key's action starts from it.
    Untracked(Rc<Untracked>, bool),
    /// A temporary table or a materialized view, which may hold a value from anywhere.
    Unknown,
    /// A catalog, a view, a sequence, or a table of history.
    None,
    /// Where pg_repack keeps rows while it rebuilds a table.
    Tools,
}

thread_local! {
    static KNOWN: RefCell<FxHashMap<Oid, Role>> = RefCell::default();
}

pub fn forget(relation: Option<Oid>) {
    KNOWN.with_borrow_mut(|known| match relation {
        Some(relation) => _ = known.remove(&relation),
        None => known.clear(),
    });
}

impl Role {
    /// Of a relation that the caller has locked.
    pub fn of(relation: Oid) -> Self {
        if catalog::is_built_in(relation) {
            return Self::None;
        }
        if let Some(tracked) = TrackedTable::of(relation) {
            return Self::Tracked(tracked);
        }
        KNOWN
            .with_borrow(|known| known.get(&relation).cloned())
            .unwrap_or_else(|| {
                let role = Self::without_history(&Relation::open(relation, Lock::AlreadyHeld));
                KNOWN.with_borrow_mut(|known| known.insert(relation, role.clone()));
                role
            })
    }

    /// Whether a row that is written depends only on the columns that the statement names.
    pub fn is_written_as_stated(&self) -> bool {
        matches!(self, Self::Tracked(tracked) if !tracked.has_users_triggers
            && !tracked.live_fields().any(|(_, field)| field.attribute.is_stored_generated))
    }

    fn without_history(relation: &Relation) -> Self {
        match relation.kind() {
            pg_sys::RELKIND_VIEW | pg_sys::RELKIND_SEQUENCE => Self::None,
            pg_sys::RELKIND_MATVIEW => Self::Unknown,
            _ if relation.persistence() == pg_sys::RELPERSISTENCE_TEMP => Self::Unknown,
            _ if relation.is_internal() => Self::None,
            _ if relation.is_repacks() => Self::Tools,
            _ => Self::Untracked(
                Rc::new(Untracked::of_family(relation.oid())),
                relation.triggers().iter().any(|trigger| trigger.cascades()),
            ),
        }
    }
}

/// Which rows a partition holds depends on columns that a query on it need not name.
pub fn scan_of(tracked: &TrackedTable, scanned: &Scanned) -> Source {
    let placing = match &tracked.placing_columns {
        _ if scanned.is_member => &[][..],
        Some(placing) => placing,
        None => return columns_of(tracked, None),
    };
    let mut source = columns_of(tracked, scanned.columns.as_deref());
    if let Source::Table {
        columns: Some(read),
        ..
    } = &mut source
    {
        read.extend(placing);
    }
    source
}

/// `prov`, a system column and a generated one that history lacks stand for all.
pub fn columns_of(tracked: &TrackedTable, numbers: Option<&[i16]>) -> Source {
    let column = |number: &i16| {
        let (column, field) = tracked.column_at(*number)?;
        (!field.attribute.is_virtual && !field.is_derived_unseen()).then_some(column)
    };
    Source::Table {
        id: tracked.table.id,
        columns: numbers.and_then(|numbers| numbers.iter().map(column).collect()),
    }
}
