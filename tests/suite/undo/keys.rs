//! An undo's checks agree with PostgreSQL's own, and a dry run's with the undo's.

use upprov_tests::cases::check_each;
use upprov_tests::examples::tracked;
use upprov_tests::{Db, assert_sound};

/// The SQLSTATE that the dry run and the undo of `p` both end with; empty if they succeed.
#[track_caller]
fn outcome(db: &Db) -> String {
    let code = |sql: &str| {
        db.try_run(sql)
            .err()
            .map(|error| error.code)
            .unwrap_or_default()
    };
    db.run("BEGIN READ ONLY");
    let dry = code("SELECT prov_undo(prov_without('p'), dry_run => true, force => true)");
    db.run("ROLLBACK");
    let real = code("SELECT prov_undo(prov_without('p'), force => true)");
    assert_eq!(dry, real, "the dry run (left) and the undo disagree");
    real
}

#[test]
fn a_foreign_key_compares_by_its_own_operator() {
    let cases = [
        ("char(5)", "text", "'ab'", "'ab  '"),
        ("text", "char(5)", "'ab'", "'ab  '"),
        ("citext", "citext", "'ab'", "'AB'"),
        ("padded", "varchar", "'ab'", "'ab '"),
        ("numeric", "int", "1.0", "1"),
        ("int2", "int8", "1", "1"),
        ("mood", "mood", "'ok'", "'ok'"),
        ("int[]", "int[]", "'{1}'", "'{1}'"),
        ("pair", "pair", "'(1,)'", "'(1,)'"),
    ];
    check_each(&cases, |(parent, child, key, reference)| {
        let setup = format!(
            "CREATE EXTENSION citext; CREATE DOMAIN padded AS char(5);
             CREATE TYPE mood AS ENUM ('ok'); CREATE TYPE pair AS (a int, b int);
             CREATE TABLE parent (k {parent} PRIMARY KEY);
             CREATE TABLE child (k {child} REFERENCES parent ON DELETE CASCADE)"
        );
        let rows = [
            format!("INSERT INTO parent VALUES ({key})"),
            format!("INSERT INTO child VALUES ({reference})"),
        ];
        let db = tracked(&setup, &["parent", "child"]);
        db.labelled("p", &rows[0]);
        db.run(&rows[1]);
        assert_eq!(outcome(&db), "23503");

        let db = tracked(
            &format!("{setup}; {}", rows.join(";")),
            &["parent", "child"],
        );
        db.labelled("p", "DELETE FROM child");
        assert_eq!(outcome(&db), "");
    });
}

#[test]
fn a_unique_key_compares_by_its_own_operator() {
    let keys = ["(k)", "(coalesce(k, k))"];
    check_each(&keys, |key| {
        let db = tracked(
            "CREATE TYPE mood AS ENUM ('ok', 'sad'); CREATE DOMAIN feeling AS mood;
             CREATE TABLE t (k feeling); INSERT INTO t VALUES ('ok')",
            &["t"],
        );
        db.run(&format!("CREATE UNIQUE INDEX ON t {key}"));
        db.labelled("p", "UPDATE t SET k = 'sad'");
        db.run("INSERT INTO t VALUES ('ok')");
        assert_eq!(outcome(&db), "23505");
        assert_eq!(db.what_if("t", &["p"]), ["ok", "ok"]);
    });
}

/// A what-if keeps a generated column's recorded value, but a write computes it afresh.
#[test]
fn the_server_judges_the_final_state_whatever_the_what_if_found() {
    let cases = [
        ("UNIQUE (k) DEFERRABLE INITIALLY DEFERRED", "23505"),
        (
            "FOREIGN KEY (k) REFERENCES parent INITIALLY DEFERRED",
            "23503",
        ),
    ];
    check_each(&cases, |(key, code)| {
        let db = tracked(
            "CREATE TABLE parent (k int PRIMARY KEY); INSERT INTO parent VALUES (1)",
            &["parent"],
        );
        db.run(
            "CREATE FUNCTION f(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN n; END';
             CREATE TABLE t (n int, k int GENERATED ALWAYS AS (f(n)) STORED);
             INSERT INTO t VALUES (1), (NULL); SELECT prov_track('t')",
        );
        db.run(&format!("ALTER TABLE t ADD {key}"));
        db.labelled("p", "DELETE FROM t WHERE n IS NULL");
        let new_key = if *code == "23505" { 1 } else { 2 };
        db.run(&format!(
            "CREATE OR REPLACE FUNCTION f(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
               AS 'BEGIN RETURN {new_key}; END';
             SET session_replication_role = replica"
        ));
        assert_eq!(db.caveats(&["p"]), [""; 0]);
        db.fails("SELECT prov_undo(prov_without('p'))", code);
    });
}

