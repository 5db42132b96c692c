//! It does not matter by which route a statement reaches the executor.

use std::io::Write;
use upprov_tests::cases::check_each;
use upprov_tests::deleted_rows::check_on_deleted_rows;
use upprov_tests::examples::accounts;
use upprov_tests::{Db, Scenario, Session, trigger};

const TABLE: &str = "
    CREATE TABLE t (id int PRIMARY KEY, kind text, n int);
    INSERT INTO t VALUES (1, 'a', 10), (2, 'a', 20), (3, 'b', 30), (4, 'b', 40), (5, NULL, 50);
    CREATE VIEW kind_a AS SELECT n AS amount, id, n * 2 AS twice FROM t WHERE kind = 'a';
    CREATE VIEW small_a WITH (security_barrier) AS SELECT * FROM kind_a WHERE twice < 30";

fn check_scripts(db: &Db, scripts: &[&str]) {
    check_each(scripts, |script| {
        // As the first thing that a connection does, and after it has loaded the library.
        for warm_up in ["", "SELECT 'p'::upexpr"] {
            check_on_deleted_rows(db, TABLE, |db| {
                let session = db.connect();
                session.run(warm_up);
                session.run(script);
            });
        }
    });
}

#[test]
fn plain_text() {
    check_scripts(
        &Db::new(),
        &[
            "UPDATE t SET n = n + 1 WHERE kind = 'a'",
            "DELETE FROM t WHERE id = 3",
            "INSERT INTO t VALUES (6, 'c', 60)",
            "TRUNCATE t",
            "/* DELETE FROM t; */ uPdAtE ONLY public.\"t\" AS x SET n = 0 WHERE x.id = 1 -- OR true",
            "UPDATE t SET n = 0 WHERE id = 1 RETURNING *, (SELECT 1 FROM pg_class LIMIT 1)",
            "UPDATE t SET kind = 'b' WHERE id = 1; DELETE FROM t WHERE kind = 'b' AND n < 35",
            "EXPLAIN DELETE FROM t; EXPLAIN ANALYZE UPDATE t SET n = 0 WHERE id = 1",
        ],
    );
}

#[test]
fn bound_parameters() {
    let classes = check_on_deleted_rows(&Db::new(), TABLE, |db| {
        let session = db.connect();
        let mut client = session.client();
        let update = "UPDATE t SET n = $1, kind = $2 WHERE id = $3";
        let update = client.prepare(update).unwrap();
        // The server changes to a generic plan after five executions.
        for round in 0..9 {
            let kind = (round % 2 == 0).then_some("it's");
            let changed = client.execute(&update, &[&round, &kind, &(round % 4 + 1)]);
            changed.unwrap();
        }
    });
    assert_eq!(classes, ["hyperplane"]);
}

#[test]
fn cached_plans() {
    let scripts = ["force_generic_plan", "force_custom_plan"].map(|mode| {
        format!(
            "SET plan_cache_mode = {mode};
             PREPARE pay (int, int[]) AS UPDATE t SET n = n * 2 + $1 WHERE id = ANY ($2);
             PREPARE purge (text) AS DELETE FROM t WHERE $1 IS NULL OR kind = $1;
             EXECUTE pay (1, '{{1,2}}'); EXECUTE pay (2, '{{1,5}}'); EXECUTE pay (3, '{{}}');
             EXECUTE purge ('b'); DISCARD PLANS; EXECUTE pay (4, '{{5}}')"
        )
    });
    check_scripts(&Db::new(), &scripts.each_ref().map(String::as_str));
}

#[test]
fn a_plan_that_was_cached_before_tracking() {
    let db = Db::new();
    db.run(TABLE);
    let early = db.connect();
    early.run(
        "SET plan_cache_mode = force_generic_plan;
         PREPARE pay (int) AS UPDATE t SET n = n + 1 WHERE id = $1; EXECUTE pay (1)",
    );
    db.run("SELECT prov_track('t')");
    db.labelled("p", "DELETE FROM t");
    early.run("EXECUTE pay (1)");
    assert_eq!(db.what_if("t", &["p"])[0], "1|a|12");
    assert_eq!(db.warnings(), []);
}

#[test]
fn functions_and_procedures() {
    let db = Db::new();
    db.run(
        "SET check_function_bodies = off;
         CREATE FUNCTION in_sql(who int, amount int) RETURNS void LANGUAGE sql
           AS 'UPDATE t SET n = n + amount WHERE id = who';
         CREATE PROCEDURE in_steps() LANGUAGE plpgsql AS $$ BEGIN
           FOR i IN 1..8 LOOP
             UPDATE t SET n = n * 2 + i WHERE id = i % 3;
             IF i = 4 THEN ROLLBACK; ELSE COMMIT; END IF;
           END LOOP;
         END $$",
    );
    check_scripts(
        &db,
        &[
            "SELECT in_sql(i, i * 100) FROM generate_series(1, 3) i",
            "CALL in_steps()",
            "DO $$ DECLARE r record; list int[] = '{3}'; BEGIN
               FOR r IN SELECT 1 AS who, 'x' AS what UNION ALL SELECT 2, NULL LOOP
                 UPDATE t SET kind = r.what WHERE id = r.who;
               END LOOP;
               list[2] = 4;
               DELETE FROM t WHERE id = ANY (list);
             END $$",
            "DO $$ BEGIN EXECUTE 'UPDATE t SET n = n - $1 WHERE kind = $2' USING 5, 'b'; END $$",
        ],
    );
}

