//! Random write statements over a domain so small that they keep hitting the same rows.

use crate::SeededRng;
use rand::Rng;
use rand::seq::IndexedRandom;

/// Both tables have these columns and no key, so rows may be equal.
pub const COLUMNS: &str = "a int, b int DEFAULT 1, c text";
pub const TABLES: [&str; 2] = ["t", "s"];

/// A new row. Only the replay stores `id`, to follow the row through its updates.
#[derive(Clone, Debug)]
pub struct Row {
    pub id: usize,
    /// SQL constants.
    pub values: [&'static str; 3],
}

#[derive(Clone, Debug)]
pub enum Action {
    Insert(Vec<Row>),
    Copy(Vec<Row>),
    Update { set: String, filter: String },
    Delete { filter: String },
    Truncate,
}

#[derive(Clone, Debug)]
pub struct Statement {
    pub table: &'static str,
    pub action: Action,
}

impl Statement {
    pub fn sql(&self) -> String {
        let table = self.table;
        match &self.action {
            Action::Insert(rows) => {
                let rows = tuples(rows, |row| row.values.join(", "));
                format!("INSERT INTO {table} (a, b, c) VALUES {rows}")
            }
            Action::Copy(_) => format!("COPY {table} (a, b, c) FROM STDIN (FORMAT csv)"),
            Action::Update { set, filter } => format!("UPDATE {table} SET {set}{filter}"),
            Action::Delete { filter } => format!("DELETE FROM {table}{filter}"),
            Action::Truncate => format!("TRUNCATE {table}"),
        }
    }

    /// What a `COPY` reads.
    pub fn copy_data(&self) -> Option<String> {
        let Action::Copy(rows) = &self.action else {
            return None;
        };
        let line = |row: &Row| row.values.join(",").replace("NULL", "").replace('\'', "") + "\n";
        Some(rows.iter().map(line).collect())
    }

    /// The same statement for a table that also has the columns `id` and `version`.
    pub(super) fn replay_sql(&self) -> String {
        let table = self.table;
        match &self.action {
            Action::Insert(rows) | Action::Copy(rows) => {
                let rows = tuples(rows, |row| format!("{}, {}", row.values.join(", "), row.id));
                format!("INSERT INTO {table} (a, b, c, id) VALUES {rows}")
            }
            Action::Update { set, filter } => {
                format!("UPDATE {table} SET {set}, version = version + 1{filter}")
            }
            Action::Delete { .. } | Action::Truncate => self.sql(),
        }
    }
}

fn tuples(rows: &[Row], fields: impl Fn(&Row) -> String) -> String {
    let tuples: Vec<_> = rows.iter().map(|r| format!("({})", fields(r))).collect();
    tuples.join(", ")
}

// In these templates `#` stands for a random number, `$` for a random string, `?` for a random
// numeric column and `@` for a random table.
const HYPERPLANE_TESTS: [&str; 7] = [
    "? = #",
    "? = #",
    "# = ?",
    "? = #::bigint",
    "? <> #",
    "c = $",
    "c <> $",
];
const ROW_LOCAL_TESTS: [&str; 14] = [
    "? < #",
    "a = b",
    "? = #::numeric",
    "? IN (#, #)",
    "? NOT IN (#, #)",
    "? IS NULL",
    "c IS NOT NULL",
    "c LIKE 'x%'",
    "(a = # OR b = #)",
    "(? = # OR c = $)",
    "NOT (a = # AND c = $)",
    "? IS DISTINCT FROM #",
    "(a + b) % 2 = 0",
    "coalesce(?, 0) = #",
];
const BY_EFFECT_TESTS: [&str; 3] = [
    "a IN (SELECT o.b FROM @ o WHERE o.c = $)",
    "? = (SELECT max(o.a) FROM @ o)",
    "NOT EXISTS (SELECT FROM @ o WHERE o.a = # AND o.b = #)",
];
const HYPERPLANE_SETS: [&str; 6] = [
    "? = #",
    "? = #",
    "c = $",
    "a = #, b = #",
    "? = #, c = $",
    "? = DEFAULT",
];
const ROW_LOCAL_SETS: [&str; 8] = [
    "a = (a + 1) % 3",
    "b = least(b + 1, 4)",
    "a = b % 3, b = a",
    "a = a",
    "? = coalesce(a, b, #) % 3",
    "c = left('x' || c, 2)",
    "c = CASE WHEN ? = # THEN $ ELSE c END",
    "b = length(c), c = $",
];
const BY_EFFECT_SETS: [&str; 1] = ["? = (SELECT count(*) % 3 FROM @ o WHERE o.b = #)"];

pub struct Generator {
    pub rng: SeededRng,
    /// Whether some statements have subqueries.
    pub by_effect: bool,
    rows_made: usize,
}

impl Generator {
    pub fn new(rng: SeededRng) -> Self {
        Self {
            rng,
            by_effect: false,
            rows_made: 0,
        }
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).expect("a choice").clone()
    }

