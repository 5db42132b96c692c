//! Which tables refer to which.

use crate::Session;

/// Each as `child|parent`.
pub struct Keys(Vec<String>);

impl Keys {
    pub fn read(session: &Session) -> Self {
        Self(session.rows(
            "SELECT conrelid::regclass, confrelid::regclass FROM pg_constraint
             WHERE connamespace IN ('app'::regnamespace, 'aside'::regnamespace)
               AND contype = 'f' AND conparentid = 0",
        ))
    }

    pub fn refers(&self, child: &str, parent: &str) -> bool {
        self.0.contains(&format!("{child}|{parent}"))
    }
}
