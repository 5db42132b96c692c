//! A hand-written history on tracked tables, judged by replaying it on an untracked copy.

mod outcome;

use crate::Tracking;
use crate::examples::without;
use crate::{Db, Report, Session, literal};
use outcome::{Outcome, transact};
use std::cell::{Ref, RefCell};
use std::ops::Deref;

enum Step {
    Transaction(Transaction),
    /// Happens in every world.
    Alteration(String),
}

struct Transaction {
    label: String,
    commands: Vec<String>,
    outcomes: Vec<Outcome>,
    committed: bool,
    ended_at: String,
}

/// Dereferences to the tracked database.
pub struct Scenario {
    db: Db,
    copy: Db,
    setup: String,
    tables: RefCell<Vec<String>>,
    steps: RefCell<Vec<Step>>,
}

impl Scenario {
    /// Runs `setup` in a new database, then tracks `tables`, which are named as in SQL.
    #[track_caller]
    pub fn new(setup: &str, tables: &[&str]) -> Self {
        Self::on(Db::new(), setup, tables)
    }

    #[track_caller]
    pub fn without_column(setup: &str, tables: &[&str]) -> Self {
        Self::start(Db::new(), setup, tables, Tracking::WithoutColumn)
    }

    #[track_caller]
    pub fn on(db: Db, setup: &str, tables: &[&str]) -> Self {
        Self::start(db, setup, tables, Tracking::WithColumn)
    }

    #[track_caller]
    fn start(db: Db, setup: &str, tables: &[&str], tracking: Tracking) -> Self {
        db.run(setup);
        db.track(tables, tracking);
        Self {
            copy: Db::bare(&format!("ENCODING {}", db.value("SHOW server_encoding"))),
            db,
            setup: setup.into(),
            tables: RefCell::new(tables.iter().map(|&table| table.into()).collect()),
            steps: RefCell::default(),
        }
    }

    /// Runs statements that must succeed, as one labelled transaction.
    #[track_caller]
    pub fn commit(&self, label: &str, sql: &str) {
        self.commit_in(&self.db, label, sql);
    }

    /// Like [`Self::commit`], on another connection.
    #[track_caller]
    pub fn commit_in(&self, session: &Session, label: &str, sql: &str) {
        let errors = self.record(session, label, &[sql]);
        assert!(errors.is_empty(), "{sql}\nfailed: {errors:#?}");
    }

    /// Sends commands one by one inside a labelled transaction, and returns the SQLSTATEs of those
    /// that failed, the final `COMMIT` included.
    pub fn attempt(&self, label: &str, commands: &[&str]) -> Vec<String> {
        let errors = self.record(&self.db, label, commands);
        errors.into_iter().map(|(code, _)| code).collect()
    }

    fn record(&self, session: &Session, label: &str, commands: &[&str]) -> Vec<(String, String)> {
        let commands: Vec<String> = commands.iter().map(|&sql| sql.into()).collect();
        let (outcomes, committed) = transact(session, label, &commands, "COMMIT");
        let errors = outcomes.iter().filter_map(|o| o.clone().err()).collect();
        self.steps.borrow_mut().push(Step::Transaction(Transaction {
            label: label.into(),
            commands,
            outcomes,
            committed,
            ended_at: self.db.value("SELECT clock_timestamp()"),
        }));
        errors
    }

    /// Runs DDL, which no hypothesis switches off.
    #[track_caller]
    pub fn alter(&self, sql: &str) {
        if let Err(report) = self.try_alter(sql) {
            panic!("{sql}\nfailed: {report:#?}");
        }
    }

    pub fn try_alter(&self, sql: &str) -> Result<(), Box<Report>> {
        self.db.try_run(sql)?;
        self.steps.borrow_mut().push(Step::Alteration(sql.into()));
        Ok(())
    }

    /// Names the tracked tables again, after they were renamed.
    pub fn rename_tables(&self, tables: &[&str]) {
        *self.tables.borrow_mut() = tables.iter().map(|&table| table.into()).collect();
    }

