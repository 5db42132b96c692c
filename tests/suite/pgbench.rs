//! pgbench's own workload on its four tables, all tracked.

use rand::seq::IndexedRandom;
use std::process::Command;
use std::sync::mpsc::{TryRecvError, channel};
use upprov_tests::examples::without;
use upprov_tests::pgbench::{BALANCES, assert_only_its_transfer_goes, track_tables};
use upprov_tests::{Db, assert_sound, seeded};

fn tracked_bank() -> Db {
    let db = Db::new();
    db.tool("pgbench", &["--initialize", "--quiet"]);
    track_tables(&db);
    db
}

fn two_clients(db: &Db, protocol: &str, transactions_each: &str) -> Command {
    let mut command = db.command("pgbench");
    command.args(["-n", "-c", "2", "-M", protocol, "-t", transactions_each]);
    command
}

fn run_cleanly(pgbench: &mut Command) {
    let output = pgbench.output().expect("pgbench starts");
    let report = String::from_utf8_lossy(&output.stdout);
    assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{report}");
    assert!(output.status.success(), "{report}");
    assert!(report.contains("failed transactions: 0 "), "{report}");
}

fn each_transaction_accounts_for_its_delta(protocol: &str) {
    let db = tracked_bank();
    run_cleanly(&mut two_clients(&db, protocol, "5000"));
    assert_eq!(
        db.rows("SELECT class, count(*), sum(rows) FROM prov_statements GROUP BY 1 ORDER BY 1"),
        ["hyperplane|10000|10000", "row-local|30000|30000"]
    );
    let names = db.rows("SELECT name FROM prov_transactions ORDER BY committed_at");
    assert_eq!(names.len(), 10_000);
    let sample = names.choose_multiple(&mut seeded(0), 10);
    for name in sample.chain([&names[0], &names[9_999]]) {
        assert_only_its_transfer_goes(&db, name);
    }

    // Half of them at once: each balance is the sum of the history rows that remain.
    let half: Vec<&str> = names.iter().step_by(2).map(String::as_str).collect();
    let world = format!("prov_without(VARIADIC '{{{}}}')", half.join(","));
    let what_if = |table: &str| format!("prov_what_if(NULL::{table}, {world})");
    let remaining = format!("SELECT count(*) FROM {}", what_if("pgbench_history"));
    assert_eq!(db.value(&remaining), "5000");
    assert_balanced(&db, what_if);
    assert_eq!(db.warnings(), []);
}

#[track_caller]
fn assert_balanced(db: &Db, source: impl Fn(&str) -> String) {
    for (table, key, balance) in BALANCES {
        let wrong = db.value(&format!(
            "SELECT count(*) FROM {}
             FULL JOIN (SELECT {key}, sum(delta) FROM {} GROUP BY 1) sums USING ({key})
             WHERE {balance} IS DISTINCT FROM coalesce(sum, 0)",
            source(table),
            source("pgbench_history")
        ));
        assert_eq!(wrong, "0", "rows of {table} that disagree with the history");
    }
}

#[test]
fn simple_protocol() {
    each_transaction_accounts_for_its_delta("simple");
}

#[test]
fn extended_protocol() {
    each_transaction_accounts_for_its_delta("extended");
}

#[test]
fn prepared_statements() {
    each_transaction_accounts_for_its_delta("prepared");
}

#[test]
fn a_bad_update_is_undone_while_pgbench_keeps_running() {
    let db = tracked_bank();
    let let_pass = |transactions: u32| {
        let done = db.value("SELECT count(*) FROM pgbench_history");
        db.wait_for(&format!(
            "SELECT count(*) >= {done} + {transactions} FROM pgbench_history"
        ));
    };
    let mut batch = two_clients(&db, "prepared", "500");
    std::thread::scope(|scope| {
        // The load ends when this is dropped, also by a panic.
        let (_running, load) = channel::<()>();
        scope.spawn(move || {
            while load.try_recv() == Err(TryRecvError::Empty) {
                run_cleanly(&mut batch);
            }
        });
        let_pass(1000);
        db.run("UPDATE pgbench_accounts SET abalance = 0 WHERE bid = 1");
        let_pass(3000);
        let culprit = db.value("SELECT name FROM prov_transactions ORDER BY rows DESC LIMIT 1");
        let repaired = db.value(&format!(
            "SELECT relation, inserted, updated > 900, deleted FROM prov_undo({})",
            without(&[&culprit])
        ));
        assert_eq!(repaired, "pgbench_accounts|0|t|0");
        let_pass(500);
    });
    assert_balanced(&db, str::to_string);
    assert_sound(&db);
    assert_eq!(db.warnings(), []);
}
