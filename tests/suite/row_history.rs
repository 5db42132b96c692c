//! `prov_history` for one row, and `prov_as_of` for a table.

use upprov_tests::Db;
use upprov_tests::examples::accounts;

fn history(db: &Db, source: &str) -> Vec<String> {
    db.rows(&format!(
        r#"SELECT transaction, "row" FROM ({source}) s, prov_history(s.prov) ORDER BY version"#
    ))
}

fn as_of(db: &Db, moment: &str) -> Vec<String> {
    db.bag(&format!(
        "SELECT id, balance FROM prov_as_of(NULL::accounts, '{moment}')"
    ))
}

#[test]
fn a_rows_history_has_each_version_with_its_statement() {
    let db = accounts();
    db.labelled("opened", "INSERT INTO accounts VALUES (4, 0)");
    db.labelled("other", "UPDATE accounts SET balance = 1 WHERE id = 1");
    db.labelled(
        "paid",
        "UPDATE accounts SET balance = balance + 4711 WHERE id = 4; UPDATE accounts SET id = 5 WHERE id = 4",
    );
    assert_eq!(
        history(&db, "SELECT prov FROM accounts WHERE id = 5"),
        [
            r#"opened|{"id": 4, "balance": 0}"#,
            r#"paid|{"id": 4, "balance": 4711}"#,
            r#"paid|{"id": 5, "balance": 4711}"#,
        ]
    );
    assert_eq!(
        db.rows(
            "SELECT version, left(statement, 6), statement LIKE '%4711%', h.committed_at = t.committed_at
             FROM accounts a, prov_history(prov) h JOIN prov_transactions t ON name = transaction
             WHERE a.id = 5 ORDER BY version"
        ),
        ["0|INSERT|f|t", "1|UPDATE|t|t", "2|UPDATE|f|t"]
    );
}

#[test]
fn an_input_rows_history_starts_with_its_input_values() {
    let db = accounts();
    db.labelled("p", "UPDATE accounts SET balance = 1 WHERE id = 1");
    let versions = r#"SELECT id, version, statement IS NULL, "row" ->> 'balance'
                      FROM accounts, prov_history(prov) WHERE id < 3"#;
    assert_eq!(db.bag(versions), ["1|0|t|100", "1|1|f|1", "2|0|t|200"]);
}

#[test]
fn an_old_copy_has_the_history_that_led_to_it_even_if_the_row_is_gone() {
    let db = accounts();
    db.labelled("opened", "INSERT INTO accounts VALUES (4, 0)");
    db.run("CREATE TABLE copy AS SELECT prov FROM accounts WHERE id = 4");
    db.run("UPDATE accounts SET balance = 1");
    db.run("DELETE FROM accounts");
    assert_eq!(
        history(&db, "TABLE copy"),
        [r#"opened|{"id": 4, "balance": 0}"#]
    );
}

#[test]
fn an_undo_is_a_step_in_a_rows_history() {
    let db = accounts();
    db.labelled("opened", "INSERT INTO accounts VALUES (4, 7)");
    db.labelled("zeroed", "UPDATE accounts SET balance = 0");
    db.undo_as("repair", &["zeroed"]);
    assert_eq!(
        history(&db, "SELECT prov FROM accounts WHERE id = 4"),
        [
            r#"opened|{"id": 4, "balance": 7}"#,
            r#"zeroed|{"id": 4, "balance": 0}"#,
            r#"repair|{"id": 4, "balance": 7}"#,
        ]
    );
}

#[test]
fn a_transaction_counts_from_the_moment_of_its_commit() {
    let db = accounts();
    let writer = db.connect();
    writer.run("BEGIN; UPDATE accounts SET balance = 0 WHERE id = 1");
    db.run("DELETE FROM accounts WHERE id = 3");
    let while_open = db.now();
    writer.run("INSERT INTO accounts VALUES (4, 4); COMMIT");
    assert_eq!(as_of(&db, &while_open), ["1|100", "2|200"]);
    let commit = db.value("SELECT max(committed_at) FROM prov_transactions");
    for moment in [&commit, "infinity"] {
        assert_eq!(as_of(&db, moment), ["1|0", "2|200", "4|4"]);
    }
}

#[test]
fn the_past_is_exact_after_by_effect_statements() {
    let db = accounts();
    db.run("UPDATE accounts SET balance = random() * 1000");
    let (moment, then) = (db.now(), db.live("accounts"));
    db.run("UPDATE accounts SET balance = (SELECT sum(balance) FROM accounts)");
    db.run("TRUNCATE accounts");
    assert_eq!(as_of(&db, &moment), then);
    assert_eq!(db.warnings(), []);
}

#[test]
fn a_moment_before_tracking_is_refused() {
    let sql = "SELECT * FROM prov_as_of(NULL::accounts, '2001-01-01')";
    accounts().fails(sql, "22023");
}
