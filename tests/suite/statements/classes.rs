//! Each kind of statement gets its class, and the exact ones replay as PostgreSQL runs them.

use upprov_tests::cases::check_each;
use upprov_tests::deleted_rows::check_on_deleted_rows;
use upprov_tests::examples::{accounts, tracked, without};
use upprov_tests::{Db, assert_sound, unique_name};

const TABLE: &str = "
    CREATE TABLE t (id int UNIQUE, n int DEFAULT 7, note text, tags int[], doc jsonb,
                    twice int GENERATED ALWAYS AS (n * 2) STORED);
    INSERT INTO t (id, n, note, tags, doc) VALUES
      (1, 10, 'bike', '{1,2}', '{\"k\": 1}'), (2, 20, 'Racket', '{}', '{}'),
      (3, NULL, NULL, NULL, NULL), (4, 20, 'bike', '{3}', '[]'), (5, 20, 'ball', '{2}', '{}')";

fn check_class(class: &str, statements: &[&str]) {
    let db = Db::new();
    check_each(statements, |sql| {
        let classes = check_on_deleted_rows(&db, TABLE, |db| _ = db.run(sql));
        assert_eq!(classes, [class], "{sql}");
    });
}

#[test]
fn hyperplane_statements() {
    check_class(
        "hyperplane",
        &[
            "INSERT INTO t (id, n) VALUES (6, 1)",
            "INSERT INTO t (id, note) VALUES (6, upper('a') || 1), (7, DEFAULT)",
            "INSERT INTO t DEFAULT VALUES",
            "INSERT INTO t (id) SELECT generate_series(6, 9)",
            "TRUNCATE t",
            "DELETE FROM t",
            "DELETE FROM t WHERE n = 20 AND note <> 'bike'",
            "DELETE FROM t WHERE 'bike' = note",
            "UPDATE t SET n = 0",
            "UPDATE t SET n = DEFAULT, note = NULL WHERE id != 1",
            "UPDATE t SET (n, note) = (1, 'x') WHERE n = 20",
            "UPDATE t SET n = 2 + 3 WHERE id = 4 - 1",
        ],
    );
}

#[test]
fn row_local_statements() {
    check_class(
        "row-local",
        &[
            "UPDATE t SET n = n + 5",
            "UPDATE t SET n = id, id = n + id WHERE n IS NOT NULL",
            "UPDATE t SET n = 0 WHERE n < 15",
            "UPDATE t SET n = 0 WHERE id IN (1, 3, 4)",
            "UPDATE t SET n = 0 WHERE id = ANY ('{3,5}')",
            "UPDATE t SET n = 0 WHERE id = 1 OR note = 'ball'",
            "UPDATE t SET n = 0 WHERE note LIKE 'b%' AND note ~ 'k'",
            "UPDATE t SET n = 0 WHERE (id, n) > (2, 20)",
            "UPDATE t SET n = CASE note WHEN 'bike' THEN n * 2 ELSE coalesce(n, -1) END",
            "UPDATE t SET n = n * 1.26 WHERE twice > 30",
            "UPDATE t SET note = lower(note) || ':' || id::text",
            "UPDATE t SET note = nullif(note, 'bike'), n = greatest(n, 15)",
            "UPDATE t SET tags[2] = id WHERE 2 = ANY (tags)",
            "UPDATE t SET tags = tags || ARRAY[id, n]",
            "UPDATE t SET doc['k'] = to_jsonb(n) WHERE doc ? 'k'",
            "UPDATE t SET doc = doc || '{\"z\": true}' WHERE doc ->> 'k' IS NULL",
            "DELETE FROM t WHERE n IS NULL",
            "DELETE FROM t WHERE NOT n > 10",
            "DELETE FROM t WHERE (n > 10) IS NOT TRUE",
            "DELETE FROM t WHERE n = id * 10",
        ],
    );
}

