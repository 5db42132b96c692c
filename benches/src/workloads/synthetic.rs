//! The paper's synthetic setting: random inserts, deletes and updates, in equal shares, that select
//! on one numeric column of a large table.

use super::dataset::{Dataset, InputRow};
use rand::Rng;
use upprov_tests::{Session, seeded};

const SEED: u64 = 1;
/// Columns `a` and `b` take this many values.
const DOMAIN: u32 = 100;

pub const UNINDEXED: Dataset = Dataset {
    tables: &["synthetic"],
    indexes: "",
};
pub const INDEXED: Dataset = Dataset {
    indexes: "CREATE INDEX synthetic_k ON synthetic (k)",
    ..UNINDEXED
};

pub fn load(session: &Session, rows: u32) {
    session.run(&format!(
        "CREATE SCHEMA input;
         SELECT setseed(0);
         CREATE TABLE input.synthetic AS
           SELECT k, floor(random() * {DOMAIN})::int AS a, floor(random() * {DOMAIN})::int AS b
           FROM generate_series(1, {rows}) k"
    ));
    session.run("VACUUM ANALYZE input.synthetic");
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Action {
    Insert { a: u32, b: u32 },
    Delete,
    Update { a: u32 },
}

#[derive(Clone, Copy)]
pub struct Statement {
    pub k: u32,
    pub action: Action,
}

impl Statement {
    pub fn sql(&self) -> String {
        let k = self.k;
        match self.action {
            Action::Insert { a, b } => format!("INSERT INTO synthetic VALUES ({k}, {a}, {b})"),
            Action::Delete => format!("DELETE FROM synthetic WHERE k = {k}"),
            Action::Update { a } => format!("UPDATE synthetic SET a = {a} WHERE k = {k}"),
        }
    }
}

/// Statements on `affected` values of `k`, which are spread evenly over the table.
pub fn statements(count: u32, affected: u32, rows: u32) -> Vec<Statement> {
    let mut rng = seeded(SEED);
    let mut next = || {
        let k = 1 + rng.random_range(0..affected) * (rows / affected);
        let (a, b) = (rng.random_range(0..DOMAIN), rng.random_range(0..DOMAIN));
        let actions = [
            Action::Insert { a, b },
            Action::Delete,
            Action::Update { a },
        ];
        let action = actions[rng.random_range(0..actions.len())];
        Statement { k, action }
    };
    (0..count).map(|_| next()).collect()
}

/// A row that some statement touched, with what happened to it and at which statement.
pub struct Life {
    pub k: u32,
    pub events: Vec<(usize, Action)>,
}

impl Life {
    pub fn is_input(&self) -> bool {
        !matches!(self.events[..], [(_, Action::Insert { .. }), ..])
    }

    pub fn is_live(&self) -> bool {
        !matches!(self.events[..], [.., (_, Action::Delete)])
    }
}

/// Runs the statements in memory.
pub fn lives(statements: &[Statement]) -> Vec<Life> {
    let mut lives: Vec<Life> = Vec::new();
    for (time, &Statement { k, action }) in statements.iter().enumerate() {
        if !lives.iter().any(|life| life.k == k) {
            let events = Vec::new();
            lives.push(Life { k, events });
        }
        if let Action::Insert { .. } = action {
            let events = vec![(time, action)];
            lives.push(Life { k, events });
        } else {
            let matching = lives.iter_mut().filter(|l| l.k == k && l.is_live());
            matching.for_each(|life| life.events.push((time, action)));
        }
    }
    lives.retain(|life| !life.events.is_empty());
    lives
}

/// The most updated input row that survives. Most are deleted, and would make an empty diff.
pub fn busiest_input_row(statements: &[Statement]) -> InputRow {
    let inputs = lives(statements).into_iter().filter(Life::is_input);
    let busiest = inputs.max_by_key(|life| (life.is_live(), life.events.len()));
    InputRow {
        table: "synthetic",
        predicate: format!("k = {}", busiest.expect("an input row is touched").k),
    }
}

/// The position of the first statement that inserts a row which survives.
pub fn first_lasting_insert(statements: &[Statement]) -> usize {
    let lives = lives(statements);
    let lasting = lives.iter().find(|l| l.is_live() && !l.is_input());
    lasting.expect("an inserted row survives").events[0].0
}
