//! The tracked side: runs transactions as a client would, and asks upprov about them.

use super::script::{TRACKED, Transaction};
use super::verdict::{Answer, Caveat, TableAnswer};
use crate::examples::without;
use crate::{Db, Report, unique_name};

/// What became of a transaction in the recorded run.
pub enum Fate {
    Committed,
    /// It is in no world.
    Failed(Box<Report>),
    /// A `SELECT` in a transaction that wrote nothing is a read, and so is in no world either.
    Read,
}

pub struct Recording<'a> {
    db: &'a Db,
    pub tables: Vec<String>,
    /// Keeps this script's labels apart from those of earlier ones in the database.
    prefix: String,
}

impl<'a> Recording<'a> {
    pub fn start(db: &'a Db) -> Self {
        let tables = db.bag(&format!("SELECT relname FROM {TRACKED}"));
        assert!(!tables.is_empty(), "there is no table to compare");
        db.track(&tables.iter().map(String::as_str).collect::<Vec<_>>());
        Self {
            db,
            tables,
            prefix: unique_name("script"),
        }
    }

    fn label(&self, number: usize) -> String {
        format!("{}_{number}", self.prefix)
    }

    pub fn run(&self, transaction: &Transaction) -> Fate {
        self.try_run(transaction).unwrap_or_else(|report| {
            assert!(!report.code.is_empty(), "lost the server: {report:#?}");
            self.db.run("ROLLBACK");
            Fate::Failed(report)
        })
    }

    fn try_run(&self, transaction: &Transaction) -> Result<Fate, Box<Report>> {
        let Transaction { number, commands } = transaction;
        let selects = commands.iter().any(|sql| sql.starts_with("SELECT"));
        let before = selects.then(|| self.versions());
        let label = self.label(*number);
        self.db
            .run(&format!("BEGIN; SET LOCAL upprov.label = '{label}'"));
        for command in commands {
            self.db.try_run(command)?;
        }
        let wrote_nothing = before.is_some_and(|before| before == self.versions());
        // Beside writes that met no row, it is left open whether a `SELECT` counts as a read.
        if wrote_nothing && commands.len() > 1 {
            self.db.run("ROLLBACK");
            return Ok(Fate::Read);
        }
        self.db.try_run("COMMIT")?;
        // Its function's own writes can get it recorded, though they met no row.
        if wrote_nothing && !self.recorded().contains(number) {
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

    pub fn ask(&self, off: &[usize]) -> Answer {
        let labels: Vec<String> = off.iter().map(|&number| self.label(number)).collect();
        let valuation = without(&labels.iter().map(String::as_str).collect::<Vec<_>>());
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
        let caveats = format!("SELECT kind, relation FROM prov_caveats({valuation})");
        let caveat = |row: Vec<Option<String>>| Caveat {
            kind: row[0].clone().expect("a caveat has a kind"),
            table: row[1].clone(),
        };
        let caveats = self.db.try_cells(&caveats);
        Answer {
            tables,
            caveats: caveats.map(|rows| rows.into_iter().map(caveat).collect()),
        }
    }
}