    pub fn chance(&mut self, percent: u32) -> bool {
        self.rng.random_ratio(percent, 100)
    }

    fn constant(&mut self, choices: &[&'static str]) -> &'static str {
        if self.chance(8) {
            return "NULL";
        }
        self.pick(choices)
    }

    fn number(&mut self) -> &'static str {
        self.constant(&["0", "1", "2"])
    }

    fn string(&mut self) -> &'static str {
        self.constant(&["'x'", "'y'"])
    }

    fn fill(&mut self, templates: &[&str]) -> String {
        let mut sql = String::new();
        for character in self.pick(templates).chars() {
            match character {
                '#' => sql += self.number(),
                '$' => sql += self.string(),
                '?' => sql += self.pick(&["a", "b"]),
                '@' => sql += self.pick(&TABLES),
                other => sql.push(other),
            }
        }
        sql
    }

    fn clause(&mut self, hyperplane: &[&str], row_local: &[&str], by_effect: &[&str]) -> String {
        if self.by_effect && self.chance(10) {
            self.fill(by_effect)
        } else if self.chance(60) {
            self.fill(hyperplane)
        } else {
            self.fill(row_local)
        }
    }

    fn filter(&mut self, lengths: &[usize]) -> String {
        let length = self.pick(lengths);
        let keywords = [" WHERE ", " AND ", " AND "].into_iter().take(length);
        keywords
            .map(|keyword| {
                let test = self.clause(&HYPERPLANE_TESTS, &ROW_LOCAL_TESTS, &BY_EFFECT_TESTS);
                format!("{keyword}{test}")
            })
            .collect()
    }

    /// At least one row, and often equal ones.
    pub fn rows(&mut self, at_most: usize) -> Vec<Row> {
        let mut rows: Vec<Row> = Vec::new();
        for _ in 0..self.rng.random_range(at_most.div_ceil(3)..=at_most) {
            let values = match rows.last() {
                Some(last) if self.chance(25) => last.values,
                _ => [self.number(), self.number(), self.string()],
            };
            self.rows_made += 1;
            let id = self.rows_made;
            rows.push(Row { id, values });
        }
        rows
    }

    pub fn statement(&mut self) -> Statement {
        let table = self.pick(&["t", "t", "s"]);
        let action = match self.rng.random_range(0..100) {
            0..16 => Action::Insert(self.rows(3)),
            16..22 => Action::Copy(self.rows(3)),
            22..24 => Action::Truncate,
            24..40 => Action::Delete {
                filter: self.filter(&[1, 2, 2, 3]),
            },
            _ => Action::Update {
                set: self.clause(&HYPERPLANE_SETS, &ROW_LOCAL_SETS, &BY_EFFECT_SETS),
                filter: self.filter(&[0, 1, 1, 1, 1, 2, 2]),
            },
        };
        Statement { table, action }
    }
}