    /// The application saw what it sees on untracked tables, and history holds what happened:
    /// the empty valuation, and each moment since the last alteration, give the tables as they were.
    #[track_caller]
    pub fn assert_recorded(&self) {
        self.reset_copy();
        let steps = self.steps.borrow();
        assert!(!steps.is_empty(), "there is no history to compare");
        let altered = steps.iter().rposition(|s| matches!(s, Step::Alteration(_)));
        for (position, step) in steps.iter().enumerate() {
            match step {
                Step::Alteration(sql) => drop(self.copy.run(sql)),
                Step::Transaction(real) => {
                    let (outcomes, _) = transact(&self.copy, &real.label, &real.commands, "COMMIT");
                    for (i, untracked) in outcomes.iter().enumerate() {
                        let sql = real.commands.get(i).map_or("COMMIT", String::as_str);
                        assert_eq!(&real.outcomes[i], untracked, "{}: {sql}", real.label);
                    }
                    if altered < Some(position) {
                        let moment = literal(&real.ended_at);
                        self.assert_copy_equals(|t| format!("prov_as_of(NULL::{t}, {moment})"));
                    }
                }
            }
        }
        self.assert_copy_equals(str::to_owned);
        for table in self.tables().iter() {
            self.db.assert_consistent(table);
        }
    }

    /// The history is recorded, and switching off any one label gives the replay, with no warning.
    #[track_caller]
    pub fn assert_exact(&self) {
        self.assert_recorded();
        for label in self.labels() {
            self.assert_exact_without(&[&label]);
        }
    }

    /// Like [`Self::assert_exact`], but a label without which the replay fails must give a warning.
    #[track_caller]
    pub fn assert_exact_where_possible(&self) {
        self.assert_recorded();
        for label in self.labels() {
            match self.replay(&[&label]) {
                Ok(()) => self.assert_copy_is_world_without(&[&label]),
                Err(_) => self.assert_exact_or_warned_without(&[&label]),
            }
        }
    }

    #[track_caller]
    fn assert_copy_is_world_without(&self, labels: &[&str]) {
        self.db.notices();
        for table in self.tables().iter() {
            self.assert_what_if_equals_copy(table, &without(labels));
        }
        assert_eq!(self.db.warnings(), [], "without {labels:?}");
    }

    /// The history is recorded, and switching off any one label gives the replay or a warning.
    #[track_caller]
    pub fn assert_exact_or_warned(&self) {
        self.assert_recorded();
        for label in self.labels() {
            self.assert_exact_or_warned_without(&[&label]);
        }
    }

    #[track_caller]
    pub fn assert_exact_without(&self, labels: &[&str]) {
        assert_eq!(self.replay(labels), Ok(()), "the replay without {labels:?}");
        self.assert_copy_is_world_without(labels);
    }

    /// The what-if equals the replay, whether or not it warns.
    #[track_caller]
    pub fn assert_right_without(&self, labels: &[&str]) {
        assert_eq!(self.replay(labels), Ok(()), "the replay without {labels:?}");
        self.db.notices();
        for table in self.tables().iter() {
            self.assert_what_if_equals_copy(table, &without(labels));
        }
    }

    /// Each table equals the replay, or warns of a caveat that `prov_caveats` lists. If a later
    /// transaction fails in the replay, some table must warn, or raise the same error.
    #[track_caller]
    pub fn assert_exact_or_warned_without(&self, labels: &[&str]) {
        let (replayed, valuation) = (self.replay(labels), without(labels));
        let mut objected = false;
        for table in self.tables().iter() {
            self.db.notices();
            let what_if = format!("SELECT FROM prov_what_if(NULL::{table}, {valuation})");
            if let Err(report) = self.db.try_run(&what_if) {
                let is_foreseen = replayed.as_ref().is_err_and(|code| *code == report.code);
                assert!(is_foreseen, "{what_if}\nfailed: {report:#?}");
                objected = true;
            } else if !self.db.warnings().is_empty() {
                assert_ne!(self.db.caveats(labels), [""; 0], "{what_if}\nwarned");
                objected = true;
            } else if replayed.is_ok() {
                self.assert_what_if_equals_copy(table, &valuation);
            }
        }
        assert!(
            replayed.is_ok() || objected,
            "without {labels:?} the replay gives {replayed:?}, but no what-if warns or fails"
        );
    }

