//! Keeps runs from the caller's cursors, which PL/pgSQL can fetch from and close past every hook.

use crate::pg::backend::quoting::c_string;
use crate::pg::scratch;
use crate::pg::storage::spi::Query;
use pgrx::pg_sys::{self, Portal, PortalStatus};

/// By their names.
pub struct Portals(Vec<String>);

/// Portals that look busy, so that the server refuses to run or drop them. Dropping it ends that.
pub struct Shut(Vec<(Portal, PortalStatus::Type)>);

impl Portals {
    pub fn of_session() -> Self {
        let names = Query::new("SELECT name FROM pg_catalog.pg_cursor()");
        Self(names.collect(|row| row.get(1).as_text()))
    }

    pub fn shut(&self) -> Shut {
        let shut = |name: &String| {
            // SAFETY: a look-up, and a field that `drop` puts back.
            let portal = unsafe { scratch(|_| pg_sys::GetPortalByName(c_string(name))).as_mut() }?;
            let status = std::mem::replace(&mut portal.status, PortalStatus::PORTAL_ACTIVE);
            Some((&raw mut *portal, status))
        };
        Shut(self.0.iter().filter_map(shut).collect())
    }
}

impl Drop for Shut {
    fn drop(&mut self) {
        for (portal, status) in &self.0 {
            // SAFETY: an active portal cannot have been dropped.
            unsafe { (**portal).status = *status };
        }
    }
}
