//! `prov_track`, and the names of rows and transactions.

use upprov_tests::examples::{accounts, tracked};
use upprov_tests::{Db, assert_sound};

#[test]
fn tracking_adds_one_column_and_names_each_row() {
    let db = accounts();
    let columns = "SELECT attname, atttypid::regtype FROM pg_attribute
                   WHERE attrelid = 'accounts'::regclass AND attnum > 0 ORDER BY attnum";
    assert_eq!(
        db.rows(columns),
        ["id|integer", "balance|integer", "prov|upexpr"]
    );
    let names = db.rows("SELECT unnest(prov_variables(prov)) FROM accounts ORDER BY id");
    assert!(
        names.iter().all(|name| name.starts_with("row#")),
        "{names:?}"
    );
    assert_eq!(db.what_if("accounts", &[&names[1]]), ["1|100", "3|300"]);
}

#[test]
fn a_label_column_of_any_type_names_rows_that_have_a_value() {
    let db = Db::new();
    db.run("CREATE TABLE t (id int, batch int); INSERT INTO t VALUES (1, 7), (2, 7), (3, NULL)");
    db.run("SELECT prov_track('t', label_column => 'batch')");
    db.run("UPDATE t SET batch = 8");
    assert_eq!(db.what_if("t", &["7"]), ["3|8"]);
    let unlabelled = db.value("SELECT (prov_variables(prov))[1] FROM t WHERE id = 3");
    assert!(unlabelled.starts_with("row#"), "{unlabelled}");
}

#[test]
fn a_generated_name_singles_out_one_of_the_transactions_with_a_label() {
    let db = accounts();
    db.labelled(
        "fee",
        "UPDATE accounts SET balance = balance - 1 WHERE id = 1",
    );
    let first = db.generated_name("fee");
    db.labelled(
        "fee",
        "UPDATE accounts SET balance = balance - 10 WHERE id = 1",
    );
    assert_eq!(db.what_if("accounts", &["fee"])[0], "1|100");
    assert_eq!(db.what_if("accounts", &[&first])[0], "1|90");
    let survivors =
        format!("SELECT id FROM accounts WHERE prov_eval(prov, prov_without('{first}'))");
    assert_eq!(db.bag(&survivors), ["2", "3"]);
}

#[test]
fn a_label_ends_with_its_transaction() {
    let db = accounts();
    db.labelled("p", "DELETE FROM accounts WHERE id = 1");
    db.run("INSERT INTO accounts VALUES (4, 400)");
    let name = db.value("SELECT split_part(prov::text, ' @', 1) FROM accounts WHERE id = 4");
    assert!(name.starts_with("tx#"), "{name}");
    assert_eq!(db.what_if("accounts", &[&name]), ["2|200", "3|300"]);
}

#[test]
fn keys_keep_working_on_live_rows_only() {
    let db = tracked(
        "CREATE TABLE parent (id int PRIMARY KEY, n int); INSERT INTO parent VALUES (1, 0), (2, 0);
         CREATE TABLE child (id int REFERENCES parent); INSERT INTO child VALUES (1)",
        &["parent", "child"],
    );
    for _ in 0..12 {
        assert_eq!(db.run("UPDATE parent SET n = n + 1"), 2);
    }
    db.fails("INSERT INTO parent VALUES (2, 0)", "23505");
    db.fails("DELETE FROM parent WHERE id = 1", "23503");
    db.run("DELETE FROM parent WHERE id = 2");
    db.fails("INSERT INTO child VALUES (2)", "23503");
    db.run("INSERT INTO parent VALUES (2, 0)");
    assert_eq!(db.live("parent"), ["1|12", "2|0"]);
    assert_sound(&db);
}

#[test]
fn a_null_or_anchored_value_written_to_the_column_is_ignored() {
    let db = accounts();
    let other = db.value("SELECT prov FROM accounts WHERE id = 3");
    db.labelled(
        "p",
        &format!(
            "UPDATE accounts SET balance = 1, prov = NULL WHERE id = 1;
             UPDATE accounts SET balance = 2, prov = '{other}' WHERE id = 2;
             INSERT INTO accounts VALUES (4, 4, '{other}'), (5, 5, NULL)"
        ),
    );
    assert_eq!(db.what_if("accounts", &["p"]), ["1|100", "2|200", "3|300"]);
    let third = db.value("SELECT (prov_variables(prov))[1] FROM accounts WHERE id = 3");
    assert_eq!(
        db.what_if("accounts", &[&third]),
        ["1|1", "2|2", "4|4", "5|5"]
    );
    assert_sound(&db);
}

#[test]
fn a_transaction_may_create_track_write_and_ask() {
    let db = Db::new();
    db.labelled(
        "p",
        "CREATE TABLE t (n int); INSERT INTO t VALUES (1); SELECT prov_track('t');
         INSERT INTO t VALUES (2); UPDATE t SET n = n * 10",
    );
    assert_eq!(db.live("t"), ["10", "20"]);
    assert_eq!(db.what_if("t", &["p"]), ["1"]);
}
