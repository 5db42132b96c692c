//! One row that is updated again and again.

use super::{FLAT, LINEAR, diff_time};
use crate::lab::{Lab, Numbers};
use crate::measure::timing::{Rounds, median};
use crate::measure::wal_position;
use crate::progress;
use crate::report::{Report, Target, Unit, grouped};
use crate::workloads::accounts;

const ROWS: u32 = 1_000;
/// How often a young row has been updated before it is measured, and the length of a run.
const YOUNG: u32 = 100;
const OLD_ROW: u32 = 1;
const MIDDLING_ROW: u32 = 2;

pub fn run(lab: &Lab) -> Report {
    let updates = lab.size(100_000, 1_000);
    let database = accounts::database(lab, ROWS, true);
    let ages = [(OLD_ROW, updates), (MIDDLING_ROW, updates / 10)];
    progress::step("updating");
    for (id, age) in ages {
        let first = format!("UPDATE accounts SET balance = balance + 1 WHERE id = {id}");
        database.labelled(&format!("first{id}"), &first);
        accounts::deposit(&database, id..=id, age - 1);
    }
    database.run("VACUUM ANALYZE");

    let rounds = lab.size(Rounds::new(7, 5.0), Rounds::QUICK);
    let diffs = rounds.duel(ages, |&(id, age)| {
        diff_time(&database, &format!("first{id}"), 1) / f64::from(age)
    });

    let mut young_row = MIDDLING_ROW;
    let rounds = lab.size(Rounds::new(101, 5.0), Rounds::QUICK);
    let samples = rounds.interleave(&[false, true], |&is_young| {
        young_row += u32::from(is_young);
        let id = if is_young { young_row } else { OLD_ROW };
        accounts::deposit(&database, id..=id, YOUNG);
        let start = wal_position(&database);
        let seconds = accounts::deposit(&database, id..=id, YOUNG);
        let wal_bytes = (wal_position(&database) - start) as f64 / f64::from(YOUNG);
        let column = format!("SELECT pg_column_size(prov) FROM accounts WHERE id = {id}");
        [seconds, wal_bytes, database.number(&column) as f64]
    });
    let runs = samples[0].len() as u32;
    let deposits = updates + updates / 10 + runs * 4 * YOUNG;
    assert_eq!(accounts::total(&database), i64::from(deposits));

    let (old, middling) = (grouped(updates), grouped(updates / 10));
    let mut report = Report::new(format!("A row that has been updated {old} times"));
    let figures = [
        ("an update", Unit::Seconds, FLAT),
        ("its WAL", Unit::Bytes, FLAT),
        ("the `prov` value", Unit::Bytes, Target::None),
    ];
    for (index, (figure, unit, target)) in figures.into_iter().enumerate() {
        let medians = [0, 1].map(|row| median(samples[row].iter().map(|sample| sample[index])));
        let figure = format!("{figure}: after {old} updates / after {YOUNG}");
        report.ratio(&figure, unit, medians, target);
    }
    let figure =
        format!("`prov_diff` without the first, for each update: of {old} / of {middling}");
    report.times(&figure, diffs, LINEAR);
    report
}
