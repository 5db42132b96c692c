//! Changes to the schema that a what-if must follow, or own up to.

use crate::{assert_doubted, assert_followed, scenario};
use upprov_tests::Scenario;
use upprov_tests::cases::check_each;

const PARTITIONED: &str = "CREATE TABLE t (id int, n int) PARTITION BY LIST (id);
    CREATE TABLE one PARTITION OF t FOR VALUES IN (1); CREATE TABLE rest PARTITION OF t DEFAULT;
    INSERT INTO t VALUES (1, 10), (2, 20)";

#[test]
fn a_change_inside_the_switched_off_transaction_is_a_caveat() {
    let changes = [
        ("ALTER TABLE item DROP tag", "item"),
        ("ALTER TABLE item ADD more int", "item"),
        ("ALTER TABLE rate RENAME n TO m", "rate"),
        ("DROP TABLE rate", "NULL"),
    ];
    check_each(&changes, |(ddl, table)| {
        let s = scenario("");
        s.labelled("before", "DELETE FROM item WHERE id = 1");
        s.labelled("slip", &format!("UPDATE item SET n = 0; {ddl}"));
        assert_eq!(s.caveats(&["slip"]), [format!("schema|{table}|slip")]);
        assert_eq!(s.caveats(&["before"]), [""; 0]);
        let refusal = s.fails("SELECT prov_undo(prov_without('slip'))", "55000");
        assert!(!refusal.mentions("as well"), "{refusal:#?}");
        s.run("SELECT prov_undo(prov_without('slip'), force => true)");
        assert_eq!(s.rows("SELECT n FROM item"), ["20"]);
    });
}

#[test]
fn one_that_was_rolled_back_or_is_temporary_is_none() {
    let s = scenario("");
    s.commit(
        "slip",
        "SAVEPOINT s; ALTER TABLE item DROP tag; ROLLBACK TO s;
         CREATE TEMP TABLE scratch (n int); UPDATE item SET n = 0; DROP TABLE scratch",
    );
    s.assert_exact();
}

#[test]
fn a_dropped_partition_takes_the_rows_that_it_would_have_held() {
    let s = Scenario::new(PARTITIONED, &["t"]);
    s.commit("slip", "DELETE FROM t");
    s.alter("DROP TABLE one");
    s.assert_exact_without(&["slip"]);
    s.assert_undoes(&["slip"]);
    assert_eq!(s.live("t"), ["2|20"]);
}

#[test]
fn a_detached_one_would_still_hold_them() {
    let s = Scenario::new(PARTITIONED, &["t"]);
    s.commit("slip", "DELETE FROM t");
    s.alter("ALTER TABLE t DETACH PARTITION one");
    s.assert_right_without(&["slip"]);
    assert_doubted(&s, "t");
}

#[test]
fn a_query_on_a_partition_also_reads_the_columns_that_place_its_rows() {
    for (key, change, matters) in [
        ("m", "n = 0", false),
        ("m", "m = 2", true),
        ("m", "id = 2", true),
        ("(m + 0)", "m = 2", true),
    ] {
        let setup = format!(
            "CREATE TABLE t (id int, m int, n int) PARTITION BY LIST (id);
             CREATE TABLE one (n int, m int, id int) PARTITION BY LIST ({key});
             ALTER TABLE t ATTACH PARTITION one FOR VALUES IN (1);
             CREATE TABLE leaf PARTITION OF one FOR VALUES IN (1);
             CREATE TABLE others PARTITION OF one DEFAULT; CREATE TABLE rest PARTITION OF t DEFAULT;
             CREATE TABLE counts (n bigint); CREATE TABLE untracked AS SELECT 1 AS n;
             INSERT INTO t VALUES (1, 1, 1)"
        );
        let s = Scenario::new(&setup, &["t", "counts"]);
        s.commit("slip", &format!("UPDATE t SET {change}"));
        s.commit(
            "later",
            "INSERT INTO counts SELECT count(*) FROM leaf, untracked",
        );
        match matters {
            true => assert_doubted(&s, "counts"),
            false => assert_followed(&s),
        }
    }
}

#[test]
fn a_column_that_only_a_partition_generates() {
    let s = Scenario::new(
        "CREATE TABLE t (id int, n int, twice int) PARTITION BY LIST (id)",
        &["t"],
    );
    if s.major_version() > 15 {
        s.alter("ALTER TABLE t ADD g int; ALTER TABLE t DROP twice");
        s.alter(
            "ALTER TABLE t ADD twice int GENERATED ALWAYS AS (n * 3) STORED; ALTER TABLE t DROP g",
        );
    }
    s.alter(
        "CREATE TABLE one (LIKE t); ALTER TABLE one DROP twice;
         ALTER TABLE one ADD twice int GENERATED ALWAYS AS (n * 2) STORED;
         ALTER TABLE t ATTACH PARTITION one FOR VALUES IN (1)",
    );
    s.commit("fill", "INSERT INTO t (id, n) VALUES (1, 10)");
    s.commit("slip", "UPDATE t SET n = 0");
    s.commit("later", "UPDATE t SET n = n + 1");
    assert_followed(&s);
}

#[test]
fn an_enum_that_only_a_statement_uses() {
    let changes = [
        ("ALTER TYPE size ADD VALUE 'tiny' BEFORE 'a'", true),
        ("ALTER TYPE size RENAME VALUE 'b' TO 'c'", false),
        (
            "ALTER TYPE size RENAME VALUE 'a' TO 'x'; ALTER TYPE size RENAME VALUE 'b' TO 'a';
             ALTER TYPE size RENAME VALUE 'x' TO 'b'",
            false,
        ),
    ];
    check_each(&changes, |(ddl, is_exact)| {
        let s = scenario("CREATE TYPE size AS ENUM ('a', 'b')");
        s.commit("slip", "UPDATE item SET tag = 'b'");
        s.commit("later", "UPDATE item SET n = 0 WHERE tag::size < 'b'");
        s.alter(ddl);
        if *is_exact {
            s.assert_exact_without(&["slip"]);
        } else {
            assert_doubted(&s, "item");
        }
    });
}

#[test]
fn replaced_code_may_have_changed_any_later_write() {
    let s = scenario(&crate::function("step", "int", "RETURN 1"));
    let replace = "CREATE OR REPLACE FUNCTION step() RETURNS int RETURN 2";
    s.commit("slip", &format!("UPDATE rate SET n = 0; {replace}"));
    s.commit("later", "UPDATE item SET n = n + step()");
    assert_doubted(&s, "item");
}
