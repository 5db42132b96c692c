//! One row of a past or hypothetical table, by its key, against a full scan of the live one.

use crate::lab::{Lab, Numbers};
use crate::measure::timing::{Rounds, timed};
use crate::progress;
use crate::report::{Report, Target, grouped};
use crate::workloads::{accounts, assert_exact, without};

/// No index covers it.
const SCAN: &str = "SELECT sum(balance) FROM accounts WHERE id + 0 = 1";

pub fn run(lab: &Lab) -> Report {
    let rows = lab.size(1_000_000, 5_000);
    let database = accounts::database(lab, rows, true);
    let moment = database.value("SELECT quote_literal(clock_timestamp())");
    database.labelled("slip", "UPDATE accounts SET balance = 7 WHERE id = 1");
    let rounds = lab.size(Rounds::new(21, 3.0), Rounds::QUICK);
    let mut report = Report::new(format!(
        "One row of {} by its key / a full scan",
        grouped(rows)
    ));
    let mut compare = |figure: &str, query: &str, target| {
        progress::step(figure);
        let times = rounds.duel([(query, 0), (SCAN, 7)], |(query, expected)| {
            let (seconds, balance) = timed(|| database.number(query));
            assert_eq!(balance, *expected, "{query}");
            seconds
        });
        assert_exact(&database);
        report.times(figure, times, target);
    };
    let row_of = |source: &str| format!("SELECT balance FROM {source} WHERE id = 1");
    let past = row_of(&format!("prov_as_of(NULL::accounts, {moment})"));
    let hypothetical = row_of(&format!(
        "prov_what_if(NULL::accounts, {})",
        without("slip")
    ));
    let entered = format!(
        "DO $$ BEGIN PERFORM prov_enter_as_of({moment}); END $$; {}",
        row_of("accounts")
    );

    accounts::deposit(&database, 2..=rows, 100);
    let twentieth = Target::Below(0.05);
    compare("`prov_as_of`, 100 changes ago", &past, twentieth);
    compare(
        "`prov_what_if`, without an update as old",
        &hypothetical,
        twentieth,
    );
    compare(
        "`prov_enter_as_of`, and then the query",
        &entered,
        twentieth,
    );

    let more = lab.size(9_900, 100);
    accounts::deposit(&database, 2..=rows, more);
    let figure = format!("`prov_as_of`, {} changes ago", grouped(more + 100));
    compare(&figure, &past, Target::None);
    report
}
