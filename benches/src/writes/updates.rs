//! Updates with no client in the way: one row at a time, and a whole table at once.

use super::contest::{Contender, Costs, Workload, contenders};
use crate::lab::Lab;
use crate::measure::timing::{Rounds, seconds};
use crate::report::{Report, Target, grouped};
use crate::workloads::accounts;
use upprov_tests::Session;

fn rows(lab: &Lab) -> u32 {
    lab.size(100_000, 2_000)
}

pub fn one_row(lab: &Lab) -> Report {
    let transactions = lab.size(5_000, 500);
    let workload = Workload {
        updated: transactions,
        inserted: 0,
        run: &|database| accounts::deposit(database, 1..=rows(lab), transactions),
        tidy: "",
    };
    let costs = measure(lab, accounts::create, &workload, Rounds::new(60, 45.0));
    let mut report = Report::new(format!(
        "A loop of {} one-row `UPDATE` transactions",
        grouped(transactions)
    ));
    costs.report_time(&mut report, "a transaction", Target::AtMost(1.4));
    costs.report_bytes(&mut report);
    costs.report_hot_share(&mut report);
    costs.report_method(&mut report);
    report
}

pub fn unprepared(lab: &Lab) -> Report {
    let (transactions, rows) = (lab.size(5_000, 500), rows(lab));
    let script = format!(
        "DO $$ BEGIN FOR i IN 1..{transactions} LOOP
           EXECUTE 'UPDATE accounts SET balance = balance + 1 WHERE id = '
                   || 1 + floor(random() * {rows});
           COMMIT;
         END LOOP; END $$"
    );
    let workload = Workload {
        updated: transactions,
        inserted: 0,
        run: &|database| seconds(|| database.run(&script)) / f64::from(transactions),
        tidy: "",
    };
    let costs = measure(lab, accounts::create, &workload, Rounds::new(30, 35.0));
    let mut report = Report::new("The same loop, planning each `UPDATE` anew");
    costs.report_time(&mut report, "a transaction", Target::None);
    costs.report_method(&mut report);
    report
}

pub fn stamped(lab: &Lab) -> Report {
    let transactions = lab.size(5_000, 500);
    let workload = Workload {
        updated: transactions,
        inserted: 0,
        run: &|database| accounts::deposit(database, 1..=rows(lab), transactions),
        tidy: "",
    };
    let costs = measure(
        lab,
        accounts::create_stamped,
        &workload,
        Rounds::new(30, 25.0),
    );
    let mut report = Report::new("The same loop, on a table with an `updated_at` trigger");
    costs.report_time(&mut report, "a transaction", Target::None);
    costs.report_bytes(&mut report);
    costs.report_method(&mut report);
    report
}

pub fn wide(lab: &Lab) -> Report {
    let (transactions, rows) = (lab.size(200, 20), accounts::WIDE_ROWS);
    let workload = Workload {
        updated: transactions,
        inserted: 0,
        run: &|database| accounts::deposit(database, 1..=rows, transactions),
        tidy: "",
    };
    let costs = measure(lab, accounts::create_wide, &workload, Rounds::new(9, 15.0));
    let mut report = Report::new("The same loop, beside 200 kB that do not change");
    costs.report_time(&mut report, "a transaction", Target::None);
    costs.report_wal(&mut report, Target::AtMost(4.0));
    costs.report_method(&mut report);
    report
}

pub fn bulk(lab: &Lab) -> Report {
    let workload = Workload {
        updated: rows(lab),
        inserted: 0,
        run: &|database| seconds(|| database.run("UPDATE accounts SET balance = balance + 1")),
        tidy: "VACUUM accounts",
    };
    let costs = measure(lab, accounts::create, &workload, Rounds::new(7, 15.0));
    let mut report = Report::new(format!("One `UPDATE` of {} rows", grouped(rows(lab))));
    costs.report_time(&mut report, "time", Target::AtMost(2.5));
    costs.report_bytes(&mut report);
    costs.report_method(&mut report);
    report
}

fn measure(lab: &Lab, create: fn(&Session, u32), workload: &Workload, rounds: Rounds) -> Costs {
    let contenders = contenders(lab, &[accounts::TABLE], |database| {
        create(database, rows(lab));
    });
    let contenders: Vec<&Contender> = contenders.iter().collect();
    let costs = workload.measure(&contenders, lab.size(rounds, Rounds::QUICK));
    for contender in contenders {
        let deposits = i64::from(costs.runs * workload.updated);
        assert_eq!(accounts::total(&contender.database), deposits);
    }
    costs
}
