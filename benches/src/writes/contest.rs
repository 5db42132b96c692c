//! Runs one workload under each recorder, in databases of their own, and compares the costs.

use super::recorder::Recorder;
use crate::lab::{Database, Lab, Numbers};
use crate::measure::timing::{Rounds, median};
use crate::measure::wal_position;
use crate::progress;
use crate::report::{Report, Target, Unit};

pub struct Contender<'lab> {
    pub recorder: Recorder,
    pub database: Database<'lab>,
    tables: &'static [&'static str],
}

/// A contender for each recorder, on tables that `load` creates.
pub fn contenders<'lab>(
    lab: &'lab Lab,
    tables: &'static [&'static str],
    load: impl Fn(&Database),
) -> Vec<Contender<'lab>> {
    let prepare = |recorder: Recorder| {
        progress::step(&format!("loading: {}", recorder.name()));
        let database = lab.database();
        load(&database);
        recorder.install(&database, tables);
        database.run("VACUUM ANALYZE");
        Contender {
            recorder,
            database,
            tables,
        }
    };
    Recorder::available(lab).into_iter().map(prepare).collect()
}

/// What a contender has done so far.
struct Counters {
    recorded: i64,
    history_bytes: i64,
    updates: i64,
    hot_updates: i64,
}

impl Contender<'_> {
    fn own_tables(&self) -> String {
        format!("relname = ANY ('{{{}}}')", self.tables.join(","))
    }

    /// Waits until the statistics show that many updates, since backends report them late.
    fn counters(&self, updates: i64) -> Counters {
        let own = self.own_tables();
        let sum = |what: &str| format!("SELECT sum({what}) FROM pg_stat_user_tables WHERE");
        let database = &self.database;
        database.run("SELECT pg_stat_force_next_flush()");
        database.wait_for(&format!("SELECT ({} {own}) >= {updates}", sum("n_tup_upd")));
        let size = sum("pg_total_relation_size(relid)");
        Counters {
            recorded: self.recorder.recorded(database, self.tables),
            history_bytes: database.number(&format!("{size} NOT {own}")),
            updates: database.number(&format!("{} {own}", sum("n_tup_upd"))),
            hot_updates: database.number(&format!("{} {own}", sum("n_tup_hot_upd"))),
        }
    }
}

pub struct Workload<'w> {
    /// The rows that one run updates and inserts.
    pub updated: u32,
    pub inserted: u32,
    /// Runs once, and returns the time to report.
    pub run: &'w dyn Fn(&Database) -> f64,
    /// Comes after each run, and is not measured.
    pub tidy: &'w str,
}

/// Bytes are for one changed row.
struct Cost {
    recorder: Recorder,
    seconds: f64,
    wal_bytes: f64,
    history_bytes: f64,
    hot_share: f64,
}

pub struct Costs {
    costs: Vec<Cost>,
    /// How often each contender ran.
    pub runs: u32,
}

impl Workload<'_> {
    pub fn measure(&self, contenders: &[&Contender], rounds: Rounds) -> Costs {
        let before: Vec<Counters> = contenders.iter().map(|c| c.counters(0)).collect();
        let samples = rounds.interleave(contenders, |Contender { database, .. }| {
            let start = wal_position(database);
            let seconds = (self.run)(database);
            let wal_bytes = wal_position(database) - start;
            database.run(self.tidy);
            (seconds, wal_bytes as f64)
        });
        let runs = samples[0].len() as u32;
        let (updated, inserted) = ((runs * self.updated).into(), (runs * self.inserted).into());
        let rows = f64::from(self.updated + self.inserted);

        let mut costs = Vec::new();
        for ((contender, before), samples) in contenders.iter().zip(before).zip(samples) {
            let (recorder, after) = (
                contender.recorder,
                contender.counters(before.updates + updated),
            );
            assert_eq!(
                after.recorded - before.recorded,
                recorder.keeps(updated, inserted),
                "changes in the history of {recorder:?}"
            );
            costs.push(Cost {
                recorder,
                seconds: median(samples.iter().map(|sample| sample.0)),
                wal_bytes: median(samples.iter().map(|sample| sample.1)) / rows,
                history_bytes: (after.history_bytes - before.history_bytes) as f64
                    / (rows * f64::from(runs)),
                hot_share: (after.hot_updates - before.hot_updates) as f64 / updated as f64,
            });
        }
        Costs { costs, runs }
    }
}

/// One of a [`Cost`]'s figures.
struct Figure<'f>(&'f str, Unit, fn(&Cost) -> f64);

impl Costs {
    /// Adds no row when either recorder did not run.
    fn compare(&self, report: &mut Report, figure: &Figure, pair: [Recorder; 2], target: Target) {
        let Figure(name, unit, value) = figure;
        let cost = |recorder| self.costs.iter().find(|cost| cost.recorder == recorder);
        if let [Some(a), Some(b)] = pair.map(cost) {
            let name = format!("{name}: {} / {}", a.recorder.name(), b.recorder.name());
            report.ratio(&name, *unit, [value(a), value(b)], target);
        }
    }

    pub fn report_time(&self, report: &mut Report, name: &str, target: Target) {
        use Recorder::{Audit, Periods, Untracked, Upprov};
        let time = Figure(name, Unit::Seconds, |cost| cost.seconds);
        self.compare(report, &time, [Upprov, Untracked], target);
        for rival in [Audit, Periods] {
            self.compare(report, &time, [rival, Untracked], Target::None);
            self.compare(report, &time, [Upprov, rival], Target::Below(1.0));
        }
    }

    pub fn report_bytes(&self, report: &mut Report) {
        use Recorder::{Audit, Periods, Upprov};
        let history = Figure("history a row", Unit::Bytes, |cost| cost.history_bytes);
        let wal = Figure("WAL a row", Unit::Bytes, |cost| cost.wal_bytes);
        for figure in [&history, &wal] {
            self.compare(report, figure, [Upprov, Audit], Target::Below(1.0));
            self.compare(report, figure, [Upprov, Periods], Target::None);
        }
        self.report_wal(report, Target::None);
    }

    pub fn report_wal(&self, report: &mut Report, target: Target) {
        let wal = Figure("WAL a row", Unit::Bytes, |cost| cost.wal_bytes);
        let pair = [Recorder::Upprov, Recorder::Untracked];
        self.compare(report, &wal, pair, target);
    }

    pub fn report_hot_share(&self, report: &mut Report) {
        let hot = Figure("HOT updates", Unit::Share, |cost| cost.hot_share);
        let pair = [Recorder::Upprov, Recorder::Untracked];
        self.compare(report, &hot, pair, Target::AtLeast(0.95));
    }

    pub fn report_method(&self, report: &mut Report) {
        report.note(format!("Medians of {} runs.", self.runs));
        if !self.costs.iter().any(|c| c.recorder == Recorder::Periods) {
            report.note("`periods` is left out: this server does not have it.");
        }
    }
}
