//! Readers find an omitted value in another record, or in the table.

use crate::{KEYED, on_both_kinds, scenario, with_counts};
use upprov_tests::cases::check_each;
use upprov_tests::{Db, Scenario, Tracking, output_of};

const PARTITIONED: &str = "
    CREATE TABLE t (id int PRIMARY KEY, n int, doc text) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (4);
    CREATE TABLE high (doc text, n int, id int NOT NULL);
    ALTER TABLE t ATTACH PARTITION high DEFAULT;";

/// Values come from before, from after and from the table, and statements test them.
fn go_on(s: &Scenario) {
    s.commit(
        "r",
        "UPDATE t SET doc = doc || n WHERE id = 1; DELETE FROM t WHERE id = 2;
         INSERT INTO t (id, n, doc) VALUES (7, 7, repeat('seven', 500))",
    );
    s.commit("s", "UPDATE t SET n = n + length(doc) WHERE n < 27");
    s.commit("u", "UPDATE t SET id = id + 20 WHERE id = 3");
    s.commit(
        "v",
        "UPDATE t SET n = -n WHERE doc LIKE '%needle%' OR id > 5",
    );
}

#[test]
fn what_ifs_and_the_past_are_exact() {
    let schemas = [
        KEYED,
        PARTITIONED,
        "CREATE TABLE t (id int, n int, doc text);",
        "CREATE TABLE t (id int PRIMARY KEY DEFERRABLE, n int CHECK (n <> 0), doc text);",
    ];
    on_both_kinds(|tracking| {
        check_each(&schemas, |schema| {
            let s = with_counts(tracking, schema);
            go_on(&s);
            s.assert_exact();
            s.assert_undoes(&["p"]);
        })
    });
}

#[test]
fn values_of_any_encoding_are_found() {
    on_both_kinds(|tracking| {
        let s = with_counts(
            tracking,
            "CREATE TYPE pair AS (x int, y text);
             CREATE TABLE t (id int PRIMARY KEY, n int, doc text,
                 json jsonb DEFAULT to_jsonb(noise(1, 99)), pair pair DEFAULT (1, noise(2, 99)),
                 packed text DEFAULT repeat('x', 9000));",
        );
        s.commit("r", "UPDATE t SET json = NULL, n = 0 WHERE n = 22");
        s.commit(
            "s",
            "UPDATE t SET n = n + length((pair).y), packed = packed || ''",
        );
        s.assert_exact();
    });
}

#[test]
fn triggers_and_reruns_see_the_value() {
    on_both_kinds(|tracking| {
        let s = with_counts(
            tracking,
            "CREATE TABLE t (id int PRIMARY KEY, n int, doc text, seen int);
             CREATE FUNCTION see() RETURNS trigger LANGUAGE plpgsql AS
                 'BEGIN NEW.seen := NEW.n + ascii(substr(NEW.doc, 9)); RETURN NEW; END';
             CREATE TRIGGER see BEFORE UPDATE ON t FOR EACH ROW EXECUTE FUNCTION see();",
        );
        let by_others = "UPDATE t SET n = (SELECT sum(n + length(doc)) FROM t o WHERE o.id < t.id)";
        s.commit("r", by_others);
        s.commit("s", "UPDATE t SET doc = doc || '!' WHERE id = 1");
        s.commit("u", by_others);
        s.assert_exact();
        s.assert_undoes(&["q"]);
    });
}

#[test]
fn truncation_and_savepoints_keep_the_value() {
    on_both_kinds(|tracking| {
        let s = with_counts(tracking, KEYED);
        let commands = [
            "UPDATE t SET n = n + 1",
            "SAVEPOINT a",
            "UPDATE t SET doc = 'gone'",
            "ROLLBACK TO a",
            "UPDATE t SET n = n + length(doc)",
        ];
        assert_eq!(s.attempt("r", &commands), [""; 0]);
        s.assert_exact();
        s.commit("s", "TRUNCATE t");
        s.assert_exact();
        s.assert_undoes(&["q", "s"]);
    });
}

