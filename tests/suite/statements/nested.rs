//! Statements inside statements: triggers, functions, writable CTEs, rules and cascades.

use crate::TRIGGER_NAMES;
use upprov_tests::cases::check_each;
use upprov_tests::{Scenario, trigger};

const ITEMS: &str = "CREATE TABLE t (id int PRIMARY KEY, v int, note text);
    CREATE TABLE archive (id int, v int);
    INSERT INTO t VALUES (1, 10, 'a'), (2, 20, 'b'), (3, 30, 'c');";
const TREE: &str = "CREATE TABLE t (id int PRIMARY KEY, note text,
        parent int REFERENCES t ON UPDATE CASCADE ON DELETE CASCADE,
        friend int REFERENCES t ON UPDATE CASCADE ON DELETE SET NULL);
    INSERT INTO t VALUES (1, 'root', NULL, 3), (2, 'branch', 1, 2), (3, 'leaf', 2, 1)";

fn items_with(objects: &str) -> Scenario {
    Scenario::new(&format!("{ITEMS} {objects}"), &["t", "archive"])
}

/// Runs `sql` between transactions that it depends on and that depend on it.
fn put_between_others(s: &Scenario, sql: &str) {
    s.commit(
        "before",
        "UPDATE t SET v = v + 5 WHERE id = 1; DELETE FROM t WHERE id = 3",
    );
    s.commit("nested", sql);
    s.commit("after", "UPDATE t SET note = 'large' WHERE v > 15");
}

fn check_between_others(s: &Scenario, sql: &str) {
    put_between_others(s, sql);
    s.assert_exact_where_possible();
    s.assert_exact_without(&["nested", "after"]);
}

#[test]
fn a_trigger_that_updates_its_own_row_comes_second() {
    for name in TRIGGER_NAMES {
        let s = items_with(&trigger(
            name,
            "AFTER INSERT OR UPDATE ON t FOR EACH ROW WHEN (NEW.v % 4 <> 0 AND NEW.id > 3)",
            "UPDATE t SET v = v + 1 WHERE id = NEW.id; RETURN NULL",
        ));
        s.commit("p", "INSERT INTO t VALUES (4, 1), (5, 7)");
        s.commit("q", "UPDATE t SET v = v + 10");
        assert_eq!(
            s.past_values("v", "t WHERE id = 4"),
            ["1", "2", "3", "4", "14", "15", "16"]
        );
        assert_eq!(
            s.past_values("v", "t WHERE id = 5"),
            ["7", "8", "18", "19", "20"]
        );
        s.assert_exact_where_possible();
        s.assert_undoes(&["q"]);
    }
}

#[test]
fn a_trigger_may_delete_the_row_that_fired_it() {
    let s = items_with(&trigger(
        "consume",
        "AFTER INSERT OR UPDATE OF v ON t FOR EACH ROW WHEN (NEW.v = 0)",
        "DELETE FROM t WHERE id = NEW.id; INSERT INTO archive VALUES (NEW.id, NEW.v); RETURN NULL",
    ));
    check_between_others(
        &s,
        "INSERT INTO t VALUES (4, 0), (5, 5); UPDATE t SET v = v - 15",
    );
}

#[test]
fn a_before_trigger_may_change_rows_that_its_statement_has_passed() {
    let s = items_with(&trigger(
        "renumber",
        "BEFORE INSERT ON t FOR EACH ROW",
        "UPDATE t SET v = v + 1; RETURN NEW",
    ));
    check_between_others(&s, "INSERT INTO t VALUES (4, 0), (5, 0), (6, 0)");
    assert_eq!(s.past_values("v", "t WHERE id = 4"), ["0", "1", "2"]);
}

#[test]
fn statement_triggers_write_before_and_after_their_statement() {
    let before = trigger(
        "halve",
        "BEFORE UPDATE OF v ON t FOR EACH STATEMENT WHEN (pg_trigger_depth() = 0)",
        "UPDATE t SET v = v / 2 WHERE id = 2; RETURN NULL",
    );
    let after = trigger(
        "keep",
        "AFTER UPDATE ON t REFERENCING OLD TABLE AS replaced FOR EACH STATEMENT",
        "INSERT INTO archive SELECT id, v FROM replaced; RETURN NULL",
    );
    let s = items_with(&format!("{before} {after}"));
    check_between_others(&s, "UPDATE t SET v = 0 WHERE id IN (1, 3)");
}

#[test]
fn a_function_may_write_the_table_of_the_statement_that_calls_it() {
    let s = items_with(
        "CREATE FUNCTION counted(n int) RETURNS int LANGUAGE sql
            AS 'UPDATE t SET v = v + 1 WHERE id = 2; INSERT INTO archive VALUES (n, 0); SELECT n'",
    );
    check_between_others(
        &s,
        "INSERT INTO t VALUES (counted(4), 4), (counted(5), 5);
         UPDATE t SET v = counted(v) + 1 WHERE id = 1 RETURNING counted(id);
         SELECT counted(g) FROM generate_series(7, 8) g",
    );
}

#[test]
fn a_function_in_returning_may_update_the_row_again() {
    let s = items_with(
        "CREATE FUNCTION doubled(n int) RETURNS int LANGUAGE sql
            AS 'UPDATE t SET v = v * 2 WHERE id = n RETURNING v'",
    );
    check_between_others(
        &s,
        "INSERT INTO t VALUES (4, 1) RETURNING doubled(id);
         UPDATE t SET v = v + 1 RETURNING doubled(id)",
    );
    assert_eq!(s.past_values("v", "t WHERE id = 4"), ["1", "2", "3", "6"]);
}

