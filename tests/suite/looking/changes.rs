//! `prov_changes`.

use crate::{ACCOUNTS, accounts, both};
use upprov_tests::{Session, trigger};

fn changes(session: &Session, name: &str) -> Vec<String> {
    session.bag(&format!(
        "SELECT change, key, old, new FROM prov_changes('{name}')"
    ))
}

#[test]
fn each_statement_shows_its_rows_and_an_update_only_what_differs() {
    for db in both(ACCOUNTS, &["accounts"]) {
        db.labelled(
            "p",
            "INSERT INTO accounts VALUES (4, NULL, 4); UPDATE accounts SET balance = 0, owner = 'ann' WHERE id = 1;
             DELETE FROM accounts WHERE id = 9; UPDATE accounts SET id = 5 WHERE id = 4;
             DELETE FROM accounts WHERE id = 2; UPDATE accounts SET balance = balance WHERE id = 3",
        );
        db.run("UPDATE accounts SET balance = 7");
        let all = [
            r#"tx#1.1|accounts|insert|{"id": 4}|NULL|{"id": 4, "owner": null, "balance": 4}"#,
            r#"tx#1.2|accounts|update|{"id": 1}|{"balance": 100}|{"balance": 0}"#,
            r#"tx#1.4|accounts|update|{"id": 4}|{"id": 4}|{"id": 5}"#,
            r#"tx#1.5|accounts|delete|{"id": 2}|{"id": 2, "owner": "bob", "balance": 200}|NULL"#,
            r#"tx#1.6|accounts|update|{"id": 3}|{}|{}"#,
        ];
        assert_eq!(db.rows("SELECT * FROM prov_changes('p')"), all);
        assert_eq!(db.rows("SELECT * FROM prov_changes('tx#1')"), all);
        assert_eq!(db.rows("SELECT * FROM prov_changes('tx#1.2')"), [all[1]]);
        assert!(changes(&db, "tx#1.3").is_empty());
        assert_eq!(db.warnings(), []);
    }
}

#[test]
fn there_is_a_change_for_each_row_that_a_statement_counts() {
    let setup = format!(
        "CREATE TABLE t (id int PRIMARY KEY, v int) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10000);
         CREATE TABLE high PARTITION OF t DEFAULT;
         CREATE TABLE log (id int); {}",
        trigger(
            "logs",
            "AFTER INSERT ON low FOR EACH ROW WHEN (NEW.id < 3)",
            "INSERT INTO log VALUES (NEW.id); RETURN NULL"
        )
    );
    for db in both(&setup, &["t", "log"]) {
        db.run("SET work_mem = 64; INSERT INTO t SELECT i, i FROM generate_series(1, 1500) i");
        db.labelled("moved", "UPDATE t SET id = id + 9000");
        db.labelled("emptied", "TRUNCATE t, log");
        db.undo_as("repair", &["emptied"]);
        let miscounted = "SELECT statement_name FROM prov_statements s
            WHERE rows <> (SELECT count(*) FROM prov_changes(statement_name) c WHERE c.relation = s.relation)";
        assert_eq!(db.rows(miscounted), [""; 0]);
        let moves = "SELECT change, (new ->> 'id')::int - (old ->> 'id')::int, count(*)
                     FROM prov_changes('moved') WHERE key = old GROUP BY 1, 2";
        assert_eq!(db.rows(moves), ["update|9000|1500"]);
        let back = "SELECT relation, change, count(*) FROM prov_changes('repair') GROUP BY 1, 2";
        assert_eq!(db.bag(back), ["log|insert|2", "t|insert|1500"]);
    }
}

#[test]
fn a_label_covers_all_its_transactions_and_the_open_one() {
    let db = accounts();
    db.labelled("job", "UPDATE accounts SET balance = 1 WHERE id = 2");
    db.run("BEGIN; UPDATE accounts SET balance = 2 WHERE id = 3; SET LOCAL upprov.label = 'job'");
    db.run("SAVEPOINT s; DELETE FROM accounts; ROLLBACK TO s; UPDATE accounts SET balance = 3 WHERE id = 1");
    let values = "SELECT new ->> 'balance' FROM prov_changes('job')";
    assert_eq!(db.rows(values), ["1", "3"]);
    db.run("COMMIT");
    assert_eq!(db.rows(values), ["1", "3"]);
}

