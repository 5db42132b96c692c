//! A table with an `updated_at` trigger, whose later updates a what-if has to run again.

use crate::lab::{Database, Lab, Numbers};
use crate::measure::timing::{Rounds, median, timed};
use crate::progress;
use crate::report::{Report, Target, grouped};
use crate::workloads::{EVERYTHING, accounts, assert_exact, without};

const BALANCES: &str = "SELECT sum(hashint8(id::int8 << 32 | balance))";

pub fn run(lab: &Lab) -> Report {
    let (rows, transactions) = (lab.size(100_000, 1_000), lab.size(100_000, 1_000));
    let create = || {
        let database = lab.database();
        accounts::create_stamped(&database, rows);
        database
    };
    let deposit = |database: &Database| {
        database.run("VACUUM ANALYZE");
        accounts::deposit(database, 1..=rows, transactions) * f64::from(transactions)
    };

    progress::step("running the transactions untracked");
    let oracle = create();
    accounts::deposit_from_client(&oracle, rows, transactions);
    let right = oracle.value(&format!("{BALANCES} FROM accounts"));
    let busiest = oracle.number("SELECT id FROM accounts ORDER BY balance DESC, id LIMIT 1");

    progress::step("recording them after each accident");
    let accidents = [format!("id = {busiest}"), "true".into()].map(|condition| {
        let database = create();
        accounts::track(&database);
        let mistake = format!("UPDATE accounts SET balance = balance - 100 WHERE {condition}");
        database.labelled("mistake", &mistake);
        accounts::deposit_from_client(&database, rows, transactions);
        database.run("VACUUM ANALYZE");
        let previewed = format!(
            "{BALANCES} FROM prov_what_if(NULL::accounts, {})",
            without("mistake")
        );
        assert_eq!(database.value(&previewed), right, "after {mistake}");
        assert_exact(&database);
        database
    });

    let contenders = [None, Some((&accidents[0], 1)), Some((&accidents[1], rows))];
    let rounds = lab.size(Rounds::new(5, 30.0), Rounds::QUICK);
    let samples = rounds.interleave(&contenders, |contender| match contender {
        None => deposit(&create()),
        Some((database, differing)) => diff_time(database, *differing),
    });
    let [rerun, one, every] = [0, 1, 2].map(|i| median(samples[i].iter().copied()));

    let mut report = Report::new(format!(
        "An accident on {} rows with an `updated_at` trigger, and {} later transactions",
        grouped(rows),
        grouped(transactions)
    ));
    let figure = "one row: running them again / `prov_diff`";
    report.times(figure, [rerun, one], Target::AtLeast(50.0));
    let figure = "every row: `prov_diff` / running them again";
    report.times(figure, [every, rerun], Target::AtMost(3.0));
    report.note(format!(
        "Medians of {} runs. They run again untracked, in a loop on the server, with no restore. \
         The one row is the one that they update most.",
        samples[0].len()
    ));
    report
}

/// In a new backend.
fn diff_time(database: &Database, differing: u32) -> f64 {
    let query = |valuation: &str| {
        format!(
            "SELECT count(*), count(*) FILTER (WHERE (hypothetical).balance = (actual).balance + 100)
             FROM prov_diff(NULL::accounts, {valuation})"
        )
    };
    let session = database.connect();
    assert_eq!(session.value(&query(EVERYTHING)), "0|0");
    let (seconds, counts) = timed(|| session.value(&query(&without("mistake"))));
    assert_eq!(counts, format!("{differing}|{differing}"));
    assert_exact(&session);
    seconds
}
