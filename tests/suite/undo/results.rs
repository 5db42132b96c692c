//! An undo leaves what the later work alone would have left, whatever the keys and triggers.

use upprov_tests::examples::{accounts, paper_example, tracked};
use upprov_tests::{Db, assert_sound};

/// Undoes `p`, and checks that this gives the tables that `later` alone gives.
#[track_caller]
fn check_undo(setup: &str, tables: &[&str], p: &str, later: &str) -> Db {
    let contents = |db: &Db| -> Vec<_> { tables.iter().map(|table| db.live(table)).collect() };
    let replay = Db::bare("");
    replay.run(setup);
    replay.run(later);
    let db = tracked(setup, tables);
    db.labelled("p", p);
    db.run(later);
    let before = contents(&db);
    db.undo_as("u", &["p"]);
    assert_eq!(contents(&db), contents(&replay));
    assert_sound(&db);
    db.undo_as("redo", &["u"]);
    assert_eq!(contents(&db), before, "after undoing the undo");
    assert_sound(&db);
    db
}

#[test]
fn later_work_is_kept_and_applied_to_the_restored_rows() {
    let db = accounts();
    db.labelled(
        "bad",
        "UPDATE accounts SET balance = 0 WHERE id = 1; DELETE FROM accounts WHERE id = 2;
         INSERT INTO accounts VALUES (4, 4), (5, 5)",
    );
    db.run("UPDATE accounts SET balance = balance + 1");
    let untouched = "SELECT ctid, xmin FROM accounts WHERE id = 3";
    let before = db.value(untouched);
    assert_eq!(db.undo_as("u", &["bad"]), ["accounts|1|1|2"]);
    assert_eq!(db.live("accounts"), ["1|101", "2|201", "3|301"]);
    assert_eq!(db.value(untouched), before);
    assert_eq!(db.undo_as("again", &["bad"]), [""; 0]);
}

#[test]
fn a_dry_run_or_a_rollback_changes_nothing() {
    let db = paper_example();
    let state = || db.bag("TABLE products; TABLE prov_transactions");
    let before = state();
    for sql in [
        "SELECT * FROM prov_undo(prov_without('p'), dry_run => true)",
        "BEGIN; SELECT * FROM prov_undo(prov_without('p')); ROLLBACK",
    ] {
        assert_eq!(db.rows(sql), ["products|0|2|0"]);
        assert_eq!(state(), before);
    }
}

#[test]
fn an_undone_transaction_reads_as_itself_minus_the_undo() {
    let db = paper_example();
    db.undo_as("u", &["q"]);
    let racket = "SELECT price, prov FROM prov_annotated(NULL::products) WHERE product ~ 'Racket'";
    assert_eq!(db.bag(racket), ["50|p2 *M (q - u)", "70|p2 - (q - u)"]);
}

#[test]
fn a_row_whose_values_came_out_the_same_is_still_consulted() {
    let db = accounts();
    db.labelled("a", "UPDATE accounts SET balance = 5 WHERE id = 1");
    db.labelled("b", "UPDATE accounts SET balance = 5 WHERE id = 1");
    assert_eq!(db.undo_as("u", &["b"]), [""; 0]);
    let survivors = "SELECT id FROM accounts WHERE prov_eval(prov, prov_without('a'))";
    assert_eq!(db.bag(survivors), ["2", "3"]);
    assert_eq!(db.what_if("accounts", &["a"])[0], "1|100");
    assert_eq!(db.what_if("accounts", &["a", "u"])[0], "1|5");
}

const FAMILY: &str = "
    CREATE TABLE m (id int PRIMARY KEY, boss int REFERENCES m, favourite int);
    CREATE TABLE a (id int PRIMARY KEY, m int NOT NULL REFERENCES m ON DELETE RESTRICT);
    CREATE TABLE z (id int PRIMARY KEY, a int NOT NULL REFERENCES a);
    ALTER TABLE m ADD FOREIGN KEY (favourite) REFERENCES z;
    INSERT INTO m VALUES (2, NULL), (1, 2), (3, 1); INSERT INTO a VALUES (1, 1);
    INSERT INTO z VALUES (1, 1); UPDATE m SET favourite = 1";

#[test]
fn foreign_keys_in_chains_and_cycles() {
    for p in [
        "UPDATE m SET favourite = NULL; DELETE FROM z; DELETE FROM a; DELETE FROM m",
        "TRUNCATE m CASCADE",
        "INSERT INTO m VALUES (7, 3); INSERT INTO a VALUES (7, 7); UPDATE z SET a = 7; DELETE FROM a WHERE id = 1",
    ] {
        check_undo(FAMILY, &["a", "z", "m"], p, "INSERT INTO m VALUES (9, 9)");
    }
}

