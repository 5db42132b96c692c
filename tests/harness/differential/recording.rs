//! The tracked side: runs transactions as a client would, and asks upprov about them.

use super::script::TRACKED;
use super::step::{Command, Transaction, copy_in, forget_before};
use super::verdict::{Answer, Caveat, TableAnswer, is_intended};
use crate::Tracking;
use crate::examples::without;
use crate::{Db, Report, literal, unique_name};
use std::ops::Range;

/// What became of a transaction in the recorded run.
pub enum Fate {
    Committed,
    /// It is in no world.
    Failed(Box<Report>),
    /// A `SELECT` in a transaction that wrote nothing is a read, and so is in no world either.
    Read,
}

/// Is called after each command, inside its transaction.
type Watch<'a> = &'a mut dyn FnMut(&Command);

pub struct Recording<'a> {
    db: &'a Db,
    pub tables: Vec<String>,
    /// Keeps this script's labels apart from those of earlier ones in the database.
    prefix: String,
}

impl<'a> Recording<'a> {
    pub fn start(db: &'a Db, tracking: Tracking) -> Self {
        let tables = db.bag(&format!("SELECT relname FROM {TRACKED}"));
        assert!(!tables.is_empty(), "there is no table to compare");
        db.track(
            &tables.iter().map(String::as_str).collect::<Vec<_>>(),
            tracking,
        );
        Self {
            db,
            tables,
            prefix: unique_name("script"),
        }
    }

    pub fn label(&self, number: usize) -> String {
        format!("{}_{number}", self.prefix)
    }

    fn valuation(&self, off: &[usize]) -> String {
        let labels: Vec<String> = off.iter().map(|&number| self.label(number)).collect();
        without(&labels.iter().map(String::as_str).collect::<Vec<_>>())
    }

    fn begin(&self, number: usize) {
        let label = self.label(number);
        self.db
            .run(&format!("BEGIN; SET LOCAL upprov.label = '{label}'"));
    }

    pub fn undo(&self, number: usize, undone: &[usize]) -> Result<(), Box<Report>> {
        self.undo_to(number, &self.valuation(undone))
    }

    pub fn undo_to(&self, number: usize, valuation: &str) -> Result<(), Box<Report>> {
        self.begin(number);
        let undo = format!("SELECT prov_undo({valuation}); COMMIT");
        let outcome = self.db.try_run(&undo);
        if outcome.is_err() {
            self.db.run("ROLLBACK");
        }
        outcome.map(drop)
    }

    /// Forgets what came before these steps. Returns 1 if that was any transaction, and else 0.
    pub fn forget(&self, kept: Range<usize>) -> usize {
        let names: Vec<String> = kept.map(|number| literal(&self.label(number))).collect();
        let before = self.recorded().len();
        self.db.run(&forget_before(&names.join(", ")));
        usize::from(self.recorded().len() < before)
    }

    fn send(&self, command: &Command) -> Result<(), Box<Report>> {
        match command {
            Command::Sql(sql) => self.db.try_run(sql).map(drop),
            Command::Copy { table, rows } => {
                let (statement, data) = copy_in(table, rows);
                self.db.try_copy_in(&statement, &data)
            }
            Command::RolledBack(commands) => {
                self.db.run("SAVEPOINT back");
                match commands.iter().try_for_each(|command| self.send(command)) {
                    Err(report) if !is_intended(&report) => Err(report),
                    _ => self.db.try_run("ROLLBACK TO back").map(drop),
                }
            }
        }
    }

    pub fn run(&self, number: usize, transaction: &Transaction) -> Fate {
        self.run_watching(number, transaction, &mut |_| {})
    }

    pub fn run_watching(&self, number: usize, transaction: &Transaction, watch: Watch) -> Fate {
        self.try_run(number, transaction, watch)
            .unwrap_or_else(|report| {
                assert!(!report.code.is_empty(), "lost the server: {report:#?}");
                self.db.run("ROLLBACK");
                Fate::Failed(report)
            })
    }

    fn try_run(
        &self,
        number: usize,
        transaction: &Transaction,
        watch: Watch,
    ) -> Result<Fate, Box<Report>> {
        let Transaction { prelude, commands } = transaction;
        for sql in prelude {
            self.db.run(sql);
        }
        let mut kept = commands.iter().filter_map(Command::for_replay);
        let selects = kept.any(|sql| sql.starts_with("SELECT"));
        let before = selects.then(|| self.versions());
        self.begin(number);
        for command in commands {
            self.send(command)?;
            watch(command);
        }
        let wrote_nothing = before.is_some_and(|before| before == self.versions());
        // Beside writes that met no row, it is left open whether a `SELECT` counts as a read.
        if wrote_nothing && commands.len() > 1 {
            self.db.run("ROLLBACK");
            return Ok(Fate::Read);
        }
        self.db.try_run("COMMIT")?;
        // Its function's own writes can get it recorded, though they met no row.
        if wrote_nothing && !self.recorded().contains(&number) {
            return Ok(Fate::Read);
        }
        Ok(Fate::Committed)
    }

    /// Changes whenever a row does, in a tracked table or another.
    fn versions(&self) -> Vec<String> {
        let selects = self.db.rows(
            "SELECT format('SELECT tableoid, ctid, xmin FROM %s', oid::regclass) FROM pg_class
             WHERE relkind = 'r' AND relnamespace IN ('app'::regnamespace, 'aside'::regnamespace, pg_my_temp_schema())",
        );
        self.db.bag(&selects.join(";"))
    }

    /// The numbers of the transactions that a valuation can name.
    pub fn recorded(&self) -> Vec<usize> {
        let prefix = format!("{}_", self.prefix);
        let names = self.db.rows("SELECT name FROM prov_transactions");
        let numbers = names.iter().filter_map(|name| name.strip_prefix(&prefix));
        numbers.map(|n| n.parse().expect("a number")).collect()
    }

    pub fn problems(&self) -> Vec<String> {
        self.db
            .rows("SELECT relation, problem FROM prov_tables, prov_verify(relation)")
    }

    pub fn ask(&self, off: &[usize]) -> Answer {
        self.ask_about(&self.valuation(off))
    }

    pub fn ask_about(&self, valuation: &str) -> Answer {
        self.db.notices();
        let ask = |table: &String| {
            let sql = format!("SELECT id, k, v FROM prov_what_if(NULL::{table}, {valuation})");
            let mut rows = self.db.try_rows(&sql);
            rows.iter_mut().for_each(|rows| rows.sort());
            TableAnswer {
                table: table.clone(),
                rows,
                warned: !self.db.warnings().is_empty(),
            }
        };
        let tables = self.tables.iter().map(ask).collect();
        let caveats = format!("SELECT kind, relation, detail FROM prov_caveats({valuation})");
        let caveat = |row: Vec<Option<String>>| Caveat {
            kind: row[0].clone().expect("a caveat has a kind"),
            table: row[1].clone(),
            detail: row[2].clone().unwrap_or_default(),
        };
        let caveats = self.db.try_cells(&caveats);
        Answer {
            tables,
            caveats: caveats.map(|rows| rows.into_iter().map(caveat).collect()),
        }
    }
}
