//! What a table's unique indexes, exclusion constraints and foreign keys demand of a write.
//!
//! They are read from the server's caches, so this takes no lock and runs no query.

use super::relation::Trigger;
use crate::pg::backend::quoting::c_string;
use crate::pg::backend::value::VARLENA;
use crate::pg::{Oid, Relation, Value, catalog, scratch};
use pgrx::pg_sys::{self, SysCacheIdentifier};

const PG_CONSTRAINT: Oid = Oid::from_u32(2606);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Demand {
    /// No other row has the same key, or one that an exclusion constraint rules out.
    NoClash = 0,
    /// A row that is written has its parent.
    Parent = 1,
    /// A row that is deleted leaves no child behind.
    NoChildOnDelete = 2,
    /// Nor does one whose key is changed.
    NoChildOnUpdate = 3,
}

pub struct Key {
    /// The index or the foreign key. One that a partition inherits goes by that of its ancestor.
    pub oid: Oid,
    pub name: String,
    pub demand: Demand,
    pub is_deferrable: bool,
    /// False while it is being built or its trigger is disabled, and for an action that writes.
    pub is_enforced: bool,
    /// An expression is 0.
    pub columns: Vec<i16>,
    /// Those that its expressions and its predicate read. The whole row is 0.
    pub reads: Vec<i16>,
    pub nulls_collide: bool,
}

/// The caller has locked `relation`.
pub fn of(relation: &Relation) -> Vec<Key> {
    scratch(|_| {
        let indexes = relation.indexes().into_iter().filter_map(of_index);
        (indexes.chain(relation.triggers().iter().filter_map(of_trigger))).collect()
    })
}

/// A row of a catalog, which stays in its cache while this lives.
struct Cached {
    cache: i32,
    row: pg_sys::HeapTuple,
}

impl Cached {
    fn find(cache: SysCacheIdentifier::Type, oid: Oid) -> Option<Self> {
        let cache = cache as i32;
        // SAFETY: both caches that are asked here have one key, an OID.
        let row = unsafe { pg_sys::SearchSysCache1(cache, oid.into()) };
        (!row.is_null()).then(|| Self { cache, row })
    }

    /// `length` is that of the column's type. Columns go by name, since versions number them differently.
    fn get(&self, catalog: Oid, column: &str, length: i16) -> Value<'_> {
        let number = catalog::column_number(catalog, column).expect("every version has it");
        let mut is_null = false;
        // SAFETY: the row is one of `catalog`, and outlives the value.
        unsafe {
            let datum = pg_sys::SysCacheGetAttr(self.cache, self.row, number, &raw mut is_null);
            Value::new(datum, is_null, length)
        }
    }
}

impl Drop for Cached {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: found once, by this value.
            unsafe { pg_sys::ReleaseSysCache(self.row) }
        }
    }
}

fn of_index(index: Oid) -> Option<Key> {
    let row = Cached::find(SysCacheIdentifier::INDEXRELID, index)?;
    // SAFETY: the row is one of `pg_index`, which has a number for each key.
    let (form, columns) = unsafe {
        let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_index>(row.row);
        (form, form.indkey.values.as_slice(form.indnkeyatts as usize))
    };
    if !form.indisunique && !form.indisexclusion {
        return None;
    }
    let trees = ["indexprs", "indpred"].map(|name| row.get(pg_sys::IndexRelationId, name, VARLENA));
    let oid = catalog::partition_root(index);
    Some(Key {
        oid,
        name: catalog::short_name(oid),
        demand: Demand::NoClash,
        is_deferrable: !form.indimmediate,
        is_enforced: form.indisready,
        columns: columns.to_vec(),
        reads: (trees.into_iter().filter_map(Value::present))
            .flat_map(|tree| columns_read(&tree.as_text()))
            .collect(),
        nulls_collide: form.indnullsnotdistinct,
    })
}

fn columns_read(tree: &str) -> Vec<i16> {
    let (mut set, mut member, mut columns) = (std::ptr::null_mut(), -1, Vec::new());
    // SAFETY: the text is a tree that the server stored, in which the table is the first relation.
    unsafe {
        pg_sys::pull_varattnos(pg_sys::stringToNode(c_string(tree)).cast(), 1, &raw mut set);
        loop {
            member = pg_sys::bms_next_member(set, member);
            if member < 0 {
                return columns;
            }
            columns.push((member + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16);
        }
    }
}

fn of_trigger(trigger: &Trigger) -> Option<Key> {
    let function = trigger.is_internal.then(|| trigger.function.name())?;
    let (demand, list) = match function.strip_prefix("RI_FKey_")?.rsplit_once('_')? {
        ("check", "ins") => (Demand::Parent, "conkey"),
        ("check", _) => return None,
        (_, "del") => (Demand::NoChildOnDelete, "confkey"),
        _ => (Demand::NoChildOnUpdate, "confkey"),
    };
    let find = |oid| Cached::find(SysCacheIdentifier::CONSTROID, oid);
    let (mut oid, mut row) = (trigger.constraint, find(trigger.constraint)?);
    let columns = (row.get(PG_CONSTRAINT, list, VARLENA)).elements(|it| it.as_integer() as i16);
    loop {
        let parent = row.get(PG_CONSTRAINT, "conparentid", 4).as_oid();
        if parent == Oid::INVALID {
            break;
        }
        (oid, row) = (parent, find(parent)?);
    }
    Some(Key {
        oid,
        name: catalog::constraint_name(oid),
        demand,
        is_deferrable: trigger.is_deferrable,
        is_enforced: !trigger.is_disabled && !trigger.cascades(),
        columns,
        reads: Vec::new(),
        nulls_collide: false,
    })
}