#[test]
fn rows_that_swap_or_shift_unique_values() {
    let setup = "CREATE TABLE seats (id int PRIMARY KEY, seat int NOT NULL UNIQUE, n int);
                 INSERT INTO seats SELECT i, i, 0 FROM generate_series(1, 5) i";
    for p in [
        "UPDATE seats SET seat = -seat WHERE id < 3; UPDATE seats SET seat = 3 + seat WHERE id < 3",
        "UPDATE seats SET seat = -seat, id = -id; UPDATE seats SET seat = 1 - seat, id = 1 + -id % 5",
        "DELETE FROM seats WHERE id = 1; UPDATE seats SET seat = 1 WHERE id = 2; INSERT INTO seats VALUES (1, 2, 0)",
    ] {
        let db = check_undo(setup, &["seats"], p, "UPDATE seats SET n = n + seat");
        db.run("SET enable_seqscan = off");
        let indexed =
            "SELECT count(*) FROM seats s WHERE id = (SELECT id FROM seats WHERE seat = s.seat)";
        assert_eq!(db.value(indexed), "5");
        db.fails("INSERT INTO seats SELECT 9, max(seat) FROM seats", "23505");
    }
}

#[test]
fn identity_generated_and_large_columns() {
    let db = check_undo(
        "CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, n int, body text,
                         twice int GENERATED ALWAYS AS (n * 2) STORED);
         INSERT INTO t (n, body)
         SELECT n, string_agg(md5(i || '/' || n), '') FROM generate_series(1, 3) n, generate_series(1, 999) i
         GROUP BY n ORDER BY n",
        &["t"],
        "DELETE FROM t WHERE id = 1; UPDATE t SET n = 0, body = '' WHERE id = 2",
        "UPDATE t SET n = n + 10",
    );
    assert_eq!(db.value("INSERT INTO t (n) VALUES (0) RETURNING id"), "4");
}

#[test]
fn a_triggers_effect_is_not_applied_a_second_time() {
    check_undo(
        "CREATE TABLE sales (n int); CREATE TABLE totals (n int);
         INSERT INTO sales VALUES (1), (2); INSERT INTO totals VALUES (3);
         CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS
           'BEGIN UPDATE totals SET n = n + coalesce(NEW.n, 0) - coalesce(OLD.n, 0); RETURN NULL; END';
         CREATE TRIGGER tally AFTER INSERT OR UPDATE OR DELETE ON sales
           FOR EACH ROW EXECUTE FUNCTION tally();
         ALTER TABLE sales ENABLE ALWAYS TRIGGER tally",
        &["sales", "totals"],
        "INSERT INTO sales VALUES (10); DELETE FROM sales WHERE n = 1; UPDATE sales SET n = 5 WHERE n = 2",
        "",
    );
}

#[test]
fn a_cascade_is_reversed_and_not_run_again() {
    let setup = "
        CREATE TABLE orders (id int PRIMARY KEY);
        CREATE TABLE lines (id int REFERENCES orders ON DELETE CASCADE ON UPDATE CASCADE, n int);
        INSERT INTO orders VALUES (1), (2); INSERT INTO lines VALUES (1, 1), (1, 2), (2, 3)";
    for p in [
        "DELETE FROM orders WHERE id = 1",
        "UPDATE orders SET id = id + 10",
    ] {
        check_undo(
            setup,
            &["orders", "lines"],
            p,
            "UPDATE lines SET n = n * 10",
        );
    }
}

#[test]
fn a_long_undo_reports_its_progress() {
    let db = tracked(
        "CREATE FUNCTION slowly(n int) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
           IF current_setting('test.slow', true) = 'on' THEN PERFORM pg_sleep(0.002); END IF;
           RETURN true;
         END $$;
         CREATE TABLE t AS SELECT generate_series(1, 3000) AS n; CREATE INDEX ON t (n, slowly(n))",
        &["t"],
    );
    db.labelled("p", "DELETE FROM t");
    db.notices();
    db.run("SET test.slow = on");
    assert_eq!(db.undo_as("u", &["p"]), ["t|3000|0|0"]);
    let notices = db.notices();
    assert!(
        notices.iter().any(|notice| notice.severity == "NOTICE"),
        "{notices:?}"
    );
}
