//! `prov_affected`.

use crate::{ACCOUNTS, accounts, both};
use upprov_tests::{Session, trigger};

fn affected(session: &Session, name: &str) -> Vec<String> {
    session.rows(&format!(
        "SELECT transaction, relation, rows FROM prov_affected(prov_without('{name}'))"
    ))
}

/// Each has a label, and a statement to which `{}` adds a condition.
const LATER: [(&str, &str); 9] = [
    (
        "other column",
        "UPDATE accounts SET owner = 'anna' WHERE id = 1{}",
    ),
    (
        "other value",
        "UPDATE accounts SET balance = balance + 1 WHERE id < 3{}",
    ),
    (
        "missed",
        "UPDATE accounts SET owner = 'rich' WHERE balance > 250{}",
    ),
    (
        "hit",
        "UPDATE accounts SET owner = 'poor' WHERE balance = 1 AND id = 2{}",
    ),
    ("neither", "DELETE FROM accounts WHERE balance < 0{}"),
    ("constant", "UPDATE accounts SET balance = 0 WHERE id = 3{}"),
    (
        "rejoined",
        "UPDATE accounts SET balance = balance + 1 WHERE id = 3{}",
    ),
    ("deleted alike", "DELETE FROM accounts WHERE id = 1{}"),
    (
        "deleted only here",
        "DELETE FROM accounts WHERE id = 2 AND balance < 5{}",
    ),
];

#[test]
fn only_other_rows_and_other_values_count_whether_replayed_or_run_again() {
    for condition in [
        "",
        " AND id IN (SELECT id FROM accounts WHERE balance >= -1)",
    ] {
        for db in both(ACCOUNTS, &["accounts"]) {
            db.labelled("before", "UPDATE accounts SET balance = balance + 1");
            db.labelled("p", "UPDATE accounts SET balance = 0");
            for (label, sql) in LATER {
                db.labelled(label, &sql.replace("{}", condition));
            }
            assert_eq!(
                affected(&db, "p"),
                [
                    "other value|accounts|2",
                    "missed|accounts|1",
                    "hit|accounts|1",
                    "deleted only here|accounts|1"
                ],
                "{condition}"
            );
            assert_eq!(db.warnings(), []);
        }
    }
}

#[test]
fn a_row_counts_once_for_each_transaction_and_triggers_count_too() {
    let setup = format!(
        "{ACCOUNTS} CREATE TABLE log (balance int); {}",
        trigger(
            "logs",
            "AFTER UPDATE OF owner ON accounts FOR EACH ROW",
            "INSERT INTO log VALUES (NEW.balance); RETURN NULL"
        )
    );
    for db in both(&setup, &["accounts", "log"]) {
        db.labelled(
            "p",
            "UPDATE accounts SET balance = 0 WHERE id = 1; DELETE FROM accounts WHERE id = 2",
        );
        let twice =
            "UPDATE accounts SET balance = balance + 1; UPDATE accounts SET balance = balance + 1";
        db.labelled("job", twice);
        db.labelled(
            "renamed",
            "UPDATE accounts SET owner = 'x' WHERE id IN (1, 3)",
        );
        db.labelled("job", twice);
        assert_eq!(
            affected(&db, "p"),
            ["job|accounts|2", "renamed|log|1", "job|accounts|2"]
        );
        let times = "SELECT count(*) FROM prov_affected(prov_without('p')) a
                     JOIN prov_transactions t ON (name, t.committed_at) = (transaction, a.committed_at)";
        assert_eq!(db.value(times), "3");
    }
}

#[test]
fn undone_transactions_and_those_before_the_hypothesis_are_left_out() {
    let db = accounts();
    db.labelled("first", "UPDATE accounts SET balance = 0");
    db.labelled("early", "UPDATE accounts SET balance = balance + 1");
    db.labelled("p", "UPDATE accounts SET balance = 5 WHERE id = 1");
    db.labelled("undone", "UPDATE accounts SET balance = balance + 2");
    db.labelled("late", "UPDATE accounts SET balance = balance + 3");
    db.undo_as("repair", &["first", "undone"]);
    db.labelled(
        "last",
        "UPDATE accounts SET balance = balance + 4 WHERE id < 3",
    );
    assert_eq!(affected(&db, "p"), ["late|accounts|1", "last|accounts|1"]);
    assert_eq!(affected(&db, "repair"), ["last|accounts|2"]);
    assert_eq!(affected(&db, "last"), [""; 0]);
}