    /// Undoes the labels, which must leave what the replay leaves. This ends the scenario.
    #[track_caller]
    pub fn assert_undoes(&self, labels: &[&str]) {
        assert_eq!(self.replay(labels), Ok(()), "the replay without {labels:?}");
        self.db
            .run(&format!("SELECT * FROM prov_undo({})", without(labels)));
        self.assert_copy_equals(str::to_owned);
        for table in self.tables().iter() {
            self.db.assert_consistent(table);
        }
    }

    /// The labels of the transactions that committed. There must be one.
    #[track_caller]
    pub fn labels(&self) -> Vec<String> {
        let mut labels = Vec::new();
        for step in self.steps.borrow().iter() {
            if let Step::Transaction(real) = step
                && real.committed
                && !labels.contains(&real.label)
            {
                labels.push(real.label.clone());
            }
        }
        assert!(!labels.is_empty(), "no transaction has committed");
        labels
    }

    #[track_caller]
    fn tables(&self) -> Ref<'_, Vec<String>> {
        let tables = self.tables.borrow();
        assert!(!tables.is_empty(), "there is no table to compare");
        tables
    }

    fn reset_copy(&self) {
        let schemas = "SELECT format('DROP SCHEMA %I CASCADE', nspname) FROM pg_namespace
                       WHERE nspname !~ '^pg_|^information_schema$'";
        self.copy.run(&self.copy.rows(schemas).join(";"));
        self.copy
            .run("DISCARD TEMP; CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC");
        self.copy.run(&self.setup);
    }

    /// Leaves the copy in the world without `labels`. If something more fails there, stops and
    /// returns its SQLSTATE; that is empty if a command fails only in the recorded run.
    #[track_caller]
    pub fn replay(&self, labels: &[&str]) -> Result<(), String> {
        assert!(!labels.is_empty(), "nothing is switched off");
        self.reset_copy();
        self.steps.borrow().iter().try_for_each(|step| match step {
            Step::Alteration(sql) => self.copy.try_run(sql).map(drop).map_err(|e| e.code),
            Step::Transaction(real) => {
                // Those switched off still run, so that they draw the same values from sequences.
                let counts = real.committed && !labels.contains(&real.label.as_str());
                let end = if counts { "COMMIT" } else { "ROLLBACK" };
                let (outcomes, _) = transact(&self.copy, &real.label, &real.commands, end);
                let mut pairs = outcomes.into_iter().zip(&real.outcomes);
                match pairs.find(|(replayed, real)| counts && replayed.is_err() != real.is_err()) {
                    Some((replayed, _)) => Err(replayed.err().unwrap_or_default().0),
                    None => Ok(()),
                }
            }
        })
    }

    #[track_caller]
    fn assert_copy_equals(&self, source: impl Fn(&str) -> String) {
        for table in self.tables().iter() {
            let (row, source) = (self.copy.row_constructor(table, "r"), source(table));
            assert_eq!(
                self.db.bag(&format!("SELECT {row} FROM {source} r")),
                self.copy.bag(&format!("SELECT {row} FROM {table} r")),
                "{source} (left) differs from the replay"
            );
        }
    }

    /// Checks `prov_what_if`, `prov_diff` and `prov_eval`, which each find their own way there.
    #[track_caller]
    fn assert_what_if_equals_copy(&self, table: &str, valuation: &str) {
        let [row, old, new] = ["r", "(actual)", "(hypothetical)"]
            .map(|record| self.copy.row_constructor(table, record) + "::text");
        let expected = self.copy.bag(&format!("SELECT {row} FROM {table} r"));
        let what_if = format!("SELECT {row} FROM prov_what_if(NULL::{table}, {valuation}) r");
        let patched = format!(
            "WITH diff AS (SELECT * FROM prov_diff(NULL::{table}, {valuation}))
             SELECT {row} FROM {table} r
             UNION ALL SELECT {new} FROM diff WHERE change <> 'delete'
             EXCEPT ALL SELECT {old} FROM diff WHERE change <> 'insert'"
        );
        for sql in [what_if, patched] {
            assert_eq!(self.db.bag(&sql), expected, "{sql}\n(left) is no replay");
        }
        let surviving = format!("SELECT {row} FROM {table} r WHERE prov_eval(r.prov, {valuation})");
        for row in self.db.rows(&surviving) {
            assert!(expected.contains(&row), "{surviving}\nkeeps {row}");
        }
    }
}

impl Deref for Scenario {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}
