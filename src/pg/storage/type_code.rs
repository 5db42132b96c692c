//! Whose rights the code of a type gets: its cast to JSON, and the checks of its domains.

use super::spi;
use crate::pg::catalog;
use crate::pg::{Lock, Oid, Relation};
use pgrx::pg_sys;
use rustc_hash::FxHashSet;

/// The role to run it as, for a column of a table of `table_owner`. Whoever owns the type, or one
/// within it, chooses that code and must gain nothing by it. `None` if no such role is among them.
pub fn role_for(type_oid: Oid, table_owner: Oid) -> Option<Oid> {
    let owners = owners_within(type_oid);
    // SAFETY: a catalog look-up.
    let has_rights = |owner: Oid, role: Oid| unsafe { pg_sys::has_privs_of_role(owner, role) };
    let role = (std::iter::once(table_owner).chain(owners.iter().copied()))
        .find(|role| owners.iter().all(|owner| has_rights(*owner, *role)))?;
    if !owners.is_empty() {
        spi::refuse_stand_ins(role);
    }
    Some(role)
}

/// Of the types that are not built in.
fn owners_within(type_oid: Oid) -> Vec<Oid> {
    let (mut pending, mut seen, mut owners) = (vec![type_oid], FxHashSet::default(), Vec::new());
    while let Some(own) = pending.pop() {
        if catalog::is_built_in(own) || !seen.insert(own) {
            continue;
        }
        // SAFETY: catalog look-ups, which give an invalid OID for a type of another kind. The row
        // is read before it is released.
        unsafe {
            let row = pg_sys::typeidType(own);
            let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(row);
            owners.push(form.typowner);
            pending.extend([form.typbasetype, form.typelem]);
            pg_sys::ReleaseSysCache(row);
            pending.push(pg_sys::get_range_subtype(own));
            pending.push(pg_sys::get_multirange_range(own));
        }
        if let Some(relation) = catalog::relation_of_type(own) {
            let fields = Relation::open(relation, Lock::AccessShare).attributes();
            pending.extend(fields.iter().map(|field| field.type_oid));
        }
    }
    owners
}
