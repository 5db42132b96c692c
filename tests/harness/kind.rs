//! The two ways to track a table.

use crate::literal;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tracking {
    WithColumn,
    WithoutColumn,
}

impl Tracking {
    /// Every third seed goes without the column, unless `UPPROV_COLUMN` is `yes` or `no`.
    pub fn for_seed(seed: u64) -> Self {
        match std::env::var("UPPROV_COLUMN").ok().as_deref() {
            Some("yes") => Self::WithColumn,
            Some("no") => Self::WithoutColumn,
            None if seed % 3 == 1 => Self::WithoutColumn,
            None => Self::WithColumn,
            Some(other) => panic!("UPPROV_COLUMN is yes or no, not {other}"),
        }
    }

    pub fn has_column(self) -> bool {
        self == Self::WithColumn
    }

    /// The call for an expression that gives the table.
    pub fn call(self, table: &str) -> String {
        match self {
            Self::WithColumn => format!("prov_track({table})"),
            Self::WithoutColumn => format!("prov_track({table}, add_column => false)"),
        }
    }

    pub fn sql(self, table: &str) -> String {
        format!("SELECT {}", self.call(&literal(table)))
    }
}
