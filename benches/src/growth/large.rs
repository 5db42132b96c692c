//! Time and memory for a statement of millions of rows, and a transaction of a million statements.

use super::LINEAR;
use crate::lab::{Database, Lab};
use crate::measure::digest::{Columns, Digest};
use crate::measure::memory::peak_during;
use crate::measure::timing::timed;
use crate::progress;
use crate::report::{MEGABYTE, Report, Target, Unit, grouped};
use crate::workloads::{accounts, assert_exact, without};
use upprov_tests::Session;

const MEMORY_LIMIT: f64 = 256.0 * MEGABYTE;

pub fn rows(lab: &Lab) -> Report {
    let rows = lab.size(5_000_000, 20_000);
    let title = format!("One `UPDATE` of {} rows", grouped(rows));
    compare(title, "row", rows, |rows| {
        repair(lab, rows, rows, "UPDATE accounts SET balance = balance + 1")
    })
}

pub fn statements(lab: &Lab) -> Report {
    let statements = lab.size(1_000_000, 10_000);
    let title = format!("One transaction of {} statements", grouped(statements));
    compare(title, "statement", statements, |statements| {
        let rows = statements / 10;
        let sql = format!(
            "DO $$ BEGIN FOR i IN 1..{statements} LOOP
               UPDATE accounts SET balance = balance + 1 WHERE id = 1 + i % {rows};
             END LOOP; END $$"
        );
        // Tracking does not depend on the statements that come after it.
        repair(lab, rows, statements, &sql).split_off(1)
    })
}

/// Every row differs, and each of the later updates fires a trigger.
pub fn stamped(lab: &Lab) -> Report {
    let (rows, transactions) = (lab.size(5_000_000, 20_000), lab.size(100_000, 1_000));
    progress::step(&format!("loading {} rows", grouped(rows)));
    let database = lab.database();
    accounts::create_stamped(&database, rows);
    accounts::track(&database);
    database.labelled("mistake", "UPDATE accounts SET balance = balance - 100");
    database.run("VACUUM ANALYZE");
    accounts::deposit_from_client(&database, rows, transactions);

    let valuation = without("mistake");
    let diff = step(&database, "`prov_diff`", |session| {
        let differences = session.value(&format!(
            "SELECT (hypothetical).balance - (actual).balance, count(*)
             FROM prov_diff(NULL::accounts, {valuation}) GROUP BY 1"
        ));
        assert_eq!(differences, format!("100|{rows}"));
    });
    let undo = step(&database, "`prov_undo`", |session| {
        let counts = session.value(&format!("SELECT * FROM prov_undo({valuation})"));
        assert_eq!(counts, format!("accounts|0|{rows}|0"));
    });
    assert_eq!(accounts::total(&database), i64::from(transactions));

    let mut report = Report::new(format!(
        "{} differing rows with an `updated_at` trigger, and {} later transactions",
        grouped(rows),
        grouped(transactions)
    ));
    for step in [diff, undo] {
        step.report_memory(&mut report);
        report.note(format!("{} took {:.1} s.", step.name, step.seconds));
    }
    report
}

struct Step {
    name: &'static str,
    seconds: f64,
    peak_bytes: u64,
}

impl Step {
    fn report_memory(&self, report: &mut Report) {
        let figure = format!("{}, peak private memory / the limit", self.name);
        let bytes = [self.peak_bytes as f64, MEMORY_LIMIT];
        report.ratio(&figure, Unit::Bytes, bytes, Target::Below(1.0));
    }
}

fn compare(title: String, unit: &str, size: u32, run: impl Fn(u32) -> Vec<Step>) -> Report {
    let (small, large) = (run(size / 10), run(size));
    let mut report = Report::new(title);
    for (small, large) in small.iter().zip(&large) {
        let name = large.name;
        let figure = format!("{name}, time a {unit}: at this size / at a tenth");
        let each = [large.seconds, small.seconds * 10.0].map(|time| time / f64::from(size));
        report.times(&figure, each, LINEAR);
        large.report_memory(&mut report);
    }
    report.note("Each step is long, so it is timed once.");
    report
}

/// Tracks a table, makes so many deposits with `sql`, previews their removal and undoes them.
fn repair(lab: &Lab, rows: u32, deposits: u32, sql: &str) -> Vec<Step> {
    progress::step(&format!("loading {} rows", grouped(rows)));
    let database = accounts::database(lab, rows, false);
    let columns = Columns::of(&database, accounts::TABLE);
    let digest = || Digest::read(&database, &columns.bag(accounts::TABLE));
    let (original, valuation) = (digest(), without("mistake"));

    let track = step(&database, "`prov_track`", accounts::track);
    let write = step(&database, "writing", |s| s.labelled("mistake", sql));
    assert_eq!(accounts::total(&database), i64::from(deposits));
    let written = digest();
    let diff = step(&database, "`prov_diff`", |session| {
        let change = Digest::read(session, &columns.diff(&valuation));
        assert_eq!(written + change, original, "prov_diff");
    });
    let undo = step(&database, "`prov_undo`", |session| {
        let counts = session.value(&format!("SELECT * FROM prov_undo({valuation})"));
        assert_eq!(counts, format!("accounts|0|{rows}|0"));
    });
    assert_eq!(digest(), original, "the table after prov_undo");
    vec![track, write, diff, undo]
}

/// Uses a new backend, so that the memory is this step's alone.
fn step(database: &Database, name: &'static str, work: impl FnOnce(&Session)) -> Step {
    progress::step(name.trim_matches('`'));
    let session = database.connect();
    let (peak_bytes, (seconds, ())) = peak_during(&session, || timed(|| work(&session)));
    assert_exact(&session);
    Step {
        name,
        seconds,
        peak_bytes,
    }
}
