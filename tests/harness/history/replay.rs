//! The oracle: PostgreSQL runs the statements again, on untracked tables.

use super::statement::{COLUMNS, Statement, TABLES};
use crate::Session;
use std::collections::BTreeMap;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    pub table: String,
    /// As [`Session::rows`] prints `a, b, c`.
    pub values: String,
    /// Counts the row's updates.
    pub number: String,
}

/// Both tables, by row identity.
#[derive(Clone, Debug, Default)]
pub struct World(pub BTreeMap<String, Version>);

impl World {
    fn rows<'a>(&'a self, table: &'a str) -> impl Iterator<Item = (&'a String, &'a Version)> {
        self.0.iter().filter(move |(_, row)| row.table == table)
    }

    /// Whether this very row exists, with these values.
    pub fn holds(&self, id: &str, values: &str) -> bool {
        self.0.get(id).is_some_and(|row| row.values == values)
    }

    pub fn bag(&self, table: &str) -> Vec<String> {
        sorted(self.rows(table).map(|(_, row)| row.values.clone()))
    }

    /// The bag with one more column, computed from each row's identity and values.
    pub fn bag_with(&self, table: &str, column: impl Fn(&str, &str) -> String) -> Vec<String> {
        let rows = self.rows(table);
        sorted(rows.map(|(id, row)| format!("{}|{}", row.values, column(id, &row.values))))
    }

    /// The bag with a column that says whether `other` holds each row as it is here.
    pub fn verdicts(&self, table: &str, other: &Self) -> Vec<String> {
        self.bag_with(table, |id, values| {
            if other.holds(id, values) { "t" } else { "f" }.into()
        })
    }
}

pub(super) fn sorted(rows: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut rows: Vec<String> = rows.into_iter().collect();
    rows.sort();
    rows
}

/// A session whose temporary tables hide the tracked ones of the same names.
pub struct Replay(Session);

impl Replay {
    pub fn new(session: Session) -> Self {
        for table in TABLES {
            session.run(&format!(
                "CREATE TEMP TABLE {table} ({COLUMNS}, id int, version int DEFAULT 0)"
            ));
        }
        Self(session)
    }

    /// The tables after all the statements.
    pub fn last_world(&self, statements: &[Option<&Statement>]) -> World {
        let mut worlds = self.run(statements, statements.len() - 1);
        worlds.pop().expect("one world for each statement")
    }

    /// The tables after each statement.
    pub fn every_world(&self, statements: &[Option<&Statement>]) -> Vec<World> {
        self.run(statements, 0)
    }

    fn run(&self, statements: &[Option<&Statement>], first_read: usize) -> Vec<World> {
        let mut script = vec![format!("TRUNCATE {}", TABLES.join(", "))];
        for (position, statement) in statements.iter().enumerate() {
            script.extend(statement.map(Statement::replay_sql));
            if position >= first_read {
                script.extend(TABLES.map(|table| {
                    format!("SELECT {position}, id, '{table}', version, a, b, c FROM {table}")
                }));
            }
        }
        let mut worlds = vec![World::default(); statements.len()];
        for line in self.0.rows(&script.join(";\n")) {
            let mut fields = line.splitn(5, '|').map(String::from);
            let [position, id, table, number, values] =
                std::array::from_fn(|_| fields.next().expect("five fields"));
            let version = Version {
                table,
                values,
                number,
            };
            let position: usize = position.parse().expect("a number");
            worlds[position].0.insert(id, version);
        }
        worlds
    }
}