const NOT_ROW_LOCAL: [&str; 13] = [
    "UPDATE t SET n = o.n FROM other o WHERE o.id = t.id",
    "UPDATE t SET n = (SELECT max(n) FROM t)",
    "UPDATE t SET n = 0 WHERE id IN (SELECT id FROM other)",
    "DELETE FROM t USING other o WHERE o.id = t.id",
    "DELETE FROM t WHERE EXISTS (SELECT FROM other o WHERE o.id = t.id)",
    "UPDATE t SET n = n + floor(random())::int + 1",
    "UPDATE t SET n = home_made(n)",
    "UPDATE t SET n = largest_other()",
    "INSERT INTO t (id, n) SELECT id + 10, n FROM t",
    "INSERT INTO t (id, n) VALUES (7, (SELECT max(n) FROM t))",
    "INSERT INTO t (id, n) VALUES (1, 1), (6, 1) ON CONFLICT (id) DO UPDATE SET n = t.n + 1",
    "INSERT INTO t (id, n) VALUES (1, 1), (6, 1) ON CONFLICT DO NOTHING",
    "MERGE INTO t USING other o ON o.id = t.id WHEN MATCHED THEN UPDATE SET n = t.n + o.n
     WHEN NOT MATCHED THEN INSERT (id, n) VALUES (o.id, o.n)",
];