#[test]
fn a_row_has_its_history_and_its_annotation() {
    on_both_kinds(|tracking| {
        let s = scenario(tracking, KEYED);
        let first = s.value("SELECT md5(doc) FROM t WHERE id = 1");
        s.run("UPDATE t SET n = 2 WHERE id = 1; UPDATE t SET doc = noise(9, 99) WHERE id = 1");
        s.run("BEGIN; UPDATE t SET n = 3 WHERE id = 1");
        let last = s.value("SELECT md5(doc) FROM t WHERE id = 1");
        assert_eq!(
            s.rows(
                "SELECT version, md5(h.row ->> 'doc') FROM t, prov_history(t.prov) h WHERE id = 1"
            ),
            [(0, &first), (1, &first), (2, &last), (3, &last)].map(|(n, doc)| format!("{n}|{doc}"))
        );
        s.run("COMMIT");
        let missing = "SELECT count(*) FROM (SELECT id, n, doc FROM t
                       EXCEPT SELECT id, n, doc FROM prov_annotated(NULL::t)) missing";
        if tracking.has_column() {
            assert_eq!(s.value(missing), "0");
        }
        assert_eq!(s.warnings(), []);
    });
}

#[test]
fn a_row_without_a_key_is_named_by_its_large_value_too() {
    let s = with_counts(
        Tracking::WithColumn,
        "CREATE TABLE t (id int, n int, doc text);",
    );
    let key = "(SELECT key FROM prov_changes('q') WHERE key -> 'id' = '1')";
    let doc = s.value("SELECT doc FROM t WHERE id = 1");
    assert_eq!(s.value(&format!("SELECT {key} ->> 'doc'")), doc);
    let versions = format!("SELECT h.row -> 'n' FROM prov_history('t', {key}) h");
    assert_eq!(s.rows(&versions), ["1", "11", "22"]);
}

#[test]
fn an_older_snapshot_finds_the_value_that_it_sees() {
    on_both_kinds(|tracking| {
        let s = with_counts(tracking, KEYED);
        let (reader, expected) = (s.connect(), s.what_if("t", &["p"]));
        reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1");
        s.run("UPDATE t SET doc = reverse(doc); DELETE FROM t WHERE id = 1");
        assert_eq!(reader.what_if("t", &["p"]), expected);
        assert_eq!(reader.warnings(), []);
    });
}

#[test]
fn rewrites_forgetting_and_dumps_keep_rows_apart() {
    let deferrable = "CREATE TABLE t (id int PRIMARY KEY DEFERRABLE, n int, doc text);";
    on_both_kinds(|tracking| {
        check_each(&[KEYED, deferrable], |schema| {
            let s = with_counts(tracking, schema);
            let cutoff = s.value("SELECT clock_timestamp()");
            s.alter("CLUSTER t USING t_pkey");
            go_on(&s);
            s.alter("CLUSTER t");
            s.commit("w", "UPDATE t SET n = n + 1");
            s.alter("ALTER TABLE t DROP CONSTRAINT t_pkey");
            s.assert_exact();
            s.run(&format!("SELECT prov_forget('t', '{cutoff}')"));
            s.assert_consistent("t");
            s.assert_exact_without(&["r"]);

            let (copy, file) = (Db::bare(""), s.cluster().directory().join(s.name()));
            output_of(s.command("pg_dump").arg("--file").arg(&file));
            let mut psql = copy.command("psql");
            output_of(psql.args(["--set=ON_ERROR_STOP=1", "--file"]).arg(&file));
            assert_eq!(copy.what_if("t", &["s"]), s.what_if("t", &["s"]));
            assert_eq!(copy.caveats(&["s"]), [""; 0]);
            copy.assert_consistent("t");
        })
    });
}

#[test]
fn a_check_fails_on_one_of_many_wide_versions() {
    let s = scenario(
        Tracking::WithColumn,
        "CREATE TABLE t (id int PRIMARY KEY, n int CHECK (n <> 9), doc text);",
    );
    s.run("UPDATE t SET doc = repeat('x', 1 << 20) WHERE id = 1");
    s.commit("p", "UPDATE t SET n = 100 WHERE id = 1");
    s.commit("q", &"UPDATE t SET n = n + 1 WHERE id = 1;".repeat(40));
    assert_eq!(s.caveats(&["p"]), ["check|t|q"]);
}
