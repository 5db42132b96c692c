//! Input tables kept in the schema `input`, and working copies restored from them.

use super::{assert_exact, row_variable};
use crate::lab::{Database, Numbers};
use crate::measure::digest::{Columns, Digest};
use crate::measure::timing::{seconds, timed};
use upprov_tests::{Session, unique_name};

/// The statements of one transaction.
pub type Transaction = Vec<String>;

#[derive(Clone, Copy)]
pub struct Dataset {
    pub tables: &'static [&'static str],
    /// Statements that create the keys and indexes.
    pub indexes: &'static str,
}

pub struct InputRow {
    pub table: &'static str,
    pub predicate: String,
}

/// A copy of the input in a schema of its own, which its session sees first.
pub struct WorkingCopy {
    pub session: Session,
    pub tables: &'static [&'static str],
    pub restore_seconds: f64,
    schema: String,
}

impl Dataset {
    fn restore(self, database: &Database, without: Option<&InputRow>) -> WorkingCopy {
        let schema = unique_name("copy");
        database.run(&format!("CREATE SCHEMA {schema}"));
        let session = connect(database, &schema);
        let restore_seconds = seconds(|| {
            for table in self.tables {
                let filter = without
                    .filter(|row| row.table == *table)
                    .map_or(String::new(), |r| format!("WHERE NOT ({})", r.predicate));
                session.run(&format!(
                    "CREATE TABLE {table} AS SELECT * FROM input.{table} {filter}"
                ));
            }
            session.run(self.indexes);
        });
        WorkingCopy {
            session,
            tables: self.tables,
            restore_seconds,
            schema,
        }
    }

    /// An untracked copy, ready for statements.
    pub fn plain(self, database: &Database, without: Option<&InputRow>) -> WorkingCopy {
        let copy = self.restore(database, without);
        copy.vacuum();
        copy
    }

    /// A tracked copy, ready for statements.
    pub fn tracked(self, database: &Database) -> WorkingCopy {
        let copy = self.restore(database, None);
        for table in self.tables {
            copy.session.run(&format!("SELECT prov_track('{table}')"));
        }
        copy.vacuum();
        copy
    }
}

impl WorkingCopy {
    pub fn new_session(&self, database: &Database) -> Session {
        connect(database, &self.schema)
    }

    fn vacuum(&self) {
        let tables = self.tables.join(", ");
        self.session.run(&format!("VACUUM ANALYZE {tables}"));
    }

    pub fn variable(&self, row: &InputRow) -> String {
        row_variable(&self.session, row.table, &row.predicate)
    }

    /// Adds up a digest query over the tables.
    pub fn digest(&self, query: impl Fn(&Columns, &str) -> String) -> Digest {
        let digest_of = |table: &&str| {
            let columns = Columns::of(&self.session, table);
            Digest::read(&self.session, &query(&columns, table))
        };
        self.tables.iter().map(digest_of).sum()
    }

    /// Adds up a query's number over the tables, in any session. Returns the time and the sum.
    pub fn sum(&self, session: &Session, query: impl Fn(&str) -> String) -> (f64, i64) {
        let result = timed(|| self.tables.iter().map(|t| session.number(&query(t))).sum());
        assert_exact(session);
        result
    }

    pub fn rows(&self) -> i64 {
        let count = |table: &str| format!("SELECT count(*) FROM {table}");
        self.sum(&self.session, count).1
    }

    pub fn discard(self) {
        let sql = format!("DROP SCHEMA {} CASCADE", self.schema);
        self.session.run(&sql);
    }
}

fn connect(database: &Database, schema: &str) -> Session {
    let session = database.connect();
    session.run(&format!("SET search_path = {schema}, public"));
    session
}
