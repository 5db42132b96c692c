//! What a relation is to history, as something to read or write.

use crate::journal::Layout;
use crate::journal::flow::{Source, Untracked};
use crate::pg::plan::Scanned;
use crate::pg::{Lock, Oid, Relation, catalog};
use pgrx::pg_sys;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

#[derive(Clone)]
pub enum Role {
    Tracked(Rc<Layout>),
    /// With whether a foreign key's action starts from it.
    Untracked(Rc<Untracked>, bool),
    Temporary,
    Materialized,
    /// A catalog, a view, a sequence, or a table of history.
    None,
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
        if let Some(layout) = Layout::of(relation) {
            return Self::Tracked(layout);
        }
        KNOWN
            .with_borrow(|known| known.get(&relation).cloned())
            .unwrap_or_else(|| {
                let role = Self::without_history(&Relation::open(relation, Lock::AlreadyHeld));
                KNOWN.with_borrow_mut(|known| known.insert(relation, role.clone()));
                role
            })
    }

    fn without_history(relation: &Relation) -> Self {
        match relation.kind() {
            pg_sys::RELKIND_VIEW | pg_sys::RELKIND_SEQUENCE => Self::None,
            pg_sys::RELKIND_MATVIEW => Self::Materialized,
            _ if relation.persistence() == pg_sys::RELPERSISTENCE_TEMP => Self::Temporary,
            _ if relation.is_internal() => Self::None,
            _ => Self::Untracked(
                Rc::new(Untracked::of(catalog::partition_root(relation.oid()))),
                relation.triggers().iter().any(|trigger| trigger.cascades()),
            ),
        }
    }
}

/// Which rows a partition holds depends on columns that a query on it need not name.
pub fn scan_of(layout: &Layout, scanned: &Scanned) -> Source {
    let is_whole_table = scanned.is_member || layout.relation == layout.table.relation;
    let numbers = scanned.columns.as_ref().filter(|_| is_whole_table);
    columns_of(layout, numbers.map(Vec::as_slice))
}

/// `prov`, a system column and a virtual one stand for all.
pub fn columns_of(layout: &Layout, numbers: Option<&[i16]>) -> Source {
    let column = |number: &i16| {
        let (column, field) = layout.column_at(*number)?;
        (!field.attribute.is_virtual).then_some(column)
    };
    Source::Table {
        id: layout.table.id,
        columns: numbers.and_then(|numbers| numbers.iter().map(column).collect()),
    }
}
