//! Histories that fool a simple engine.

use upprov_tests::examples::{accounts, tracked};

#[test]
fn a_statement_does_not_act_on_a_version_that_it_could_not_see() {
    let db = tracked(
        "CREATE TABLE jobs (id int PRIMARY KEY, done bool, note text);
         INSERT INTO jobs VALUES (6, true, 'old'), (7, false, 'draft')",
        &["jobs"],
    );
    db.labelled("p", "UPDATE jobs SET note = 'edited' WHERE id = 7");
    let sweeper = db.connect();
    sweeper.run("BEGIN; SET LOCAL upprov.label = 'T1'; DELETE FROM jobs WHERE done");
    db.labelled("T2", "UPDATE jobs SET done = true WHERE id = 7");
    sweeper.run("COMMIT");
    assert_eq!(db.what_if("jobs", &["p"]), ["7|t|draft"]);
    assert_eq!(db.warnings().len(), 1);
    assert_eq!(db.caveats(&["p"]), ["concurrent|jobs|T1"]);
    assert_eq!(
        db.bag("SELECT * FROM prov_what_if(NULL::jobs, '{}')"),
        db.bag("TABLE jobs")
    );
}

#[test]
fn a_check_is_tested_on_versions_between_the_first_and_the_last() {
    let db = tracked(
        "CREATE TABLE account (balance int CHECK (balance >= 0)); INSERT INTO account VALUES (0)",
        &["account"],
    );
    for (label, amount) in [("p", 100), ("q", -80), ("r", 100)] {
        db.labelled(
            label,
            &format!("UPDATE account SET balance = balance + {amount}"),
        );
    }
    assert_eq!(db.what_if("account", &["p"]), ["20"]);
    assert_eq!(db.caveats(&["p"]), ["check|account|q"]);
}

#[test]
fn a_cascade_that_never_ran_is_run() {
    let db = tracked(
        "CREATE TABLE orders (id int PRIMARY KEY, cancelled bool);
         CREATE TABLE lines (order_id int REFERENCES orders ON DELETE CASCADE);
         INSERT INTO orders VALUES (1, true), (2, false); INSERT INTO lines VALUES (1), (2)",
        &["orders", "lines"],
    );
    db.labelled("p", "UPDATE orders SET cancelled = false WHERE id = 1");
    db.labelled("q", "DELETE FROM orders WHERE cancelled");
    assert_eq!(db.what_if("lines", &["p"]), ["2"]);
    assert_eq!(db.what_if("orders", &["p"]), ["2|f"]);
    assert_eq!(db.caveats(&["p"]), [""; 0]);
}

#[test]
fn bringing_a_transaction_back_reaches_rows_that_it_never_touched() {
    let db = tracked(
        "CREATE TABLE products (product text, category text, price int);
         INSERT INTO products VALUES ('bike', 'Sport', 120), ('racket', 'Sport', 70)",
        &["products"],
    );
    db.labelled(
        "a",
        "UPDATE products SET category = 'Bicycles' WHERE product = 'bike'",
    );
    db.labelled(
        "b",
        "UPDATE products SET price = 50 WHERE category = 'Sport'",
    );
    db.undo_as("u1", &["b"]);
    db.undo_as("u2", &["a"]);
    assert_eq!(db.live("products"), ["bike|Sport|120", "racket|Sport|70"]);
    assert_eq!(
        db.what_if("products", &["u1"]),
        ["bike|Sport|50", "racket|Sport|50"]
    );
    let survivors = "SELECT * FROM products WHERE prov_eval(prov, prov_without('u1'))";
    assert!(db.rows(survivors).is_empty());
}

#[test]
fn an_undo_does_not_bind_a_later_transaction_with_the_same_label() {
    let db = accounts();
    let nightly = "UPDATE accounts SET balance = balance + 1; INSERT INTO accounts VALUES (4, 0)";
    db.labelled("nightly", nightly);
    db.undo_as("u", &["nightly"]);
    db.labelled("nightly", nightly);
    for source in [
        "prov_what_if(NULL::accounts, '{}')",
        "accounts WHERE prov_eval(prov, '{}')",
        "accounts WHERE prov_eval(prov_expand(prov), '{}')",
        "prov_annotated(NULL::accounts) WHERE prov_eval(prov, '{}')",
    ] {
        let rows = db.bag(&format!("SELECT id, balance FROM {source}"));
        assert_eq!(rows, ["1|101", "2|201", "3|301", "4|0"], "{source}");
    }
}

#[test]
fn row_security_is_part_of_the_predicate() {
    let db = tracked(
        "CREATE TABLE t (tenant name, v int);
         ALTER TABLE t ENABLE ROW LEVEL SECURITY; GRANT ALL ON t TO PUBLIC;
         CREATE POLICY own ON t USING (tenant = current_user)",
        &["t"],
    );
    let tenant = db.role("tenant");
    db.run(&format!(
        "INSERT INTO t VALUES ('other', 1), ('{tenant}', 2), ('{tenant}', 3)"
    ));
    db.labelled(
        "p",
        "UPDATE t SET v = 10 WHERE tenant = 'other'; DELETE FROM t WHERE v = 3",
    );
    assert_eq!(db.connect_as(&tenant).run("UPDATE t SET v = 0"), 1);
    let zeroed = format!("{tenant}|0");
    assert_eq!(db.what_if("t", &["p"]), ["other|1", &zeroed, &zeroed]);
    assert_eq!(db.warnings(), []);
}
