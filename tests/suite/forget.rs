//! `prov_forget` drops old history, and changes no answer about what it keeps.

use upprov_tests::examples::accounts;
use upprov_tests::{Cluster, Db, Session, assert_sound};

fn forget(db: &Session, before: &str) -> String {
    db.value(&format!("SELECT prov_forget('accounts', '{before}')"))
}

/// `old` is forgotten and `kept` is not. Returns the cutoff too.
fn partly_forgotten() -> (Db, String) {
    let db = accounts();
    db.labelled(
        "old",
        "UPDATE accounts SET balance = 1 WHERE id = 1; DELETE FROM accounts WHERE id = 2;
         INSERT INTO accounts VALUES (4, 400)",
    );
    let cutoff = db.now();
    db.labelled(
        "kept",
        "UPDATE accounts SET balance = balance * 2 WHERE id < 4; DELETE FROM accounts WHERE id = 3",
    );
    db.run("UPDATE accounts SET balance = balance + 5 WHERE id < 4");
    let answers = || (db.live("accounts"), db.what_if("accounts", &["kept"]));
    let before = answers();
    assert_eq!(forget(&db, &cutoff), cutoff);
    assert_eq!(answers(), before);
    assert_sound(&db);
    (db, cutoff)
}

#[test]
fn a_kept_transaction_can_still_be_undone() {
    let (db, _) = partly_forgotten();
    db.undo_as("u", &["kept"]);
    assert_eq!(db.live("accounts"), ["1|6", "3|305", "4|400"]);
    assert_eq!(db.warnings(), []);
}

#[test]
fn a_forgotten_name_or_moment_gets_an_error_that_says_so() {
    let db = accounts();
    let start = db.now();
    db.labelled("old", "UPDATE accounts SET balance = 0");
    let generated = db.generated_name("old");
    let cutoff = forget(&db, &db.now());
    let questions = [
        (
            "prov_what_if(NULL::accounts, prov_without('old'))".into(),
            "42704",
        ),
        (format!("prov_undo(prov_without('{generated}'))"), "42704"),
        (format!("prov_as_of(NULL::accounts, '{start}')"), "22023"),
    ];
    for (question, code) in questions {
        let error = db.fails(&format!("SELECT * FROM {question}"), code);
        assert!(error.mentions("forgot"), "{error:#?}");
    }
    assert!(
        db.rows("TABLE prov_transactions; TABLE prov_statements")
            .is_empty()
    );
    assert_eq!(db.value("SELECT since FROM prov_tables"), cutoff);
}

#[test]
fn evaluation_refuses_a_forgotten_name_that_a_path_still_shows() {
    let db = accounts();
    db.labelled("old", "UPDATE accounts SET balance = 0");
    forget(&db, &db.now());
    for call in [
        "prov_eval(prov, prov_without('old'))",
        r#"prov_eval_trust(prov, '{"old": 0.1}', 0.5)"#,
        r#"prov_eval_set(prov, '{"old": ["DE"]}', '{DE,FR}')"#,
    ] {
        let error = db.fails(&format!("SELECT {call} FROM accounts"), "42704");
        assert!(error.mentions("forgot"), "{error:#?}");
    }
}

#[test]
fn the_rows_of_the_cutoff_become_the_inputs() {
    let (db, cutoff) = partly_forgotten();
    let then = format!("SELECT id, balance FROM prov_as_of(NULL::accounts, '{cutoff}')");
    assert_eq!(db.bag(&then), ["1|1", "3|300", "4|400"]);
    let versions = r#"SELECT "row" ->> 'balance' FROM accounts, prov_history(prov) WHERE id = 1 ORDER BY version"#;
    assert_eq!(db.rows(versions), ["1", "2", "7"]);
    let tuples = "SELECT DISTINCT id FROM prov_annotated(NULL::accounts)";
    assert_eq!(db.bag(tuples), ["1", "3", "4"]);

    // The row that `old` inserted now has a variable of its own.
    let name =
        db.value("SELECT unnest(prov_variables(prov_expand(prov))) FROM accounts WHERE id = 4");
    assert_eq!(db.what_if("accounts", &[&name]), ["1|7"]);
    let survivors =
        format!("SELECT id FROM accounts WHERE prov_eval(prov, prov_without('{name}'))");
    assert_eq!(db.rows(&survivors), ["1"]);
}

#[test]
fn a_label_that_is_used_again_means_only_the_kept_transaction() {
    let (db, _) = partly_forgotten();
    db.labelled("old", "UPDATE accounts SET balance = 0 WHERE id = 1");
    assert_eq!(db.what_if("accounts", &["old"]), ["1|7", "4|400"]);
    let survivors = "SELECT id FROM accounts WHERE prov_eval(prov, prov_without('old'))";
    assert_eq!(db.rows(survivors), ["4"]);
}