#[test]
fn checking_a_foreign_key_waits_for_no_row_lock() {
    let db = tracked(
        "CREATE TABLE parent (k int PRIMARY KEY); CREATE TABLE child (k int REFERENCES parent);
         INSERT INTO parent VALUES (1); INSERT INTO child VALUES (1)",
        &["child"],
    );
    db.labelled("p", "DELETE FROM child");
    let locker = db.connect();
    locker.run("BEGIN; SELECT FROM parent FOR UPDATE");
    db.run("SET lock_timeout = '5s'");
    assert_eq!(db.undo_as("u", &["p"]), ["child|1|0|0"]);
}

#[test]
fn a_period_must_stay_covered() {
    if Db::new().major_version() < 18 {
        return eprintln!("skipped: temporal keys need PostgreSQL 18");
    }
    let child = "INSERT INTO child VALUES ('[1,2)', '[3,8)')";
    let (wider, more) = (
        "UPDATE parent SET valid = '[1,10)'",
        "INSERT INTO parent VALUES ('[1,2)', '[5,10)')",
    );
    let cases = [
        ("", wider, child, "23503"),
        ("", more, child, "23503"),
        ("", wider, "INSERT INTO child VALUES ('[1,2)', '[2,4)')", ""),
        (&format!("{more}; {child}"), "DELETE FROM child", "", ""),
        (
            &format!("{more}; {child}"),
            "DELETE FROM child; DELETE FROM parent WHERE valid @> 6",
            "",
            "",
        ),
        (
            &format!("{more}; {child}"),
            "DELETE FROM child",
            "DELETE FROM parent WHERE valid @> 6",
            "23503",
        ),
        (
            more,
            &format!("DELETE FROM parent WHERE valid @> 6; {wider}"),
            child,
            "",
        ),
    ];
    check_each(&cases, |(before, p, later, code)| {
        let setup = format!(
            "CREATE TABLE parent (id int4range, valid int4range, PRIMARY KEY (id, valid WITHOUT OVERLAPS));
             CREATE TABLE child (id int4range, valid int4range,
                                 FOREIGN KEY (id, PERIOD valid) REFERENCES parent (id, PERIOD valid));
             INSERT INTO parent VALUES ('[1,2)', '[1,5)'); {before}"
        );
        let db = tracked(&setup, &["parent", "child"]);
        db.labelled("p", p);
        db.run(later);
        assert_eq!(outcome(&db), *code);
        assert_sound(&db);
    });
    let db = tracked(
        "CREATE TABLE t (id int4range, valid int4range); INSERT INTO t VALUES ('[1,2)', 'empty')",
        &["t"],
    );
    db.labelled("p", "DELETE FROM t");
    db.run("ALTER TABLE t ADD UNIQUE (id, valid WITHOUT OVERLAPS)");
    assert_eq!(outcome(&db), "23514");
}

