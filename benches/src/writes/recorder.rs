//! The ways to keep a table's history.

use crate::lab::{Lab, Numbers};
use upprov_tests::Session;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recorder {
    Untracked,
    Audit,
    Periods,
    Upprov,
}

impl Recorder {
    /// All of them, less `periods` where the server does not have it.
    pub fn available(lab: &Lab) -> Vec<Self> {
        let query = "SELECT count(*) FROM pg_available_extensions WHERE name = 'periods'";
        let mut recorders = vec![Self::Untracked, Self::Audit, Self::Upprov];
        if lab.cluster.connect("postgres").number(query) == 1 {
            recorders.push(Self::Periods);
        }
        recorders
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Untracked => "untracked",
            Self::Audit => "audit trigger",
            Self::Periods => "periods",
            Self::Upprov => "upprov",
        }
    }

    pub fn install(self, session: &Session, tables: &[&str]) {
        let (once, for_each_table) = match self {
            Self::Untracked => ("", ""),
            Self::Audit => (
                include_str!("audit.sql"),
                "CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON $table
                 FOR EACH ROW EXECUTE FUNCTION audit()",
            ),
            Self::Periods => (
                "CREATE EXTENSION periods CASCADE",
                "SELECT periods.add_system_time_period('$table');
                 SELECT periods.add_system_versioning('$table', '$table_versions')",
            ),
            Self::Upprov => ("", "SELECT prov_track('$table')"),
        };
        session.run(once);
        for table in tables {
            session.run(&for_each_table.replace("$table", table));
        }
    }

    /// How many changes of rows its history holds.
    pub fn recorded(self, session: &Session, tables: &[&str]) -> i64 {
        let versions = |table| session.number(&format!("SELECT count(*) FROM {table}_versions"));
        match self {
            Self::Untracked => 0,
            Self::Audit => session.number("SELECT count(*) FROM audit_log"),
            Self::Periods => tables.iter().map(versions).sum(),
            Self::Upprov => session.number("SELECT sum(rows) FROM prov_transactions"),
        }
    }

    /// How many of these changes its history should hold.
    pub fn keeps(self, updated: i64, inserted: i64) -> i64 {
        match self {
            Self::Untracked => 0,
            Self::Periods => updated,
            Self::Audit | Self::Upprov => updated + inserted,
        }
    }
}
