//! A refusal's hint has the next call, which works as it is pasted.

use super::shop::{MEANT, live, shop};
use upprov_tests::{Report, Tracking};

fn calls(report: &Report) -> Vec<&str> {
    let lines = report.hint.lines();
    lines.filter(|line| line.starts_with("SELECT")).collect()
}

#[test]
fn after_a_failure_it_lists_forces_or_aborts() {
    let db = shop(Tracking::WithColumn);
    db.labelled("sale", "UPDATE products SET stock = stock - 1 WHERE id = 2");
    db.labelled("delivery", "UPDATE products SET stock = stock + 5");
    let call = format!("SELECT * FROM prov_undo(prov_without('tx#1.1') || {MEANT})");
    let report = db.fails(&call, "55000");
    let [list, force, abort] = calls(&report)[..] else {
        panic!("{report:?}");
    };
    assert!(db.value(list).starts_with("check|products|sale|"));
    for (call, stock) in [(force, "4"), (abort, "5")] {
        db.run(&format!("BEGIN; {call}"));
        assert_eq!(
            db.value("SELECT price, stock FROM products WHERE id = 2"),
            format!("1|{stock}")
        );
        db.run("ROLLBACK");
    }
}

#[test]
fn after_a_clash_it_switches_off_more_and_stays_a_dry_run() {
    let db = shop(Tracking::WithoutColumn);
    db.run("INSERT INTO products VALUES (3, 30, 0)");
    db.labelled("it's gone", "DELETE FROM products WHERE id = 3");
    db.labelled("anew", "INSERT INTO products VALUES (3, 31, 0)");
    let report = db.fails(
        "SELECT * FROM prov_undo(prov_without('it''s gone'), dry_run => true)",
        "23505",
    );
    assert!(!db.rows(calls(&report)[0]).is_empty());
    assert_eq!(live(&db), "{1,1,31}|{1,1}|2");
}

#[test]
fn after_an_orphan_of_a_kept_table_it_keeps_the_parent() {
    let db = shop(Tracking::WithColumn);
    db.labelled(
        "new",
        "INSERT INTO products VALUES (3, 30, 0); UPDATE takings SET total = 0",
    );
    db.run("INSERT INTO payments (product, amount) VALUES (3, 30)");
    let report = db.fails(
        "SELECT prov_undo(prov_without('new') || prov_keeping('payments'))",
        "23503",
    );
    db.run(calls(&report)[0]);
    assert_eq!(live(&db), "{1,1,30}|{1,1,30}|32");
}