#[test]
fn writable_ctes_are_recorded() {
    let statements = [
        "WITH gone AS (DELETE FROM t WHERE v >= 15 RETURNING id, v) INSERT INTO archive TABLE gone",
        "WITH gone AS (DELETE FROM t RETURNING id, v) INSERT INTO t SELECT id + 10, v FROM gone",
        "WITH unread AS (UPDATE t SET v = v + 1) SELECT 1",
        "WITH partly AS (UPDATE t SET v = v + 1 RETURNING 1) SELECT * FROM partly LIMIT 1",
        "WITH i AS (INSERT INTO t VALUES (4, 40)), u AS (UPDATE t SET v = 0 WHERE id = 1)
         DELETE FROM t WHERE id = 2",
    ];
    check_each(&statements, |sql| {
        check_between_others(&items_with(""), sql)
    });
}

/// The parts of one statement share a snapshot, so replaying them one after another is wrong.
#[test]
fn the_parts_of_a_statement_do_not_see_each_other() {
    let statements = [
        "WITH a AS (UPDATE t SET v = 20 WHERE v = 10) UPDATE t SET v = 10 WHERE v = 20",
        "WITH a AS (UPDATE t SET v = v + 1) UPDATE t SET v = v * 2",
        "WITH a AS (DELETE FROM t WHERE v = 11) UPDATE t SET v = 11 WHERE v = 10",
        "WITH a AS (UPDATE t SET v = 11 WHERE v = 10) DELETE FROM t WHERE v = 11",
    ];
    check_each(&statements, |sql| {
        check_between_others(&items_with(""), sql)
    });
}

#[test]
fn a_self_referencing_cascade_follows_the_update_that_caused_it() {
    let s = Scenario::new(TREE, &["t"]);
    s.commit("p", "INSERT INTO t VALUES (4, 'loop', 4, NULL)");
    s.commit("q", "UPDATE t SET id = id + 10");
    assert_eq!(s.past_values("id", "t WHERE id = 14"), ["4", "14", "14"]);
    assert_eq!(s.past_values("parent", "t WHERE id = 14"), ["4", "4", "14"]);
    s.assert_exact_where_possible();
    s.assert_undoes(&["q"]);
}

#[test]
fn a_self_referencing_delete_takes_the_subtree() {
    let s = Scenario::new(TREE, &["t"]);
    s.commit("p", "UPDATE t SET note = 'doomed' WHERE id = 2");
    s.commit("q", "DELETE FROM t WHERE note = 'doomed'");
    assert_eq!(s.rows("SELECT id, friend FROM t"), ["1|NULL"]);
    s.assert_exact_where_possible();
    s.assert_undoes(&["q"]);
}

#[test]
fn truncate_cascades_to_tracked_tables() {
    let s = items_with("ALTER TABLE archive ADD FOREIGN KEY (id) REFERENCES t");
    s.commit("p", "INSERT INTO archive VALUES (1, 1), (2, 2)");
    s.commit("q", "TRUNCATE t CASCADE");
    s.commit("r", "INSERT INTO t VALUES (7, 7)");
    s.assert_exact_where_possible();
    s.assert_right_without(&["q"]);
}

#[test]
fn rules_and_instead_of_triggers_are_recorded() {
    let redirect = trigger(
        "redirect",
        "INSTEAD OF UPDATE ON doubled FOR EACH ROW",
        "UPDATE t SET v = NEW.v / 2 WHERE id = OLD.id; RETURN NEW",
    );
    let s = items_with(&format!(
        "CREATE VIEW doubled AS SELECT id, v * 2 AS v FROM t; {redirect}
         CREATE RULE keep AS ON DELETE TO t DO ALSO INSERT INTO archive VALUES (OLD.id, OLD.v)"
    ));
    put_between_others(&s, "UPDATE doubled SET v = v + 2");
    s.assert_exact();
    s.commit("ruled", "DELETE FROM t WHERE v = 16");
    s.assert_exact();
}

#[test]
fn a_cursor_names_its_row_by_effect() {
    let s = items_with("");
    put_between_others(
        &s,
        "DECLARE c CURSOR FOR SELECT id FROM t ORDER BY v DESC FOR UPDATE;
         FETCH c; UPDATE t SET v = v + 1 WHERE CURRENT OF c; UPDATE t SET v = v * 2 WHERE CURRENT OF c;
         FETCH c; DELETE FROM t WHERE CURRENT OF c",
    );
    assert_eq!(s.statements_of("nested"), ["by-effect|1"; 3]);
    s.assert_exact_or_warned();
    assert_eq!(s.caveats(&["before"]), ["by-effect|t|nested"]);
    s.assert_exact_without(&["nested", "after"]);
}

#[test]
fn a_trigger_on_an_untracked_table_may_write_a_tracked_one() {
    let forward = trigger(
        "forward",
        "AFTER INSERT ON inbox FOR EACH ROW",
        "UPDATE t SET v = v + NEW.amount WHERE id = NEW.id; RETURN NULL",
    );
    let s = items_with(&format!(
        "CREATE TABLE inbox (id int, amount int); {forward}"
    ));
    check_between_others(&s, "INSERT INTO inbox VALUES (1, 1), (1, 2), (3, 3)");
}
