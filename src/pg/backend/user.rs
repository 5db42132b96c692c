//! Running code as another role.

use crate::pg::Oid;
use pgrx::pg_sys;

/// Runs `body`, which must run nothing that a user wrote, as the first superuser.
pub fn as_superuser<R>(body: impl FnOnce() -> R) -> R {
    switch(Oid::from(pg_sys::BOOTSTRAP_SUPERUSERID), 0, body)
}

/// Whether the current rights are not the session's own, as in a `SECURITY DEFINER` function.
pub fn is_borrowed() -> bool {
    // SAFETY: both read a global.
    unsafe { pg_sys::InLocalUserIdChange() || pg_sys::InSecurityRestrictedOperation() }
}

pub(in crate::pg) fn switch<R>(role: Oid, flags: u32, body: impl FnOnce() -> R) -> R {
    let (mut user, mut context) = (Oid::INVALID, 0);
    // SAFETY: the user is put back below, or by the abort that follows an error.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&raw mut user, &raw mut context);
        pg_sys::SetUserIdAndSecContext(
            role,
            context | (pg_sys::SECURITY_LOCAL_USERID_CHANGE | flags) as i32,
        );
    }
    let result = body();
    // SAFETY: as above.
    unsafe { pg_sys::SetUserIdAndSecContext(user, context) };
    result
}
