//! `prov_eval` as a filter, against a plain filter on the same table, as more rows gain history.

use crate::lab::{Database, Lab, Numbers};
use crate::measure::timing::{Rounds, timed};
use crate::progress;
use crate::report::{Report, Target, grouped};
use crate::workloads::{EVERYTHING, accounts, assert_exact, row_variable, without};

/// Enough updates of a row that its `prov` is an anchor with no path.
const LONG_HISTORY: u32 = 12;

pub fn run(lab: &Lab) -> Report {
    let rows = lab.size(1_000_000, 5_000);
    let database = accounts::database(lab, rows, true);
    let first_row = row_variable(&database, accounts::TABLE, "id = 1");
    let rounds = lab.size(Rounds::new(7, 3.0), Rounds::QUICK);
    let mut report = Report::new(format!(
        "`count(*)` over {} rows: `WHERE prov_eval(prov, …)` / a plain filter",
        grouped(rows)
    ));
    let mut compare = |figure: &str, variable: &str, plain: &str| {
        progress::step(figure);
        database.run("VACUUM ANALYZE");
        let expected = database.number(&count_where(plain));
        let filters = [
            format!("prov_eval(prov, {})", without(variable)),
            plain.into(),
        ];
        let times = rounds.duel(filters, |filter| count_time(&database, filter, expected));
        report.times(figure, times, Target::AtMost(4.0));
    };
    // No index covers these filters, so both sides read the whole table.
    let all_but_first = "id + branch > 2";

    compare("no history; without a row", &first_row, all_but_first);

    let deposit = "UPDATE accounts SET balance = balance + 1 WHERE";
    database.labelled("half", &format!("{deposit} branch < 50"));
    compare(
        "half updated once; without a row",
        &first_row,
        all_but_first,
    );
    compare("the same; without that update", "half", "branch >= 50");

    for n in 0..LONG_HISTORY {
        database.labelled(&format!("again{n}"), &format!("{deposit} branch >= 90"));
    }
    let figure = format!("and a tenth updated {LONG_HISTORY} times; without a row");
    compare(&figure, &first_row, all_but_first);
    report
}

fn count_where(filter: &str) -> String {
    format!("SELECT count(*) FROM accounts WHERE {filter}")
}

/// Uses a new backend, which has loaded its catalogs but cannot have cached the valuation.
fn count_time(database: &Database, filter: &str, expected: i64) -> f64 {
    let session = database.connect();
    session.run(&count_where(&format!(
        "id = 1 AND prov_eval(prov, {EVERYTHING})"
    )));
    let (seconds, count) = timed(|| session.number(&count_where(filter)));
    assert_eq!(count, expected, "rows where {filter}");
    assert_exact(&session);
    seconds
}
