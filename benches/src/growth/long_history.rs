//! A day of one-row transactions, and what it does to writes, diffs and the search for a culprit.

use super::{FLAT, diff_time};
use crate::lab::{Database, Lab};
use crate::measure::timing::{Rounds, median, timed};
use crate::measure::wal_position;
use crate::progress;
use crate::report::{Report, Target, Unit, grouped};
use crate::workloads::accounts;
use upprov_tests::literal;

const HOURS: u32 = 20;
/// The transaction `probe` updates the first accounts, and so do a few after it, but not the day's.
const PROBED: u32 = 100;
const ROWS: u32 = 100_000;
const CULPRIT_HOUR: u32 = 9;
const CULPRIT_SQL: &str = "UPDATE accounts SET note = 'closed' WHERE id > 100 AND id <= 600";
const CULPRIT: &str = "billing|500";

fn transactions(lab: &Lab) -> u32 {
    lab.size(1_000_000, 10_000)
}

fn long_day(lab: &Lab) -> Database<'_> {
    lab.shared("long_day", |database| {
        live_a_day(database, transactions(lab))
    })
}

/// The table `hours` keeps the moment at which each part of the day began.
fn live_a_day(database: &Database, transactions: u32) {
    progress::step(&format!("running {} transactions", grouped(transactions)));
    accounts::create(database, ROWS);
    accounts::track(database);
    database.run("CREATE TABLE hours (hour int, began timestamptz)");
    let probe = format!("UPDATE accounts SET balance = balance + 1 WHERE id <= {PROBED}");
    database.labelled("probe", &probe);
    for hour in 0..HOURS {
        database.run(&format!(
            "INSERT INTO hours VALUES ({hour}, clock_timestamp())"
        ));
        accounts::deposit(database, 1..=PROBED, PROBED / HOURS);
        if hour == CULPRIT_HOUR {
            database.run("BEGIN; SET LOCAL upprov.actor = 'billing'");
            database.run(CULPRIT_SQL);
            database.run("COMMIT");
        }
        accounts::deposit(database, PROBED + 1..=ROWS, transactions / HOURS);
        progress::tick("part", hour as usize + 1, HOURS as usize);
    }
    database.run("VACUUM ANALYZE");
}

pub fn unrelated(lab: &Lab) -> Report {
    let (long, short) = (long_day(lab), lab.database());
    live_a_day(&short, transactions(lab) / 10);
    let rounds = lab.size(Rounds::new(21, 5.0), Rounds::QUICK);
    let diffs = rounds.duel([&long, &short], |day| diff_time(day, "probe", PROBED));

    // Long enough that every run pays for filings.
    let batch = lab.size(5_000, 100);
    let rounds = lab.size(Rounds::new(9, 10.0), Rounds::QUICK);
    let writes = rounds.interleave(&[&long, &short], |day| {
        let (before, start) = (accounts::total(day), wal_position(day));
        let seconds = accounts::deposit(day, PROBED + 1..=ROWS, batch);
        let wal_bytes = (wal_position(day) - start) as f64 / f64::from(batch);
        assert_eq!(accounts::total(day), before + i64::from(batch));
        [seconds, wal_bytes]
    });
    let medians =
        |figure: usize| [0, 1].map(|day| median(writes[day].iter().map(|run| run[figure])));

    let mut report = Report::new(format!(
        "Unrelated history in the same table: {} transactions / {}",
        grouped(transactions(lab)),
        grouped(transactions(lab) / 10)
    ));
    report.times("a one-row transaction", medians(0), FLAT);
    report.ratio("its WAL", Unit::Bytes, medians(1), FLAT);
    let figure = format!("`prov_diff` of {PROBED} rows");
    report.times(&figure, diffs, Target::AtMost(2.0));
    report
}

pub fn find(lab: &Lab) -> Report {
    let day = long_day(lab);
    let began = |hour| literal(&day.value(&format!("SELECT began FROM hours WHERE hour = {hour}")));
    let window = format!("{} AND {}", began(CULPRIT_HOUR), began(CULPRIT_HOUR + 1));
    let who = |filter: &str| {
        let (seconds, row) = timed(|| {
            day.value(&format!(
                "SELECT name, actor, rows FROM prov_transactions {filter} ORDER BY rows DESC LIMIT 1"
            ))
        });
        let (name, found) = row.split_once('|').expect("three columns");
        assert_eq!(found, CULPRIT);
        (seconds, literal(name))
    };
    let what = |name: &str| {
        let query = format!("SELECT sql FROM prov_statements WHERE transaction = {name}");
        let (seconds, sql) = timed(|| day.value(&query));
        assert!(sql.contains("'closed'") && sql.contains("600"), "{sql}");
        seconds
    };
    let rounds = lab.size(Rounds::new(5, 5.0), Rounds::QUICK);
    let filters = [
        format!("WHERE committed_at BETWEEN {window}"),
        String::new(),
    ];
    let samples = rounds.interleave(&filters, |filter| {
        let (seconds, name) = who(filter);
        (seconds, what(&name))
    });

    let mut report = Report::new(format!(
        "Finding the culprit among {} transactions: time / one second",
        grouped(transactions(lab))
    ));
    let [in_window, in_all] = [0, 1].map(|i| median(samples[i].iter().map(|sample| sample.0)));
    let its_sql = median(samples.iter().flatten().map(|sample| sample.1));
    let figure = format!("who changed the most rows in 1/{HOURS} of the history");
    report.times(&figure, [in_window, 1.0], Target::Below(1.0));
    report.times("who did in all of it", [in_all, 1.0], Target::None);
    report.times("with what SQL", [its_sql, 1.0], Target::Below(1.0));
    report
}