#[test]
fn forgetting_less_than_before_brings_nothing_back() {
    let (db, cutoff) = partly_forgotten();
    forget(&db, "2001-01-01");
    assert_eq!(db.value("SELECT since FROM prov_tables"), cutoff);
    assert_eq!(db.what_if("accounts", &["kept"]), ["1|6", "3|305", "4|400"]);
}

#[test]
fn a_cutoff_in_the_future_does_not_swallow_later_work() {
    let db = accounts();
    db.run("DELETE FROM accounts WHERE id = 3");
    let cutoff = forget(&db, "infinity");
    assert_eq!(
        db.value(&format!("SELECT '{cutoff}' < clock_timestamp()")),
        "t"
    );
    db.labelled("p", "DELETE FROM accounts");
    assert_eq!(db.what_if("accounts", &["p"]), ["1|100", "2|200"]);
}

#[test]
fn the_cutoff_moves_back_before_whatever_a_kept_undo_names() {
    let db = accounts();
    for (label, amount) in [("first", 1), ("a", 10), ("b", 100)] {
        db.labelled(
            label,
            &format!("UPDATE accounts SET balance = balance + {amount} WHERE id = 1"),
        );
    }
    db.undo_as("undo_a", &["a"]);
    let asked = db.now();
    // Keeping `b` for this undo keeps the undo of `a`, and so `a`.
    db.undo_as("undo_b", &["b"]);
    let cutoff = forget(&db, &asked);
    assert_eq!(
        db.rows(&format!(
            "SELECT name FROM prov_transactions WHERE committed_at >= '{cutoff}' ORDER BY committed_at"
        )),
        ["a", "b", "undo_a", "undo_b"]
    );
    db.fails(
        "SELECT prov_diff(NULL::accounts, prov_without('first'))",
        "42704",
    );
    assert_eq!(db.what_if("accounts", &["undo_a", "undo_b"])[0], "1|211");

    forget(&db, &db.now());
    assert!(db.rows("TABLE prov_transactions").is_empty());
    assert_eq!(db.live("accounts")[0], "1|101");
    assert_sound(&db);
}

#[test]
fn regular_forgetting_bounds_the_size_of_the_history() {
    // On a shared server, another test's transaction can keep VACUUM from removing rows.
    let cluster = Cluster::options().setting("autovacuum", "off").start();
    let db = cluster.create_database("shop");
    db.run(
        "CREATE EXTENSION IF NOT EXISTS upprov; CREATE TABLE accounts (id int PRIMARY KEY, balance int);
         INSERT INTO accounts VALUES (1, 100), (2, 200), (3, 300); SELECT prov_track('accounts')",
    );
    let stored = "SELECT sum(pg_total_relation_size(oid)) FROM pg_class
                  WHERE relnamespace = 'upprov'::regnamespace AND relkind = 'r'";
    let sizes = [(); 3].map(|()| {
        db.run(
            "DO $$ BEGIN FOR i IN 1..1000 LOOP
               UPDATE accounts SET balance = i WHERE id = 1; INSERT INTO accounts VALUES (4, i);
               DELETE FROM accounts WHERE id = 4; COMMIT;
             END LOOP; END $$",
        );
        let grown = db.history_bytes();
        forget(&db, &db.now());
        db.run("VACUUM FULL");
        let left = db.history_bytes();
        assert!(left * 4 < grown, "{left} of {grown} bytes are left");
        db.value(stored)
    });
    assert_eq!(sizes[2], sizes[0]);
}

#[test]
fn all_tables_forget_at_one_cutoff() {
    let db = Db::new();
    db.run("CREATE TABLE a AS SELECT 1 AS v; CREATE TABLE b AS TABLE a; CREATE TABLE idle (v int)");
    db.run("SELECT prov_track('a'), prov_track('b'), prov_track('idle')");
    db.labelled("old", "UPDATE a SET v = 2; UPDATE b SET v = 2");
    db.labelled("undone", "UPDATE a SET v = v + 1");
    let moment = db.now();
    db.labelled("new", "UPDATE b SET v = v + 1");
    db.undo_as("undo", &["undone"]);
    db.run("CREATE TABLE young (v int); SELECT prov_track('young')");
    let forget = format!("SELECT prov_forget('{moment}')");
    db.connect_as(&db.role("stranger")).fails(&forget, "42501");

    let cutoff = db.value(&forget);
    assert_eq!(
        cutoff,
        db.value("SELECT committed_at FROM prov_transactions WHERE name = 'undone'")
    );
    assert_eq!(
        db.bag(&format!(
            "SELECT relation FROM prov_tables WHERE since = '{cutoff}'"
        )),
        ["a", "b", "idle"]
    );
    assert_eq!(
        db.bag("SELECT name FROM prov_transactions"),
        ["new", "undo", "undone"]
    );
    assert_eq!(
        db.value("SELECT v FROM prov_what_if(NULL::b, prov_without('new'))"),
        "2"
    );
    for table in ["a", "b", "idle", "young"] {
        db.assert_consistent(table);
    }
}