fn with_things_to_read() -> Db {
    let db = Db::new();
    db.run(
        "CREATE TABLE other (id, n) AS VALUES (1, 100), (9, 900);
         CREATE FUNCTION home_made(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
           AS 'BEGIN RETURN n + 1; END';
         CREATE FUNCTION largest_other() RETURNS int STABLE LANGUAGE sql
           AS 'SELECT max(n) FROM other'",
    );
    db
}

#[test]
fn other_statements_are_run_again_if_history_has_all_that_they_used() {
    let db = with_things_to_read();
    let earlier = "UPDATE t SET n = n + 1, id = CASE id WHEN 5 THEN 9 WHEN 4 THEN 6 ELSE id END";
    check_each(&NOT_ROW_LOCAL, |sql| {
        let db = db.connect();
        db.run(&format!("DROP TABLE IF EXISTS t; {TABLE}"));
        db.run("BEGIN");
        db.run(sql);
        let replay = db.live("t");
        db.run(&format!("ROLLBACK; BEGIN; {earlier}"));
        let untracked = (db.run(sql), db.live("t"));
        db.run("ROLLBACK");
        db.run("SELECT prov_track('t')");
        let (p, q) = (unique_name("p"), unique_name("q"));
        db.labelled(&p, earlier);
        db.run(&format!("BEGIN; SET LOCAL upprov.label = '{q}'"));
        let count = db.run(sql);
        db.run("COMMIT");
        assert_eq!((count, db.live("t")), untracked, "{sql}");
        let class = format!("SELECT DISTINCT class FROM prov_statements WHERE transaction = '{q}'");
        assert_eq!(db.rows(&class), ["re-run"], "{sql}");
        db.notices();
        let what_if = db.what_if("t", &[&p]);
        if sql.contains("other") || sql.contains("random") {
            assert_eq!(db.warnings().len(), 1, "{sql}");
            assert!(db.caveats(&[&p]).contains(&format!("by-effect|t|{q}")));
        } else {
            assert_eq!((what_if, db.warnings()), (replay, vec![]), "{sql}");
        }
        assert_sound(&db);
    });
}

#[test]
fn an_exact_only_table_refuses_by_effect_statements_with_the_reason() {
    let db = with_things_to_read();
    db.run(TABLE);
    db.run("SELECT prov_track('t', exact_only => true)");
    let before = db.live("t");
    check_each(&NOT_ROW_LOCAL, |sql| _ = db.fails(sql, "0A000"));
    let reason = db.error("UPDATE t SET n = home_made(n)");
    assert!(reason.mentions("home_made"), "{reason:#?}");
    assert_eq!(db.live("t"), before);
    assert_eq!(db.value("SELECT count(*) FROM prov_statements"), "0");
    assert_eq!(db.run("UPDATE t SET n = n + 1 WHERE id < 3"), 2);
}

#[test]
fn a_by_effect_change_is_applied_to_the_same_row_if_it_exists() {
    let db = accounts();
    db.labelled("opened", "INSERT INTO accounts VALUES (4, 400)");
    db.run("UPDATE accounts SET balance = (SELECT 1 FROM pg_class LIMIT 1) WHERE id > 2");
    assert_eq!(
        db.what_if("accounts", &["opened"]),
        ["1|100", "2|200", "3|1"]
    );
}

#[test]
fn cascades_and_the_work_of_triggers_are_re_run() {
    let db = tracked(
        "CREATE TABLE orders (id int PRIMARY KEY, note text);
         CREATE TABLE lines (id int REFERENCES orders ON DELETE CASCADE);
         CREATE TABLE log (id int);
         INSERT INTO orders VALUES (1, 'a'), (2, 'b'); INSERT INTO lines VALUES (1), (2);
         CREATE FUNCTION shout() RETURNS trigger LANGUAGE plpgsql AS
           'BEGIN NEW.note = upper(NEW.note); INSERT INTO log VALUES (NEW.id); RETURN NEW; END';
         CREATE TRIGGER shout BEFORE UPDATE ON orders FOR EACH ROW EXECUTE FUNCTION shout()",
        &["orders", "lines", "log"],
    );
    db.labelled("p", "DELETE FROM orders WHERE id = 1");
    db.labelled("q", "UPDATE orders SET note = 'c' WHERE id = 2");
    assert_eq!(
        db.bag("SELECT transaction, relation, class FROM prov_statements"),
        [
            "p|lines|re-run",
            "p|orders|hyperplane",
            "q|log|re-run",
            "q|orders|re-run",
        ]
    );
    assert_eq!(db.what_if("lines", &["p"]), ["1", "2"]);
    assert_eq!(db.what_if("orders", &["p"]), ["1|a", "2|C"]);
    assert!(db.what_if("log", &["q"]).is_empty());
}

#[test]
fn generated_values_are_inserted_constants() {
    let db = tracked(
        "CREATE TABLE t (id serial, n int GENERATED ALWAYS AS IDENTITY, r float8 DEFAULT random())",
        &["t"],
    );
    db.labelled("first", "INSERT INTO t DEFAULT VALUES");
    db.labelled("second", "INSERT INTO t DEFAULT VALUES");
    let classes = db.rows("SELECT DISTINCT class FROM prov_statements");
    assert_eq!(classes, ["hyperplane"]);
    assert_eq!(db.what_if("t", &["first"]), db.live("t")[1..]);
    assert_eq!(db.warnings(), []);
}

#[test]
fn stable_calls_keep_the_value_they_had_even_if_no_row_needed_it() {
    let db = tracked(
        "CREATE TABLE t (id int, at timestamptz, who text, zone text); INSERT INTO t VALUES (1)",
        &["t"],
    );
    let writer = db.role("writer");
    db.run(&format!("GRANT ALL ON t TO {writer}"));
    db.labelled("p", "DELETE FROM t");
    let then = db.connect_as(&writer).value(
        "SET app.zone = 'north';
         UPDATE t SET at = now(), who = current_user, zone = current_setting('app.zone');
         SELECT now()",
    );
    assert_eq!(
        db.what_if("t", &["p"]),
        [format!("1|{then}|{writer}|north")]
    );
    assert_eq!(db.warnings(), []);
}

#[test]
fn an_error_in_that_world_names_its_transaction_and_row() {
    let db = accounts();
    let row = db.value("SELECT (prov_variables(prov))[1] FROM accounts WHERE id = 2");
    db.labelled("emptied", "UPDATE accounts SET balance = 0 WHERE id = 2");
    db.labelled("refilled", "UPDATE accounts SET balance = 5 WHERE id = 2");
    db.labelled("divided", "UPDATE accounts SET balance = 1000 / balance");
    let off = without(&["refilled"]);
    for function in ["prov_what_if", "prov_diff"] {
        db.notices();
        db.run(&format!("SELECT * FROM {function}(NULL::accounts, {off})"));
        let warnings = db.warnings();
        let says = |text: &str| warnings[0].mentions(text);
        assert!(
            says("divided") && says(&row) && says("division by zero"),
            "{warnings:#?}"
        );
    }
    assert_eq!(db.caveats(&["refilled"]), ["error|accounts|divided"]);
    assert_eq!(db.what_if("accounts", &["refilled"]), db.live("accounts"));
    let error = db.fails("SELECT * FROM prov_annotated(NULL::accounts)", "22012");
    assert!(
        error.mentions("divided") && error.mentions(&row),
        "{error:#?}"
    );
    // A world in which the error does not arise is still there.
    assert_eq!(
        db.what_if("accounts", &["emptied"]),
        ["1|10", "2|200", "3|3"]
    );
}

#[test]
fn a_constant_that_the_statement_never_evaluates_may_fail() {
    let db = Db::new();
    db.run("CREATE TABLE t AS SELECT 1 AS v; SELECT prov_track('t')");
    db.run("UPDATE t SET v = CASE WHEN v = 1 THEN 2 ELSE current_setting('no.such')::int END");
    assert_eq!(
        db.value("SELECT v, class FROM t, prov_statements"),
        "2|re-run"
    );
}
