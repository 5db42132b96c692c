//! Seeded random histories on two tracked tables, and a real replay to judge upprov's answers by.
//!
//! A [`History`] that is dropped by a failing test prints its seed and the SQL that it ran.

mod checks;
mod ledger;
mod replay;
mod statement;
mod steps;

pub use ledger::Valuation;
pub use replay::World;
pub use statement::{Action, COLUMNS, Generator, Row, Statement, TABLES};

use crate::Tracking;
use crate::{Db, seeded};
use ledger::{Deed, Entry, Ledger, Moment};
use replay::Replay;

/// How the tracked tables are stored. No answer may depend on it.
#[derive(Clone, Copy, Debug)]
pub enum Layout {
    Heap,
    Indexed,
    Partitioned,
}

impl Layout {
    fn create(self, table: &str) -> String {
        let create = format!("CREATE TABLE {table} ({COLUMNS}, tag text)");
        match self {
            Self::Heap => create,
            Self::Indexed => format!(
                "{create}; CREATE INDEX ON {table} (a, b); CREATE INDEX ON {table} (b) WHERE c = 'x';
                 SET enable_seqscan = off"
            ),
            Self::Partitioned => format!(
                "{create} PARTITION BY LIST (a);
                 CREATE TABLE {table}_0 PARTITION OF {table} FOR VALUES IN (0);
                 CREATE TABLE {table}_1 PARTITION OF {table} FOR VALUES IN (1, NULL);
                 CREATE TABLE {table}_rest PARTITION OF {table} DEFAULT"
            ),
        }
    }
}

/// The state between two transactions. The table `copies` holds its rows, with their `prov`.
struct Snapshot {
    moment: Moment,
    /// The position of the last entry before it.
    position: usize,
    world: World,
}

pub struct History {
    pub db: Db,
    pub generator: Generator,
    replay: Replay,
    ledger: Ledger,
    snapshots: Vec<Snapshot>,
    /// The open transaction's label.
    label: Option<String>,
    tracking: Tracking,
    seed: u64,
    script: Vec<String>,
}

impl History {
    /// Tracks both tables, with a few input rows in each.
    pub fn new(seed: u64, layout: Layout) -> Self {
        Self::tracked(seed, layout, Tracking::for_seed(seed))
    }

    pub fn tracked(seed: u64, layout: Layout, tracking: Tracking) -> Self {
        let db = Db::new();
        let mut history = Self {
            generator: Generator::new(seeded(seed)),
            replay: Replay::new(db.connect()),
            db,
            ledger: Ledger::default(),
            snapshots: Vec::new(),
            label: None,
            tracking,
            seed,
            script: Vec::new(),
        };
        // These tiny tables have no statistics, so their estimates would have queries compiled.
        history.run("SET jit = off");
        for table in TABLES {
            history.run(&layout.create(table));
            history.track(table);
        }
        history.run(&format!(
            "CREATE TABLE copies (position int, source text, {COLUMNS}, prov upexpr)"
        ));
        history.take_snapshot();
        history
    }

    fn track(&mut self, table: &'static str) {
        let rows = self.generator.rows(8);
        for row in &rows {
            // Rows share labels with each other, across tables, and with transactions.
            let own = format!("r{}", row.id);
            let tag = self.generator.pick(&[&own, &own, "batch", "nightly0"]);
            let values = row.values.join(", ");
            self.run(&format!("INSERT INTO {table} VALUES ({values}, '{tag}')"));
            self.add_input(table, row.clone(), tag.into());
        }
        let labelled = self.generator.chance(70);
        if !self.tracking.has_column() {
            // Such rows would lose their labels with the column that holds them.
            self.run(&format!("ALTER TABLE {table} DROP COLUMN tag"));
            self.run(&self.tracking.sql(table));
            return self.read_generated_names(table, &rows);
        }
        let column = if labelled { "'tag'" } else { "NULL" };
        self.run(&format!(
            "SELECT prov_track('{table}', {column}); ALTER TABLE {table} DROP COLUMN tag"
        ));
        if !labelled {
            self.read_generated_names(table, &rows);
        }
    }

    fn add_input(&mut self, table: &'static str, row: Row, name: String) {
        let action = Action::Insert(vec![row]);
        self.ledger.entries.push(Entry {
            deed: Deed::Input(Statement { table, action }),
            label: Some(name),
            commit: None,
        });
    }

    /// Gives the last entries their `row#N`. Equal rows may take each other's.
    fn read_generated_names(&mut self, table: &str, rows: &[Row]) {
        let mut taken = Vec::new();
        for (row, entry) in rows.iter().rev().zip(self.ledger.entries.iter_mut().rev()) {
            let names = self.db.rows(&format!(
                "SELECT unnest(prov_variables(r.prov)) FROM {table} r
                 WHERE (a, b, c) IS NOT DISTINCT FROM ({})",
                row.values.join(", ")
            ));
            let name = names.into_iter().find(|name| !taken.contains(name));
            let name = name.expect("each input row has a name of its own");
            assert!(name.starts_with("row#"), "{name}");
            taken.push(name.clone());
            entry.label = Some(name);
        }
    }

    #[track_caller]
    fn run(&mut self, sql: &str) -> Vec<String> {
        self.script.push(format!("{sql};"));
        self.db.bag(sql)
    }

    fn take_snapshot(&mut self) {
        let position = self.ledger.entries.len() - 1;
        for table in TABLES {
            self.db.run(&format!(
                "INSERT INTO copies SELECT {position}, '{table}', a, b, c, r.prov FROM {table} r"
            ));
        }
        self.snapshots.push(Snapshot {
            moment: self.db.value("SELECT clock_timestamp()"),
            position,
            world: self.today(),
        });
    }

    /// What PostgreSQL holds after running only what the valuation leaves on.
    pub fn world(&self, valuation: &Valuation) -> World {
        self.replay.last_world(&self.ledger.statements(valuation))
    }

    pub fn today(&self) -> World {
        self.world(&Valuation::default())
    }

    /// Every name that a valuation may hold.
    pub fn names(&self) -> Vec<String> {
        self.ledger.kept_names(|_| true)
    }

    /// The names that mean the same in a self-contained expression.
    pub fn variables(&self) -> Vec<String> {
        let mut names = self.names();
        names.retain(|name| self.ledger.is_variable(name));
        names
    }

    /// Mostly switches off one or two of the names, sometimes many.
    pub fn valuation_over(&mut self, names: &[String]) -> Valuation {
        let size = self.generator.pick(&[1, 1, 1, 2, 2, 3, 6]).min(names.len());
        let mut entry = |_| (self.generator.pick(names), self.generator.chance(8));
        let valuation = Valuation((0..size).map(&mut entry).collect());
        // A label that is off while its own `tx#N` is on, or the reverse, has no stated meaning.
        let contradicts = |entry: &Entry| {
            let is_on = |name| valuation.0.get(name) == Some(&true);
            entry.is_switched_off(&valuation) && entry.names().any(is_on)
        };
        if self.ledger.entries.iter().any(contradicts) {
            return Valuation::without(valuation.0.into_keys());
        }
        valuation
    }
}

impl Drop for History {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("-- UPPROV_SEEDS={}\n{}", self.seed, self.script.join("\n"));
        }
    }
}
