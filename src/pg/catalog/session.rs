//! Who is running, and what they may do.

use crate::pg::backend::text::read_unless_empty;
use crate::pg::backend::{search_path, settings, unguarded, user};
use crate::pg::{Oid, catalog};
use pgrx::pg_sys;
use std::cell::Cell;
use std::rc::Rc;

thread_local! {
    static ROLE: Cell<Option<(Oid, Rc<str>)>> = const { Cell::new(None) };
}

pub fn install() {
    unsafe extern "C-unwind" fn on_role_change(_: pg_sys::Datum, _: std::ffi::c_int, _: u32) {
        ROLE.set(None);
    }
    let roles = pg_sys::SysCacheIdentifier::AUTHOID as i32;
    // SAFETY: the callback lives as long as the backend.
    unsafe {
        pg_sys::CacheRegisterSyscacheCallback(roles, Some(on_role_change), pg_sys::Datum::null())
    }
}

/// The role that the session has set, outside any `SECURITY DEFINER` function.
pub fn role_name() -> Rc<str> {
    let role = unguarded::GetOuterUserId();
    let known = ROLE.take().filter(|(known, _)| *known == role);
    let name = known.map_or_else(|| catalog::role_name(role).into(), |(_, name)| name);
    ROLE.set(Some((role, Rc::clone(&name))));
    name
}

/// That role, and the one that the session began with.
#[inline]
pub fn roles() -> [Oid; 2] {
    [unguarded::GetOuterUserId(), unguarded::GetSessionUserId()]
}

pub fn application_name() -> Option<String> {
    // SAFETY: the server keeps null or a C string here.
    unsafe { read_unless_empty(pg_sys::application_name) }
}

/// Whether the session has the settings that a script of `pg_dump`'s begins with. Anybody can
/// make them, so no gap in history may go unnoticed for it.
pub fn runs_dump() -> bool {
    settings::get("search_path").is_empty()
        && settings::get("client_min_messages") == "warning"
        // SAFETY: reads a global.
        && !unsafe { pg_sys::IsLogicalWorker() }
}

pub fn owns(relation: Oid) -> bool {
    catalog::owner(relation).is_some_and(acts_for)
}

pub fn may_drop(relation: Oid) -> bool {
    owns(relation) || catalog::schema_owner(catalog::schema_of(relation)).is_some_and(acts_for)
}

fn acts_for(role: Oid) -> bool {
    // SAFETY: a catalog look-up.
    unsafe { pg_sys::has_privs_of_role(pg_sys::GetUserId(), role) }
}

#[derive(Clone, Copy)]
pub enum Privilege {
    Select = pg_sys::ACL_SELECT as isize,
    Insert = pg_sys::ACL_INSERT as isize,
    Update = pg_sys::ACL_UPDATE as isize,
    Delete = pg_sys::ACL_DELETE as isize,
}

/// Whether the caller has `privilege` on the table, or else on each of `columns`.
pub fn may(privilege: Privilege, relation: Oid, columns: impl IntoIterator<Item = i16>) -> bool {
    let granted = |result| result == pg_sys::AclResult::ACLCHECK_OK;
    let mode = privilege as pg_sys::AclMode;
    // SAFETY: catalog look-ups.
    unsafe {
        let user = pg_sys::GetUserId();
        let mut columns = columns.into_iter().peekable();
        granted(pg_sys::pg_class_aclcheck(relation, user, mode))
            || columns.peek().is_some()
                && columns.all(|column| {
                    granted(pg_sys::pg_attribute_aclcheck(relation, column, user, mode))
                })
    }
}

pub fn may_select_all(relation: Oid) -> bool {
    may_on_columns(Privilege::Select, relation, pg_sys::AclMaskHow::ACLMASK_ALL)
}

pub fn may_on_any_column(privilege: Privilege, relation: Oid) -> bool {
    may_on_columns(privilege, relation, pg_sys::AclMaskHow::ACLMASK_ANY)
}

fn may_on_columns(privilege: Privilege, relation: Oid, how: pg_sys::AclMaskHow::Type) -> bool {
    // SAFETY: catalog look-ups, the first of which tells whether the relation still exists.
    unsafe {
        pg_sys::get_rel_relkind(relation) != 0
            && (may(privilege, relation, [])
                || pg_sys::pg_attribute_aclcheck_all(
                    relation,
                    pg_sys::GetUserId(),
                    privilege as pg_sys::AclMode,
                    how,
                ) == pg_sys::AclResult::ACLCHECK_OK)
    }
}

pub fn row_security_applies(relation: Oid) -> bool {
    // SAFETY: a catalog look-up.
    unsafe {
        pg_sys::check_enable_rls(relation, Oid::INVALID, true)
            == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
    }
}

/// Whether a foreign key's trigger is running the current query.
pub fn in_referential_action() -> bool {
    // SAFETY: reads a global, which only those triggers and `as_owner` set.
    unsafe { pg_sys::InNoForceRLSOperation() }
}

/// Runs `body` as a table's owner, with the precautions that `VACUUM` and `REINDEX` take, and
/// seeing all rows as a foreign key does.
pub fn as_owner<R>(owner: Oid, body: impl FnOnce() -> R) -> R {
    restricted(owner, pg_sys::SECURITY_NOFORCE_RLS, body)
}

/// The same, but seeing only the rows that the owner's own statements would.
pub fn as_owner_under_policies<R>(owner: Oid, body: impl FnOnce() -> R) -> R {
    restricted(owner, 0, body)
}

fn restricted<R>(owner: Oid, flags: u32, body: impl FnOnce() -> R) -> R {
    let path = [("search_path", search_path::for_code_of(owner))];
    let flags = flags | pg_sys::SECURITY_RESTRICTED_OPERATION;
    user::switch(owner, flags, || settings::with(&path, body))
}