#[test]
fn the_key_of_a_table_without_one_is_the_whole_row() {
    let setup = "CREATE TABLE t (a int, b text); INSERT INTO t VALUES (1, NULL), (1, NULL)";
    for db in both(setup, &["t"]) {
        db.labelled("p", "UPDATE t SET a = 2");
        let each = r#"update|{"a": 1, "b": null}|{"a": 1}|{"a": 2}"#;
        assert_eq!(changes(&db, "p"), [each; 2]);
    }
}

#[test]
fn values_are_as_to_jsonb_gives_them() {
    let setup = r#"CREATE TYPE mood AS ENUM ('ok'); CREATE TYPE pair AS (a int, b text);
        CREATE DOMAIN positive AS int CHECK (VALUE > 0);
        CREATE TABLE t (id int8 PRIMARY KEY, "a ""b"" \" numeric, f float8, m mood, p pair, d positive,
                        j json, jb jsonb, a text[], ts timestamptz, by bytea, ok bool, s text)"#;
    for db in both(setup, &["t"]) {
        db.labelled(
            "p",
            r#"INSERT INTO t VALUES (-9007199254740993, 1e40 + 0.10, 'NaN', 'ok', '(1,x)', 5, '{"b": [1]}',
                   '"é"', '{x,NULL}', '2020-01-01', '\x00ff', true, E'\\u0000 "\n\x01')"#,
        );
        assert_eq!(
            db.value("SELECT new FROM prov_changes('p')"),
            db.value("SELECT to_jsonb(t) - 'prov' FROM t")
        );
        db.labelled("q", r#"UPDATE t SET j = '"\u0000"'"#);
        assert_eq!(
            db.value("SELECT new ->> 'j' FROM prov_changes('q')"),
            r#""\u0000""#
        );
    }
}

#[test]
fn columns_are_those_of_that_time_under_their_last_names() {
    let setup = "CREATE TYPE mood AS ENUM ('ok');
        CREATE TABLE t (id int PRIMARY KEY, gone numeric, m mood, twice int, old int, retyped int);
        INSERT INTO t VALUES (1, 1.5, 'ok', 2, 3, 4)";
    for db in both(setup, &["t"]) {
        db.labelled("p", "UPDATE t SET gone = 2.5");
        db.labelled("q", "DELETE FROM t");
        db.run("ALTER TABLE t DROP gone, DROP twice; DROP TYPE mood CASCADE");
        db.run(
            "ALTER TABLE t ADD twice text DEFAULT 'x', ALTER retyped TYPE text USING retyped * 2",
        );
        db.run("ALTER TABLE t RENAME old TO renamed");
        db.labelled("r", "INSERT INTO t (id, retyped) VALUES (2, 'y')");
        assert_eq!(
            changes(&db, "p"),
            [r#"update|{"id": 1}|{"gone": 1.5}|{"gone": 2.5}"#]
        );
        assert_eq!(
            db.value("SELECT old FROM prov_changes('q')"),
            r#"{"m": "ok", "id": 1, "gone": 2.5, "renamed": 3, "retyped": 4, "twice (dropped column 4)": 2}"#
        );
        assert_eq!(
            db.value("SELECT new FROM prov_changes('r')"),
            r#"{"id": 2, "twice": "x", "renamed": null, "retyped": "y"}"#
        );
    }
}

#[test]
fn a_forgotten_table_is_left_out_with_a_warning() {
    let db = accounts();
    db.run("CREATE TABLE t (n int); SELECT prov_track('t')");
    db.labelled("p", "INSERT INTO t VALUES (1); DELETE FROM accounts");
    db.run("SELECT prov_forget('accounts', now())");
    assert_eq!(db.rows("SELECT relation FROM prov_changes('p')"), ["t"]);
    assert!(db.warnings()[0].mentions("no longer holds all that \"p\" did"));
}

#[test]
fn an_unknown_name_is_refused() {
    let db = accounts();
    db.labelled("Fix", "DELETE FROM accounts");
    for (name, clue) in [
        ("fix", "Perhaps you meant \"Fix\""),
        ("tx#99", "prov_transactions"),
        ("tx#1.2", "prov_statements"),
        ("tx#1.01", "not a known"),
        ("tx#1.99999999999", "not a known"),
        ("row#1", "prov_history"),
        ("", "not a known"),
    ] {
        let report = db.fails(&format!("SELECT * FROM prov_changes('{name}')"), "42704");
        assert!(report.mentions(clue), "{report:?}");
    }
    db.fails("SELECT * FROM prov_changes(NULL)", "22004");
}
