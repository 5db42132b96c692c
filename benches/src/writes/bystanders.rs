//! What tracking costs the statements that it has no business with.
//!
//! The targets are a few percent, so there are many short runs, each in a new backend: one process
//! can be steadily faster than its twin by as much.

use crate::lab::{Database, Lab};
use crate::measure::timing::{Rounds, seconds};
use crate::report::{Report, Target};
use crate::workloads::accounts;
use upprov_tests::Session;

const WARM_UP: u32 = 100;

fn rounds(lab: &Lab) -> Rounds {
    lab.size(Rounds::new(501, 25.0), Rounds::QUICK)
}

pub fn untracked_table(lab: &Lab) -> Report {
    let (rows, transactions) = (lab.size(10_000, 1_000), lab.size(500, 200));
    let database = accounts::database(lab, rows, false);
    for table in ["tracked", "untracked"] {
        database.run(&format!("CREATE TABLE {table} AS SELECT 0 AS n"));
    }
    database.run("SELECT prov_track('tracked')");

    let mut deposits = 0;
    let times = rounds(lab).duel(["tracked", "untracked"], |first_written| {
        let session = database.connect();
        session.run(&format!("UPDATE {first_written} SET n = n + 1"));
        assert_eq!(has_library(&session), *first_written == "tracked");
        accounts::deposit(&session, 1..=rows, WARM_UP);
        deposits += i64::from(WARM_UP + transactions);
        accounts::deposit(&session, 1..=rows, transactions)
    });
    assert_eq!(accounts::total(&database), deposits);

    let mut report = Report::new("One-row `UPDATE` transactions on an untracked table");
    let figure = "a transaction: with upprov's hooks / without";
    report.times(figure, times, Target::AtMost(1.02));
    report
}

/// The library defines its settings when it is loaded.
fn has_library(session: &Session) -> bool {
    session.value("SELECT current_setting('upprov.max_versions', true) IS NOT NULL") == "t"
}

pub fn point_reads(lab: &Lab) -> Report {
    let (rows, reads) = (lab.size(100_000, 1_000), lab.size(200, 100));
    let databases = [true, false].map(|tracked| accounts::database(lab, rows, tracked));
    for database in &databases {
        database.run("UPDATE accounts SET balance = id");
        database.run("VACUUM ANALYZE accounts");
    }

    let mut report = Report::new("Point reads by primary key, from a client");
    for (protocol, prepared) in [("prepared", true), ("planned each time", false)] {
        let times = rounds(lab).duel(databases.each_ref(), |database| {
            read_time(database, prepared, rows, reads)
        });
        let figure = format!("{protocol}: tracked / untracked");
        report.times(&figure, times, Target::AtMost(1.05));
    }
    report
}

fn read_time(database: &Database, prepared: bool, rows: u32, reads: u32) -> f64 {
    const QUERY: &str = "SELECT balance FROM accounts WHERE id =";
    let session = database.connect();
    let statement = session.client().prepare(&format!("{QUERY} $1"));
    let statement = statement.expect("the query is valid");
    let read = |n: u32| {
        let id = (1 + n * 7919 % rows) as i32;
        if prepared {
            let row = session.client().query_one(&statement, &[&id]);
            assert_eq!(row.expect("one row").get::<_, i32>(0), id);
        } else {
            assert_eq!(session.value(&format!("{QUERY} {id}")), id.to_string());
        }
    };
    (0..WARM_UP).for_each(read);
    seconds(|| (WARM_UP..WARM_UP + reads).for_each(read)) / f64::from(reads)
}
