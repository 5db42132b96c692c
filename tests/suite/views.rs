//! The views that lead to the bad transaction.

use upprov_tests::examples::{accounts, paper_example, tracked};

#[test]
fn prov_tables_lists_each_table_since_it_was_tracked() {
    let db = tracked(
        "CREATE TABLE quiet (n int); CREATE TABLE busy (n int)",
        &["quiet"],
    );
    let between = db.now();
    db.run("SELECT prov_track('busy', exact_only => true)");
    db.run("INSERT INTO busy SELECT generate_series(1, 5000); UPDATE busy SET n = -n");
    assert_eq!(
        db.rows(&format!(
            "SELECT relation, since > '{between}', since < now(), exact_only, history_bytes > 5000
             FROM prov_tables ORDER BY since"
        )),
        ["quiet|f|t|f|f", "busy|t|t|t|t"]
    );
}

#[test]
fn prov_transactions_says_who_did_how_much_and_when() {
    let db = accounts();
    let clerk = db.role("clerk");
    db.run(&format!("GRANT ALL ON accounts TO {clerk}"));
    let session = db.connect_as(&clerk);
    session.run(
        "SET application_name = 'till'; BEGIN; SET LOCAL upprov.actor = 'ann';
         UPDATE accounts SET balance = 0; DELETE FROM accounts WHERE id = 9;
         SAVEPOINT slip; DELETE FROM accounts; ROLLBACK TO slip;
         INSERT INTO accounts VALUES (4, 4); SELECT count(*) FROM accounts",
    );
    assert!(db.rows("TABLE prov_transactions").is_empty());
    let before_commit = db.now();
    session.run("COMMIT");
    assert_eq!(
        db.value(&format!(
            "SELECT name = 'tx#' || id, committed_at BETWEEN '{before_commit}' AND now(),
                    role, actor, application, statements, rows, undone_by FROM prov_transactions"
        )),
        format!("t|t|{clerk}|ann|till|3|4|NULL")
    );
    session.labelled("next", "DELETE FROM accounts WHERE id = 4");
    let actor = "SELECT actor FROM prov_transactions WHERE name = 'next'";
    assert_eq!(db.value(actor), "NULL");
}

#[test]
fn a_transaction_has_a_row_for_each_label() {
    let db = accounts();
    db.labelled(
        "fees",
        "UPDATE accounts SET balance = balance - 1;
         SET LOCAL upprov.label = 'closing'; DELETE FROM accounts WHERE id = 3;
         SET LOCAL upprov.label = 'fees'; UPDATE accounts SET balance = balance - 1",
    );
    assert_eq!(
        db.bag(
            "SELECT name, statements, rows, count(*) OVER (PARTITION BY id) FROM prov_transactions"
        ),
        ["closing|1|1|2", "fees|2|5|2"]
    );
}

#[test]
fn reading_and_untracked_writing_leave_no_transaction() {
    let db = accounts();
    db.labelled(
        "p",
        "CREATE TABLE copy AS TABLE accounts; DELETE FROM copy; TABLE accounts FOR UPDATE",
    );
    assert!(
        db.rows("TABLE prov_transactions; TABLE prov_statements")
            .is_empty()
    );
}

#[test]
fn prov_statements_shows_each_statement_with_its_constants() {
    let db = paper_example();
    db.client()
        .execute(
            "UPDATE products SET price = price + $1 WHERE product = $2",
            &[&4711, &"Tennis Racket"],
        )
        .unwrap();
    db.run("DO $$ DECLARE n int = 4712; BEGIN DELETE FROM products WHERE price = n; END $$");
    db.labelled(
        "r",
        "INSERT INTO products VALUES ('Lego bricks', 'Kids', 90); TRUNCATE products",
    );
    let found = |pattern: &str| {
        db.value(&format!(
            "SELECT left(transaction, 3), relation, class, rows FROM prov_statements WHERE sql ~ '{pattern}'"
        ))
    };
    assert_eq!(
        found("^UPDATE.*products.*Bicycles.*Sport"),
        "p|products|hyperplane|2"
    );
    assert_eq!(found("^UPDATE.*50.*Sport"), "q|products|hyperplane|1");
    assert_eq!(
        found("^UPDATE.*4711.*Tennis Racket"),
        "tx#|products|row-local|1"
    );
    assert_eq!(found("^DELETE.*4712"), "tx#|products|hyperplane|0");
    assert_eq!(found("^INSERT.*products"), "r|products|hyperplane|1");
    assert_eq!(found("^TRUNCATE.*products"), "r|products|hyperplane|5");
}

#[test]
fn who_changed_the_most_rows_in_an_hour_and_with_what_sql() {
    let db = accounts();
    db.run("INSERT INTO accounts SELECT generate_series(4, 100), 0");
    let nine = db.now();
    db.run("UPDATE accounts SET balance = 1 WHERE id = 1");
    db.run("SET LOCAL upprov.actor = 'bob'; UPDATE accounts SET balance = 4711 WHERE id < 50");
    let ten = db.now();
    db.run("DELETE FROM accounts");
    let answer = db.value(&format!(
        "SELECT actor, t.rows, sql LIKE '%4711%'
         FROM prov_transactions t JOIN prov_statements s ON s.transaction = t.name
         WHERE committed_at BETWEEN '{nine}' AND '{ten}' ORDER BY t.rows DESC LIMIT 1"
    ));
    assert_eq!(answer, "bob|49|t");
}

#[test]
fn undone_by_names_the_undo_while_it_stands() {
    let db = paper_example();
    let listed = "SELECT name, undone_by FROM prov_transactions ORDER BY committed_at";
    db.undo_as("u1", &["p"]);
    assert_eq!(db.rows(listed), ["p|u1", "q|NULL", "u1|NULL"]);
    db.undo_as("u2", &["u1"]);
    assert_eq!(db.rows(listed), ["p|NULL", "q|NULL", "u1|u2", "u2|NULL"]);
}

#[test]
fn the_undo_of_input_rows_is_shown() {
    let db = paper_example();
    db.labelled("u", "SELECT prov_undo(prov_without('p2', 'p4', 'q'))");
    db.labelled("v", "SELECT prov_undo(prov_without('u', 'p1'))");
    let undos = db.rows(
        "SELECT sql FROM prov_statements WHERE transaction IN ('u', 'v') ORDER BY transaction",
    );
    assert!(
        undos[0].contains("p2") && undos[0].contains("p4") && undos[1].contains("p1"),
        "{undos:?}"
    );
    let restored = "SELECT count(*) > 0 FROM products, prov_history(prov) WHERE statement ~ 'p2'";
    assert_eq!(db.value(restored), "t");
}

#[test]
fn a_renamed_role_is_recorded_under_its_new_name() {
    let db = accounts();
    let role = db.role("writer");
    db.run(&format!("GRANT ALL ON accounts TO {role}"));
    let session = db.connect_as(&role);
    session.run("UPDATE accounts SET balance = 1");
    db.run(&format!("ALTER ROLE {role} RENAME TO {role}_new"));
    session.run("UPDATE accounts SET balance = 2");
    assert_eq!(
        db.rows("SELECT role FROM prov_transactions ORDER BY committed_at"),
        [role.clone(), format!("{role}_new")]
    );
}
