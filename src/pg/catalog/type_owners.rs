//! Who chooses the code that a type can run, and whose rights that code may therefore have.

use crate::pg::backend::compat;
use crate::pg::{Oid, catalog, scratch};
use pgrx::pg_sys;
use rustc_hash::FxHashSet;

/// The owners of the `wanted` ones among a type and those within it, unless they are built in.
pub fn within(type_oid: Oid, wanted: fn(Oid) -> bool) -> Vec<Oid> {
    let (mut pending, mut seen, mut owners) = (vec![type_oid], FxHashSet::default(), Vec::new());
    while let Some(own) = pending.pop() {
        if catalog::is_built_in(own) || !seen.insert(own) {
            continue;
        }
        // SAFETY: catalog look-ups, which give an invalid OID for a type of another kind. The row
        // is read before it is released, and the descriptor while the scratch memory lasts.
        scratch(|_| unsafe {
            let row = pg_sys::typeidType(own);
            let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(row);
            let (owner, is_composite) = (form.typowner, form.typrelid != Oid::INVALID);
            pending.extend([form.typbasetype, form.typelem]);
            pg_sys::ReleaseSysCache(row);
            owners.extend(wanted(own).then_some(owner));
            pending.push(pg_sys::get_range_subtype(own));
            pending.push(pg_sys::get_multirange_range(own));
            if is_composite {
                let fields = compat::attributes(pg_sys::lookup_rowtype_tupdesc_copy(own, -1));
                pending.extend(fields.iter().map(|field| field.atttypid));
            }
        });
    }
    owners
}

/// A role whose rights all `owners` have: `preferred`, or else one of them.
pub fn shared_role(owners: &[Oid], preferred: Oid) -> Option<Oid> {
    // SAFETY: a catalog look-up.
    let has_rights = |owner: Oid, role: Oid| unsafe { pg_sys::has_privs_of_role(owner, role) };
    (std::iter::once(preferred).chain(owners.iter().copied()))
        .find(|role| owners.iter().all(|owner| has_rights(*owner, *role)))
}