#[test]
fn the_owners_functions_find_each_other_on_the_sessions_path() {
    let db = tracked(
        "CREATE SCHEMA app; SET search_path = app, public;
         CREATE FUNCTION tidy(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT lower($1)';
         CREATE FUNCTION key_of(text) RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN tidy($1); END';
         CREATE DOMAIN word AS text CHECK (key_of(VALUE) <> '');
         CREATE TABLE t (name word CHECK (key_of(name) <> 'x'), others word[])",
        &["t"],
    );
    db.run("CREATE UNIQUE INDEX ON t (key_of(name)); INSERT INTO t VALUES ('Ann', '{a}'), ('Bob', '{b}')");
    db.labelled(
        "p",
        "DELETE FROM t WHERE name = 'Ann'; UPDATE t SET name = 'Eve'",
    );
    assert_eq!(db.what_if("t", &["p"]), ["Ann|{a}", "Bob|{b}"]);
    assert_eq!(outcome(&db), "");
    assert_eq!(db.live("t"), ["Ann|{a}", "Bob|{b}"]);
}

#[test]
fn a_dry_run_fails_where_the_undo_does() {
    let wide: String = (0..1020)
        .map(|i| format!(", ADD c{i} int8 DEFAULT 0"))
        .collect();
    let wide = format!("ALTER TABLE t ADD extra int {wide}");
    let cases = [
        ("CREATE INDEX ON t ((1 / n))", "22012"),
        ("CREATE INDEX ON t (id) WHERE 1 / n > 0", "22012"),
        ("CREATE INDEX ON t ((1 / n)) WHERE n <> 0", ""),
        ("CREATE INDEX ON t USING brin ((1 / n))", "22012"),
        ("CREATE INDEX ON t (noise)", "54000"),
        ("CREATE INDEX ON t (id) INCLUDE (noise)", "54000"),
        ("CREATE INDEX ON t (left(noise, 2692))", ""),
        ("CREATE INDEX ON t (left(noise, 2693))", "54000"),
        ("CREATE INDEX ON t (repeat('x', length(noise)))", ""),
        ("CREATE INDEX ON t USING hash (noise)", ""),
        ("CREATE INDEX ON t USING gin ((ARRAY[noise]))", "54000"),
        (
            "CREATE INDEX ON t USING gin (string_to_array(noise, 'a'))",
            "",
        ),
        (
            "CREATE INDEX ON t USING gist (point(id, n)) INCLUDE (noise)",
            "54000",
        ),
        ("CREATE INDEX ON t USING gist (point(id, n))", ""),
        ("CREATE PUBLICATION everything FOR TABLE t", "55000"),
        (&wide, "54000"),
        (
            "ALTER TABLE t DISABLE TRIGGER ALL; UPDATE t SET n = 7; ALTER TABLE t ENABLE TRIGGER ALL",
            "55000",
        ),
    ];
    check_each(&cases, |(change, code)| {
        let db = tracked(
            "CREATE TABLE t (id int, n int, noise text); INSERT INTO t VALUES (1, 1, '');
             INSERT INTO t SELECT 2, 0, string_agg(md5(i::text), '') FROM generate_series(1, 300) i",
            &["t"],
        );
        db.labelled("p", "DELETE FROM t WHERE n = 0; UPDATE t SET n = 2");
        // Otherwise the build may still index the deleted row.
        db.run(&change.replace("INDEX", "INDEX CONCURRENTLY"));
        assert_eq!(outcome(&db), *code);
    });
}

#[test]
fn a_dry_run_finds_a_row_that_has_no_partition() {
    let db = tracked(
        "CREATE TABLE t (n int) PARTITION BY LIST (n);
         CREATE TABLE small PARTITION OF t FOR VALUES IN (1, 2, 3); INSERT INTO t VALUES (3)",
        &["t"],
    );
    db.labelled("p", "UPDATE t SET n = 1");
    db.run("UPDATE t SET n = n + 1");
    assert_eq!(outcome(&db), "23514");
}

#[test]
fn a_dry_run_neither_waits_for_a_writer_nor_holds_one_up() {
    let db = tracked(
        "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT generate_series(1, 5000), 0",
        &["t"],
    );
    db.labelled("p", "UPDATE t SET n = 1 WHERE id < 3");
    let writer = db.connect();
    writer.run("BEGIN; DELETE FROM t WHERE id = 1");
    db.run("SET lock_timeout = '5s'; BEGIN");
    let counts = db.rows("SELECT * FROM prov_undo(prov_without('p'), dry_run => true)");
    assert_eq!(counts, ["t|0|2|0"]);
    assert_eq!(db.value("SELECT pg_current_xact_id_if_assigned()"), "NULL");
    writer.run("SET lock_timeout = '5s'; DELETE FROM t WHERE id = 2; COMMIT");
}
