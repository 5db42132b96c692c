//! A tracked history, and the two ways to learn how it would have gone otherwise.

use crate::lab::Database;
use crate::measure::digest::{Columns, Digest};
use crate::measure::timing::{median, timed};
use crate::progress;
use crate::report::{Report, Target};
use crate::workloads::dataset::{Dataset, InputRow, Transaction, WorkingCopy};
use crate::workloads::{EVERYTHING, assert_exact, without};
use upprov_tests::Session;

/// Answers are quick, so each re-run is followed by this many.
pub const ANSWERS_PER_RERUN: usize = 5;

pub enum Absent {
    /// By its position in the log.
    Transaction(usize),
    Row(InputRow),
}

pub struct Question {
    pub name: String,
    absent: Absent,
    valuation: String,
}

pub struct Rerun {
    restore_seconds: f64,
    replay_seconds: f64,
    pub result: Digest,
}

impl Rerun {
    pub fn seconds(&self) -> f64 {
        self.restore_seconds + self.replay_seconds
    }
}

pub struct Scenario<'d> {
    database: &'d Database<'d>,
    dataset: Dataset,
    log: Vec<Transaction>,
    pub questions: Vec<Question>,
    pub tracked: WorkingCopy,
    today: Digest,
}

fn label(position: usize) -> String {
    format!("t{position}")
}

impl<'d> Scenario<'d> {
    /// Runs the log on a tracked copy of the input.
    pub fn record(
        database: &'d Database,
        dataset: Dataset,
        log: Vec<Transaction>,
        absences: Vec<(String, Absent)>,
    ) -> Self {
        progress::step("tracking, and recording the history");
        let tracked = dataset.tracked(database);
        let question = |(name, absent)| Question {
            name,
            valuation: without(&match &absent {
                Absent::Transaction(position) => label(*position),
                Absent::Row(row) => tracked.variable(row),
            }),
            absent,
        };
        let questions = absences.into_iter().map(question).collect();
        for (position, statements) in log.iter().enumerate() {
            tracked
                .session
                .labelled(&label(position), &statements.join("; "));
        }
        Self {
            database,
            dataset,
            log,
            questions,
            today: tracked.digest(Columns::bag),
            tracked,
        }
    }

    /// The baseline, which is also the oracle. A transaction takes one round trip.
    pub fn rerun(&self, dataset: Dataset, question: &Question) -> Rerun {
        progress::step(&format!("re-running without {}", question.name));
        let (row, skipped) = match &question.absent {
            Absent::Row(row) => (Some(row), None),
            Absent::Transaction(position) => (None, Some(*position)),
        };
        let copy = dataset.plain(self.database, row);
        let (replay_seconds, ()) = timed(|| {
            for (position, statements) in self.log.iter().enumerate() {
                if Some(position) != skipped {
                    copy.session.run(&statements.join("; "));
                }
                progress::tick("transaction", position + 1, self.log.len());
            }
        });
        let rerun = Rerun {
            restore_seconds: copy.restore_seconds,
            replay_seconds,
            result: copy.digest(Columns::bag),
        };
        copy.discard();
        assert_ne!(rerun.result, self.today, "the question changes nothing");
        rerun
    }

    /// A new backend, which has loaded its catalogs but cannot have cached the answer.
    fn warm_session(&self) -> Session {
        let session = self.tracked.new_session(self.database);
        self.diff(&session, EVERYTHING, self.today);
        session
    }

    fn diff(&self, session: &Session, valuation: &str, expected: Digest) -> f64 {
        let query = |table: &&str| Columns::of(session, table).diff(valuation);
        let queries: Vec<String> = self.dataset.tables.iter().map(query).collect();
        let (seconds, change) = timed(|| queries.iter().map(|q| Digest::read(session, q)).sum());
        assert_eq!(self.today + change, expected, "prov_diff of {valuation}");
        assert_exact(session);
        seconds
    }

    /// The time of `prov_diff` on every table.
    pub fn diff_time(&self, question: &Question, expected: Digest) -> f64 {
        self.diff(&self.warm_session(), &question.valuation, expected)
    }

    /// The median time to count the rows of `prov_what_if` on every table.
    pub fn whole_table_time(&self, question: &Question, expected: Digest) -> f64 {
        let world = |table: &str| format!("prov_what_if(NULL::{table}, {})", question.valuation);
        let digest = self.tracked.digest(|columns, t| columns.bag(&world(t)));
        assert_eq!(digest, expected, "prov_what_if without {}", question.name);
        median((0..ANSWERS_PER_RERUN).map(|_| {
            let count = |table: &str| format!("SELECT count(*) FROM {}", world(table));
            let (seconds, rows) = self.tracked.sum(&self.warm_session(), count);
            assert_eq!(rows, expected.rows);
            seconds
        }))
    }

    /// Alternates re-runs and diffs for each question.
    pub fn race(&self, reruns_each: usize, target: Target, report: &mut Report) {
        for question in &self.questions {
            let (mut reruns, mut diffs) = (Vec::new(), Vec::new());
            for _ in 0..reruns_each {
                let rerun = self.rerun(self.dataset, question);
                diffs
                    .extend((0..ANSWERS_PER_RERUN).map(|_| self.diff_time(question, rerun.result)));
                reruns.push(rerun);
            }
            let (name, diff) = (&question.name, median(diffs));
            let whole = median(reruns.iter().map(Rerun::seconds));
            let replay = median(reruns.iter().map(|rerun| rerun.replay_seconds));
            let figure = |baseline| format!("without {name}: {baseline} / `prov_diff`");
            report.times(&figure("restore and re-run"), [whole, diff], target);
            report.times(&figure("re-run alone"), [replay, diff], Target::None);
        }
    }
}
