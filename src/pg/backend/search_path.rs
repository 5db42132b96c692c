//! The search path under which one role's code runs for another.

use super::memory::take_oids;
use super::quoting::quote_name;
use super::text::read_c_string;
use super::value::VARLENA;
use crate::pg::{Oid, Value, scratch};
use pgrx::pg_sys;

/// The session's path, since an ordinary statement runs checks and triggers under that. But a
/// caller without the rights of `owner` must not choose what a name in the owner's code means, so
/// it loses the schemas in which a lesser role can create objects.
pub(in crate::pg) fn for_code_of(owner: Oid) -> String {
    // SAFETY: catalog look-ups; the list is a new copy.
    scratch(|_| unsafe {
        let caller = pg_sys::GetUserId();
        let is_trusted = pg_sys::has_privs_of_role(caller, owner);
        let is_peer = |role: Oid| match role.to_u32() {
            pg_sys::ACL_ID_PUBLIC => false,
            pg_sys::ROLE_PG_DATABASE_OWNER => !pg_sys::is_member_of_role(caller, role),
            _ => pg_sys::has_privs_of_role(role, owner),
        };
        let schemas = take_oids(pg_sys::fetch_search_path(false))
            .into_iter()
            .filter(|schema| {
                schema.to_u32() != pg_sys::PG_CATALOG_NAMESPACE
                    && !pg_sys::isAnyTempNamespace(*schema)
                    && (is_trusted || creators(*schema).into_iter().all(is_peer))
            })
            .filter_map(|schema| read_c_string(pg_sys::get_namespace_name(schema)));
        let names: String = schemas.map(|name| quote_name(&name) + ", ").collect();
        format!("pg_catalog, {names}pg_temp")
    })
}

/// The schema's owner, and those who are granted `CREATE` on it.
fn creators(schema: Oid) -> Vec<Oid> {
    let cache = pg_sys::SysCacheIdentifier::NAMESPACEOID as i32;
    // SAFETY: the row is read before it is released, and its list holds `aclitem`s.
    unsafe {
        let Some(row) = pg_sys::SearchSysCache1(cache, schema.into()).as_mut() else {
            return Vec::new();
        };
        let owner = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_namespace>(row)).nspowner;
        let (column, mut null) = (pg_sys::Anum_pg_namespace_nspacl as i16, true);
        let list = pg_sys::SysCacheGetAttr(cache, row, column, &raw mut null);
        let grantees = Value::new(list, null, VARLENA)
            .elements(|item| {
                item.datum
                    .cast_mut_ptr::<pg_sys::AclItem>()
                    .read_unaligned()
            })
            .into_iter()
            .filter(|item| item.ai_privs & pg_sys::ACL_CREATE as pg_sys::AclMode != 0)
            .map(|item| item.ai_grantee);
        let all = grantees.chain([owner]).collect();
        pg_sys::ReleaseSysCache(row);
        all
    }
}
