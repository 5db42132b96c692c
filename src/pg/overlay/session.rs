//! Gives the session a job's roles, settings and clock, and silences it.

use super::job::Job;
use crate::pg::backend::quoting::c_string;
use crate::pg::backend::settings::find;
use crate::pg::backend::transaction;
use crate::pg::{Oid, scratch};
use pgrx::pg_sys;
use std::ffi::c_int;
use std::ptr::replace;

/// What a rollback does not put back. Dropping it does.
pub struct Callers {
    clock: [i64; 2],
    client: pg_sys::CommandDest::Type,
    log_level: c_int,
    /// The session's role and the one that it has set, if the job has another session role.
    roles: Option<[Role; 2]>,
}

/// With whether it is a superuser, which cannot be looked up after an error.
type Role = (Oid, bool);

fn role(oid: Oid) -> Role {
    // SAFETY: a catalog look-up.
    (
        oid,
        oid != Oid::INVALID && unsafe { pg_sys::superuser_arg(oid) },
    )
}

impl Callers {
    /// To be called before the run's subtransaction begins, and dropped after it has ended.
    pub fn replace(job: &Job) -> Self {
        // SAFETY: reads and sets globals, which `drop` puts back.
        unsafe {
            let (own, wanted) = (pg_sys::GetSessionUserId(), job.session_role);
            let roles =
                (own != wanted).then(|| [own, pg_sys::GetCurrentRoleId(), wanted].map(role));
            let callers = Self {
                clock: transaction::start_times(),
                // No setting keeps `RAISE INFO` from the client.
                client: replace(
                    &raw mut pg_sys::whereToSendOutput,
                    pg_sys::CommandDest::DestNone,
                ),
                log_level: replace(&raw mut pg_sys::log_min_messages, pg_sys::FATAL as c_int),
                roles: roles.map(|[own, set, _]| [own, set]),
            };
            set_clock(job.clock);
            if let Some([_, set, wanted]) = roles {
                set_roles([wanted, set]);
            }
            callers
        }
    }
}

impl Drop for Callers {
    fn drop(&mut self) {
        set_clock(self.clock);
        // SAFETY: puts back what was there.
        unsafe {
            pg_sys::whereToSendOutput = self.client;
            pg_sys::log_min_messages = self.log_level;
        }
        if let Some(roles) = self.roles {
            set_roles(roles);
        }
    }
}

fn set_clock([transaction, statement]: [i64; 2]) {
    // SAFETY: sets two globals, by a function that is meant for parallel workers and asserts so.
    unsafe {
        let number = replace(&raw mut pg_sys::ParallelWorkerNumber, 0);
        pg_sys::SetParallelStartTimestamps(transaction, statement);
        pg_sys::ParallelWorkerNumber = number;
    }
}

/// Leaves `current_user` as it is.
fn set_roles([session, set]: [Role; 2]) {
    let (mut user, mut context) = (Oid::INVALID, 0);
    // SAFETY: sets globals, by functions that assert that no security context is in force.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&raw mut user, &raw mut context);
        pg_sys::SetUserIdAndSecContext(user, 0);
        pg_sys::SetSessionAuthorization(session.0, session.1);
        pg_sys::SetCurrentRoleId(set.0, set.1);
        pg_sys::SetUserIdAndSecContext(user, context);
    }
}

/// Makes the changes that the rollback of the current subtransaction undoes.
pub fn enter(job: &Job) {
    // No rollback removes a custom setting, so `current_setting` is told of those that are missing.
    for (name, value) in job.settings.iter().filter(|(name, _)| find(name).is_some()) {
        set(name, value);
    }
    // SAFETY: reads and sets globals.
    unsafe {
        let (mut temporary, mut toast) = (Oid::INVALID, Oid::INVALID);
        pg_sys::GetTempNamespaceState(&raw mut temporary, &raw mut toast);
        if temporary != Oid::INVALID {
            put_temporary_schema_last();
        }
        let flags = pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION;
        pg_sys::SetUserIdAndSecContext(job.role, flags as c_int);
        pg_sys::XactReadOnly = true;
    }
}

/// No path can leave it out. The fence refuses what is found there all the same.
fn put_temporary_schema_last() {
    let path = find("search_path").unwrap_or_default();
    let is_other = |name: &&str| {
        let name = name.trim().trim_matches('"');
        !name.is_empty() && !name.eq_ignore_ascii_case("pg_temp")
    };
    let names: Vec<&str> = path
        .split(',')
        .filter(is_other)
        .chain(["pg_temp"])
        .collect();
    set("search_path", &names.join(","));
}

fn set(name: &str, value: &str) {
    if find(name).as_deref() == Some(value) {
        return;
    }
    let (context, source) = (
        pg_sys::GucContext::PGC_SUSET,
        pg_sys::GucSource::PGC_S_SESSION,
    );
    let action = pg_sys::GucAction::GUC_ACTION_LOCAL;
    // SAFETY: the server copies both strings.
    scratch(|_| unsafe {
        let (name, value) = (c_string(name), c_string(value));
        pg_sys::set_config_option(name, value, context, source, action, true, 0, false)
    });
}