/// Such a routine is one command, and is run again only if the library saw it begin.
#[test]
fn a_routine_with_a_handler() {
    let routine = "DO $$ BEGIN
          BEGIN DELETE FROM t; RAISE division_by_zero;
          EXCEPTION WHEN division_by_zero THEN UPDATE t SET n = 0 WHERE id = 1; END;
        END $$";
    check_on_deleted_rows(&Db::new(), TABLE, |db| _ = db.run(routine));

    let s = Scenario::new(TABLE, &["t"]);
    s.commit("p", "DELETE FROM t");
    s.commit_in(&s.connect(), "first", routine);
    s.assert_right_without(&["p"]);
    assert_eq!(s.caveats(&["p"]), ["by-effect|t|first"]);
}

#[test]
fn updatable_views_add_their_conditions() {
    check_scripts(
        &Db::new(),
        &[
            "UPDATE kind_a SET amount = amount + twice",
            "DELETE FROM kind_a WHERE id <> 2",
            "UPDATE small_a SET amount = 0",
            "INSERT INTO kind_a (id, amount) VALUES (6, 60)",
        ],
    );
}

#[test]
fn a_partition_adds_its_bounds() {
    let db = Db::new();
    let setup = "
        CREATE TABLE t (id int, n int) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (3);
        CREATE TABLE high (n int, id int); ALTER TABLE t ATTACH PARTITION high DEFAULT;
        INSERT INTO t SELECT i, i * 10 FROM generate_series(1, 5) i";
    let statements = [
        "UPDATE low SET n = 0",
        "UPDATE high SET n = n + id WHERE id <> 4",
        "DELETE FROM high",
        "TRUNCATE low",
        "UPDATE t SET id = id + 2 WHERE id = 1; DELETE FROM high WHERE n < 35",
    ];
    check_each(&statements, |sql| {
        check_on_deleted_rows(&db, setup, |db| _ = db.connect().run(sql));
    });
}

fn copy_in(session: &Session, data: &str) {
    let mut client = session.client();
    let mut writer = client.copy_in("COPY t (id, n) FROM STDIN").unwrap();
    writer.write_all(data.as_bytes()).unwrap();
    writer.finish().unwrap();
}

#[test]
fn copy_as_a_connections_first_statement() {
    let classes = check_on_deleted_rows(&Db::new(), TABLE, |db| {
        copy_in(&db.connect(), "6\t60\n7\t\\N\n");
    });
    assert_eq!(classes, ["hyperplane"]);
}

#[test]
fn a_statement_that_changed_no_row_is_recorded() {
    let db = accounts();
    db.labelled("p", "UPDATE accounts SET balance = 0 WHERE id = 9");
    db.labelled("q", "DELETE FROM accounts WHERE false");
    assert_eq!(
        db.bag("SELECT transaction, rows FROM prov_statements"),
        ["p|0", "q|0"]
    );
    assert_eq!(db.what_if("accounts", &["p", "q"]), db.live("accounts"));
}

#[test]
fn a_cursors_position_is_by_effect() {
    let db = accounts();
    db.labelled(
        "p",
        "DECLARE c CURSOR FOR SELECT FROM accounts WHERE id = 2 FOR UPDATE; FETCH c;
         UPDATE accounts SET balance = 0 WHERE CURRENT OF c",
    );
    assert_eq!(db.value("SELECT class FROM prov_statements"), "by-effect");
    assert_eq!(db.what_if("accounts", &["p"]), ["1|100", "2|200", "3|300"]);
}

#[test]
fn statements_that_look_alike_keep_their_own_meaning() {
    let s = Scenario::new(
        "CREATE TABLE t (id int PRIMARY KEY, a int, b int, name varchar(9));
         INSERT INTO t SELECT g, g, -g, 'n' || g FROM generate_series(1, 6) g",
        &["t"],
    );
    let statements = [
        "UPDATE t SET a = a + 10 WHERE id < 4",
        "UPDATE t SET a = a + 3 WHERE id < 6",
        "UPDATE t SET a = a - 3 WHERE id < 3",
        "UPDATE t SET b = a - 3 WHERE id < 3",
        "UPDATE t SET b = b - 7 WHERE a < 9",
        "UPDATE t SET (a, b) = (5, 5) WHERE a = 4 AND b = -4",
        "UPDATE t SET (a, b) = (1, 2) WHERE a = 5 AND b = 5",
        "UPDATE t SET a = 0 WHERE b BETWEEN -3 AND -3",
        "UPDATE t SET a = 8 WHERE b BETWEEN -12 AND -9",
        "UPDATE t SET a = NULL, name = 'x' WHERE name = 'n6'",
        "UPDATE t SET a = 4, name = 'y' WHERE name = 'x'",
        "DELETE FROM t WHERE a = 3",
        "DELETE FROM t WHERE a = 11",
    ];
    for (i, statement) in statements.iter().enumerate() {
        s.commit(&format!("s{i}"), statement);
    }
    s.assert_exact();

    s.alter(&trigger(
        "keep",
        "BEFORE DELETE ON t FOR EACH ROW",
        "RETURN NULL",
    ));
    s.commit("intercepted", "DELETE FROM t WHERE a = 4");
    assert_eq!(s.statements_of("intercepted"), ["re-run|0"]);
}
