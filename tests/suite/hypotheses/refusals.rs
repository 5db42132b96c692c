//! Bad input gets a clear error, and changes nothing.

use super::shop::{MEANT, live, shop, undo};
use upprov_tests::{Tracking, assert_sound};

/// A valuation, the SQLSTATE, and some words of the error.
const BAD: &[(&str, &str, &str)] = &[
    ("prov_without('tx#1.9')", "42704", "not a known command"),
    ("prov_without('tx#99.1')", "42704", "not a known command"),
    ("prov_without('tx#1.01')", "42704", "not a known"),
    ("prov_without('tx#2.2')", "22023", "'tx#2.1'"),
    (
        "prov_aborting(prov_without('opps'))",
        "42704",
        "not a known",
    ),
    ("prov_aborting(NULL)", "22004", "null"),
    ("prov_aborting('[]')", "22023", "valuation"),
    (
        "prov_instead('opps', 'DELETE FROM takings')",
        "42704",
        "not a known",
    ),
    (
        "prov_instead('row#1', 'DELETE FROM takings')",
        "22023",
        "names a row",
    ),
    (
        "prov_instead('twice', 'DELETE FROM takings')",
        "22023",
        "names 2 transactions",
    ),
    ("prov_instead(NULL, 'DELETE FROM takings')", "22004", "name"),
    ("prov_instead('oops', NULL::text)", "22004", "statement"),
    ("prov_instead('oops', VARIADIC '{}')", "22023", "no SQL"),
    ("prov_instead('oops', '')", "22023", "not a write"),
    (
        "prov_instead('oops', 'DELET FROM takings')",
        "42601",
        "does not parse",
    ),
    (
        "prov_instead('oops', 'SELECT * FROM products')",
        "22023",
        "not a write",
    ),
    (
        "prov_instead('oops', 'SELECT * FROM products FOR UPDATE')",
        "22023",
        "not a write",
    ),
    (
        "prov_instead('oops', 'DROP TABLE takings')",
        "22023",
        "not a write",
    ),
    (
        "prov_instead('oops', 'DELETE FROM takings; COMMIT')",
        "22023",
        "not a write",
    ),
    (
        "prov_instead('oops', 'DO $$ BEGIN DROP TABLE takings; END $$')",
        "0A000",
        "cannot be run",
    ),
    (
        "prov_instead('oops', 'DELETE FROM nowhere')",
        "42P01",
        "nowhere",
    ),
    (
        "prov_instead('oops', 'UPDATE products SET prize = 1')",
        "42703",
        "prize",
    ),
    (
        "prov_instead('oops', 'UPDATE products SET price = $1')",
        "42P02",
        "$1",
    ),
    (
        "prov_instead('oops', 'UPDATE products SET stock = -1')",
        "23514",
        "fails",
    ),
    (
        "prov_instead('oops', 'DELETE FROM loose')",
        "55000",
        "not tracked",
    ),
    (
        "prov_instead('oops', 'UPDATE products SET price = (TABLE loose)')",
        "0A000",
        "loose",
    ),
    (
        "prov_instead('oops', 'DELETE FROM late')",
        "55000",
        "does not reach back",
    ),
    ("prov_keeping('loose')", "55000", "not tracked"),
    ("prov_keeping(NULL::regclass)", "22004", "table"),
    ("prov_keeping(1::regclass)", "42P01", "does not exist"),
    (
        "'{\"TX#1\": {\"instead\": 1}}'",
        "22023",
        "no known hypothesis",
    ),
    ("@ || prov_without('oops')", "22023", "contradict"),
    ("@ || prov_without('tx#1.2')", "22023", "contradict"),
    (
        "@ || prov_instead('tx#1.2', 'DELETE FROM takings')",
        "22023",
        "contradict",
    ),
    (
        "@ || prov_instead('oops', 'DELETE FROM takings')",
        "22023",
        "contradict",
    ),
    ("@ || prov_keeping('products')", "22023", "contradict"),
    (
        "prov_without('row#1') || prov_keeping('products')",
        "22023",
        "contradict",
    ),
];

#[test]
fn bad_input_changes_nothing() {
    let db = shop(Tracking::WithColumn);
    db.run(
        "CREATE TABLE loose AS SELECT 1 AS n; CREATE TABLE late (n int); SELECT prov_track('late')",
    );
    for _ in 0..2 {
        db.labelled("twice", "UPDATE takings SET total = total");
    }
    let mut wrong = Vec::new();
    for (valuation, code, words) in BAD {
        let valuation = valuation.replace('@', MEANT);
        for call in ["prov_diff(", "prov_what_if(NULL::takings, ", "prov_undo("] {
            match db.try_run(&format!("SELECT * FROM {call}{valuation})")) {
                Err(report) if report.code == *code && report.mentions(words) => {}
                other => wrong.push(format!("{call}{valuation}): {other:?}")),
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert_eq!(live(&db), "{1,1}|{1,1}|2");
    assert_eq!(db.value("SELECT count(*) FROM prov_transactions"), "4");
    assert_sound(&db);
}

#[test]
fn an_undo_is_not_replaced_and_no_transaction_repairs_itself() {
    let db = shop(Tracking::WithColumn);
    undo(&db, "repair", MEANT);
    for valuation in [
        "prov_instead('repair', 'DELETE FROM takings')",
        "prov_without('tx#3.1')",
    ] {
        let report = db.fails(&format!("SELECT prov_undo({valuation})"), "22023");
        assert!(report.hint.contains("prov_without('repair')"), "{report:?}");
    }
    db.run("BEGIN; SET LOCAL upprov.label = 'open'; DELETE FROM takings");
    db.fails(
        "SELECT prov_undo(prov_instead('open', 'UPDATE takings SET total = 1'))",
        "55000",
    );
}
