//! pgbench's TPC-B-like transaction, with all four tables recorded.

use super::contest::{Contender, Workload, contenders};
use super::recorder::Recorder;
use crate::lab::{Database, Lab};
use crate::measure::timing::Rounds;
use crate::report::{Report, Target, grouped};

const TABLES: [&str; 4] = [
    "pgbench_accounts",
    "pgbench_tellers",
    "pgbench_branches",
    "pgbench_history",
];

pub fn run(lab: &Lab) -> Report {
    let scale = lab.size("10", "1");
    let transactions = lab.size(2_000, 200);
    let contenders = contenders(lab, &TABLES, |database| {
        let arguments = ["--initialize", "-I", "dtGp", "-s", scale, &database.name];
        lab.cluster.tool("pgbench", &arguments);
    });
    let measure = |clients: u32, absent: Recorder, rounds: Rounds| {
        let present: Vec<&Contender> = contenders.iter().filter(|c| c.recorder != absent).collect();
        let workload = Workload {
            updated: 3 * transactions,
            inserted: transactions,
            run: &|database| transaction_time(lab, database, clients, transactions),
            tidy: "",
        };
        workload.measure(&present, lab.size(rounds, Rounds::QUICK))
    };
    // periods fails a transaction that updates a row after a younger one did, so it runs alone.
    let two = measure(2, Recorder::Periods, Rounds::new(60, 60.0));
    let one = measure(1, Recorder::Audit, Rounds::new(9, 15.0));
    for contender in &contenders {
        assert_balanced(&contender.database);
    }

    let mut report = Report::new(format!(
        "pgbench, scale {scale}, prepared, {} transactions a run",
        grouped(transactions)
    ));
    two.report_time(&mut report, "2 clients", Target::AtMost(1.3));
    one.report_time(&mut report, "1 client", Target::None);
    two.report_bytes(&mut report);
    two.report_hot_share(&mut report);
    one.report_method(&mut report);
    report.note(format!("With 2 clients, of {} runs.", two.runs));
    report
}

fn transaction_time(lab: &Lab, database: &Database, clients: u32, transactions: u32) -> f64 {
    let each = transactions / clients;
    let arguments = format!(
        "-n -M prepared -c {clients} -j {clients} -t {each} {}",
        database.name
    );
    let arguments: Vec<&str> = arguments.split(' ').collect();
    let output = lab.cluster.tool("pgbench", &arguments);
    let complete = format!("processed: {transactions}/{transactions}");
    assert!(output.contains(&complete), "transactions failed:\n{output}");
    let per_second = output.lines().find_map(|line| {
        line.strip_prefix("tps = ")?
            .split(' ')
            .next()?
            .parse::<f64>()
            .ok()
    });
    1.0 / per_second.expect("pgbench reports its rate")
}

fn assert_balanced(database: &Database) {
    let balanced = database.value(
        "SELECT (SELECT sum(delta) FROM pgbench_history) = ALL (
           SELECT sum(abalance) FROM pgbench_accounts UNION ALL
           SELECT sum(tbalance) FROM pgbench_tellers UNION ALL
           SELECT sum(bbalance) FROM pgbench_branches)",
    );
    assert_eq!(balanced, "t", "the balances equal the sum of the deltas");
}
