//! The names in `prov_statements`, and looking a name up in the views.

use crate::{ACCOUNTS, accounts, tracked};
use upprov_tests::{Tracking, trigger};

#[test]
fn a_statement_has_a_name_and_names_its_command() {
    let setup = format!(
        "{ACCOUNTS} CREATE TABLE log (id int); {}",
        trigger(
            "logs",
            "AFTER DELETE ON accounts FOR EACH ROW",
            "PERFORM set_config('upprov.label', 'inner', true); INSERT INTO log VALUES (OLD.id); RETURN NULL"
        )
    );
    let db = tracked(Tracking::WithColumn, &setup, &["accounts", "log"]);
    db.run("BEGIN; UPDATE accounts SET balance = 1; DELETE FROM accounts WHERE id < 3");
    db.run("UPDATE accounts SET balance = (SELECT max(id) FROM log); COMMIT");
    assert_eq!(
        db.rows("SELECT statement_name, command_name, relation, class_reason FROM prov_statements ORDER BY 1"),
        [
            "tx#1.1|tx#1.1|accounts|NULL",
            "tx#1.2|tx#1.2|accounts|NULL",
            "tx#1.3|tx#1.2|log|was issued by a trigger or a cascade",
            "tx#1.4|tx#1.2|log|was issued by a trigger or a cascade",
            "tx#1.6|tx#1.6|accounts|has a subquery",
        ]
    );
}

#[test]
fn a_name_is_looked_up_without_reading_the_other_transactions() {
    let db = accounts();
    db.run(
        "DO $$ BEGIN FOR i IN 1..6000 LOOP
             PERFORM set_config('upprov.label', CASE WHEN i IN (5, 4000) THEN 'job' ELSE '' END, true);
             INSERT INTO accounts VALUES (10 + i, 'x', 0); COMMIT;
         END LOOP; END $$",
    );
    db.run("ANALYZE upprov.transactions");
    let session = db.connect();
    session.run("SET plan_cache_mode = force_generic_plan");
    session.run("PREPARE named(text) AS SELECT id FROM prov_transactions WHERE name = $1");
    for (sql, count) in [
        ("SELECT id FROM prov_transactions WHERE name = 'tx#77'", 1),
        (
            "SELECT id FROM prov_transactions WHERE 'job' = name AND rows > 0",
            2,
        ),
        (
            "SELECT id FROM prov_transactions WHERE name IN ('job', 'tx#9', 'tx#5', 'none', NULL)",
            3,
        ),
        (
            "SELECT id FROM prov_transactions WHERE name = (SELECT 'tx#' || 78)",
            1,
        ),
        ("EXECUTE named('tx#79')", 1),
        (
            "SELECT sql FROM prov_statements WHERE transaction = 'job'",
            2,
        ),
        (
            "SELECT sql FROM prov_statements WHERE statement_name = 'tx#5.1'",
            1,
        ),
        (
            "SELECT sql FROM prov_statements WHERE command_name = ANY ('{tx#6.1, tx#6.2}')",
            1,
        ),
        (
            "SELECT sql FROM prov_transactions JOIN prov_statements ON name = transaction WHERE name = 'tx#8'",
            1,
        ),
        (
            "SELECT sql FROM prov_statements
             WHERE transaction = ANY (ARRAY(SELECT 'tx#' || generate_series(7, 9))) AND sql LIKE 'INSERT%'",
            3,
        ),
        ("SELECT * FROM prov_changes('job')", 2),
        ("SELECT * FROM prov_changes('tx#80')", 1),
    ] {
        let read = || -> u64 {
            let sql = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_all_tables
                       WHERE relid = 'upprov.transactions'::regclass";
            session.value(sql).parse().unwrap()
        };
        // The first look-up in a transaction also reads the pending list.
        session.run(&format!("BEGIN ISOLATION LEVEL REPEATABLE READ; {sql}"));
        let before = read();
        assert_eq!(session.rows(sql).len(), count, "{sql}");
        let read = read() - before;
        assert!(read < 100, "{sql} read {read}");
        session.run("COMMIT");
    }
}

#[test]
fn other_conditions_on_names_lose_no_row() {
    let db = accounts();
    db.labelled("p", "UPDATE accounts SET balance = 1");
    db.run("UPDATE accounts SET balance = 2");
    db.run("BEGIN; SET LOCAL upprov.label = 'open'; UPDATE accounts SET balance = 3");
    db.run("CREATE TEMP TABLE t AS TABLE prov_transactions; CREATE TEMP TABLE s AS TABLE prov_statements");
    for sql in [
        "SELECT name FROM $t WHERE name = 'open'",
        "SELECT name FROM $t WHERE name = 'p' OR id = 2",
        "SELECT name FROM $t WHERE NOT name = 'p'",
        "SELECT name FROM $t WHERE name <> ALL ('{p}')",
        "SELECT name FROM $t WHERE name = ALL ('{}')",
        "SELECT name FROM $t WHERE name = 'tx#' || id",
        "SELECT name FROM $t WHERE upper(name) = 'P'",
        "SELECT name FROM $t WHERE name = 'p' || left(random()::text, 0)",
        "SELECT (SELECT id FROM $t WHERE name = n) FROM unnest('{p,tx#2,tx#1}'::text[]) n",
        "SELECT a.name, b.name FROM $t a, $t b WHERE a.name = 'p'",
        "SELECT a.sql, b.sql FROM $s a, $s b WHERE a.statement_name = 'tx#1.1'",
        "SELECT a.sql, b.sql FROM $s a LEFT JOIN $s b ON a.sql < b.sql WHERE b.command_name = 'tx#2.1'",
        "SELECT a.sql, b.sql FROM $s a LEFT JOIN $s b ON a.statement_name = 'tx#2.1'",
        "SELECT sql FROM $s WHERE statement_name = command_name",
        "SELECT sql FROM $s WHERE statement_name = (SELECT max(command_name) FROM s)",
        "SELECT (SELECT sql FROM $s WHERE statement_name = o.command_name) FROM s o",
    ] {
        let on = |t, s| db.bag(&sql.replace("$t", t).replace("$s", s));
        assert_eq!(
            on("prov_transactions", "prov_statements"),
            on("t", "s"),
            "{sql}"
        );
        assert!(!on("t", "s").is_empty(), "{sql}");
    }
}

#[test]
fn a_condition_may_call_what_the_planner_replaces() {
    let db = tracked(Tracking::WithColumn, ACCOUNTS, &["accounts"]);
    db.run("UPDATE accounts SET balance = 1");
    db.run(
        "CREATE FUNCTION again(a text) RETURNS text STABLE LANGUAGE sql
         AS 'SELECT upprov.is_asked_for(a, a)::text'",
    );
    for call in ["again(sql)", "upprov.is_asked_for(sql, sql)::text"] {
        let sql = format!("SELECT count(*) FROM prov_statements WHERE {call} = 'false'");
        assert_eq!(db.value(&sql), "1");
    }
}
