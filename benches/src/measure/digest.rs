//! Compares bags of millions of rows without fetching them.

use std::iter::Sum;
use std::ops::Add;
use upprov_tests::Session;

/// A bag's size and the sum of its rows' hashes. Digests add, so a table's plus its diff's must
/// equal that of the table in the other world.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    pub rows: i64,
    hash: i128,
}

impl Digest {
    /// Runs a query made by [`Columns`].
    #[track_caller]
    pub fn read(session: &Session, query: &str) -> Self {
        let line = session.value(query);
        let (rows, hash) = line.split_once('|').expect("two columns");
        Self {
            rows: rows.parse().unwrap_or_default(),
            hash: hash.parse().unwrap_or_default(),
        }
    }
}

impl Add for Digest {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            rows: self.rows + other.rows,
            hash: self.hash + other.hash,
        }
    }
}

impl Sum for Digest {
    fn sum<I: Iterator<Item = Self>>(digests: I) -> Self {
        digests.fold(Self::default(), Add::add)
    }
}

/// A table's own columns, without `prov`, and the digest queries over them.
pub struct Columns {
    table: String,
    names: Vec<String>,
}

impl Columns {
    pub fn of(session: &Session, table: &str) -> Self {
        let names = session.rows(&format!(
            "SELECT attname FROM pg_attribute
             WHERE attrelid = '{table}'::regclass AND attnum > 0 AND attname <> 'prov'
             ORDER BY attnum"
        ));
        Self {
            table: table.into(),
            names,
        }
    }

    /// PostgreSQL's record hash is linear in its fields; hashed again, values that change rows show.
    fn hash(&self, row: &str) -> String {
        let fields: Vec<String> = self.names.iter().map(|n| format!("{row}.{n}")).collect();
        let fields = fields.join(", ");
        format!("hashint8extended(hash_record_extended(ROW({fields}), 0), 0)")
    }

    /// `source` is a table, function call or subquery with these columns.
    pub fn bag(&self, source: &str) -> String {
        format!("SELECT count(*), sum({}) FROM {source} r", self.hash("r"))
    }

    /// Like [`Self::bag`], with equal rows counted once.
    pub fn set(&self, source: &str) -> String {
        let columns = self.names.join(", ");
        self.bag(&format!("(SELECT DISTINCT {columns} FROM {source} s)"))
    }

    /// What `prov_diff` would add to the table's digest.
    pub fn diff(&self, valuation: &str) -> String {
        format!(
            "SELECT sum((change = 'insert')::int - (change = 'delete')::int),
                    sum(CASE change WHEN 'delete' THEN 0 ELSE {} END)
                  - sum(CASE change WHEN 'insert' THEN 0 ELSE {} END)
             FROM prov_diff(NULL::{}, {valuation})",
            self.hash("(hypothetical)"),
            self.hash("(actual)"),
            self.table
        )
    }
}
