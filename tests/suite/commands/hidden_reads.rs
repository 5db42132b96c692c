//! Each way for a difference to reach a write gives the right rows, or a caveat.

use crate::{assert_doubted, assert_followed, function, scenario};
use upprov_tests::cases::check_each;
use upprov_tests::{Scenario, trigger};

const SLIP: &str =
    "UPDATE rate SET n = 0; DELETE FROM item WHERE id = 2; INSERT INTO item VALUES (3, 30)";

fn after_slip(objects: &str, later: &str) -> Scenario {
    let s = scenario(objects);
    s.commit("slip", SLIP);
    s.commit("later", later);
    s
}

fn check(objects: &str, later: &str) {
    let s = after_slip(objects, later);
    s.assert_exact();
    s.assert_undoes(&["slip"]);
}

/// For what cannot be run again.
fn check_doubted(objects: &str, later: &str) {
    let s = after_slip(objects, later);
    s.assert_exact_or_warned();
    assert_doubted(&s, "item");
}

#[test]
fn through_a_routines_variables_and_control_flow() {
    let bodies = [
        "SELECT n INTO v FROM rate WHERE id = 1; UPDATE item SET n = v",
        "IF EXISTS (SELECT FROM rate WHERE n > 0) THEN DELETE FROM item; END IF",
        "FOR v IN SELECT id FROM rate WHERE n = 0 LOOP UPDATE item SET n = 1 WHERE id = v; END LOOP",
        "UPDATE rate SET n = n + 1 WHERE id = 1 RETURNING n INTO v; UPDATE item SET n = v",
        "UPDATE rate SET tag = 'z' WHERE n = 7; IF NOT FOUND THEN DELETE FROM item; END IF",
        "DELETE FROM rate WHERE n = 0; GET DIAGNOSTICS v = ROW_COUNT; UPDATE item SET n = v",
        "INSERT INTO item VALUES (3, 0); EXCEPTION WHEN unique_violation THEN DELETE FROM item",
        "EXECUTE 'SELECT max(n) FROM rate' INTO v; UPDATE item SET n = v",
        "SELECT n INTO STRICT v FROM rate WHERE n = 7; EXCEPTION WHEN no_data_found THEN DELETE FROM item",
    ];
    check_each(&bodies, |body| {
        check("", &format!("DO $$ DECLARE v int; BEGIN {body}; END $$"));
        let routines = function("f", "void", body)
            + "CREATE PROCEDURE p() LANGUAGE sql BEGIN ATOMIC SELECT f(); END";
        check(&routines, "CALL p()");
        check(&routines, "SELECT f(); UPDATE bystander SET n = 1");
    });
}

#[test]
fn through_the_parts_of_one_statement() {
    let statements = [
        "WITH met AS (UPDATE item SET n = 1 WHERE id = 3 RETURNING id)
         INSERT INTO item SELECT 3, 1 WHERE NOT EXISTS (TABLE met)",
        "WITH first AS (UPDATE item SET tag = 'p' WHERE id = 1) UPDATE item SET n = 0 WHERE id = 2",
        "UPDATE item SET (n, tag) = (SELECT n, tag FROM rate WHERE rate.id = item.id)",
        "DELETE FROM item USING (SELECT id FROM rate WHERE current_user = '') none
         FULL JOIN (VALUES (2)) two (id) USING (id) WHERE item.id = two.id",
    ];
    check_each(&statements, |sql| check("", sql));
}

#[test]
fn through_the_place_of_a_cursor() {
    check_doubted(
        "",
        "DECLARE c CURSOR FOR SELECT FROM item, rate WHERE item.id = 1 AND rate.n = 0 FOR UPDATE OF item;
         FETCH c; DELETE FROM item WHERE CURRENT OF c",
    );
}

#[test]
fn through_a_correlated_row_assignment() {
    let s = scenario("");
    s.commit("slip", "UPDATE item SET n = 2");
    s.commit(
        "later",
        "UPDATE item SET (tag) = (SELECT tag FROM rate WHERE rate.id = item.n)",
    );
    assert_followed(&s);
}

#[test]
fn through_triggers_that_wrote_nothing() {
    let react =
        "IF EXISTS (SELECT FROM rate WHERE n > 0) THEN DELETE FROM item; END IF; RETURN NULL";
    let deferred = function("late", "trigger", react)
        + "CREATE CONSTRAINT TRIGGER late AFTER INSERT ON bystander INITIALLY DEFERRED
           FOR EACH ROW EXECUTE FUNCTION late()";
    check(&deferred, "INSERT INTO bystander VALUES (1)");
    check(
        &deferred,
        "INSERT INTO bystander VALUES (1); SET CONSTRAINTS ALL IMMEDIATE",
    );

    let forward = "UPDATE item SET n = NEW.n WHERE id = OLD.id; RETURN NEW";
    let view = "CREATE VIEW rates AS SELECT id, n FROM rate;".to_owned()
        + &trigger(
            "forward",
            "INSTEAD OF UPDATE ON rates FOR EACH ROW",
            forward,
        );
    check(&view, "UPDATE rates SET n = 5 WHERE n > 0");

    let inbox = "CREATE TABLE inbox (n int);".to_owned()
        + &trigger("react", "AFTER INSERT ON inbox FOR EACH ROW", react);
    check(&inbox, "INSERT INTO inbox VALUES (1)");
}

#[test]
fn through_a_trigger_under_a_cascade() {
    let objects = "CREATE TABLE shelf (tag text PRIMARY KEY); INSERT INTO shelf VALUES ('a'), ('b');
        ALTER TABLE item ADD FOREIGN KEY (tag) REFERENCES shelf ON DELETE SET NULL;"
        .to_owned()
        + &trigger(
            "price",
            "BEFORE UPDATE ON item FOR EACH ROW",
            "NEW.n := (SELECT max(n) FROM rate); RETURN NEW",
        );
    // The command reads `shelf`, which is not tracked.
    check_doubted(&objects, "DELETE FROM shelf WHERE tag = 'a'");
}

#[test]
fn through_a_row_that_a_trigger_found_or_skipped() {
    let total = "UPDATE item SET n = n + 1 WHERE id = NEW.n;
                 IF NOT FOUND THEN INSERT INTO item VALUES (NEW.n, 1); END IF; RETURN NULL";
    let counter = trigger("total", "AFTER INSERT ON bystander FOR EACH ROW", total);
    check(&counter, "INSERT INTO bystander VALUES (3)");

    let keep = "INSERT INTO bystander VALUES (OLD.id); RETURN NULL";
    let s = scenario(&trigger("keep", "BEFORE DELETE ON item FOR EACH ROW", keep));
    s.commit("slip", "INSERT INTO item VALUES (3, 30)");
    s.commit("later", "DELETE FROM item WHERE id = 3");
    assert_followed(&s);
}

#[test]
fn through_a_function_in_returning() {
    let log =
        "CREATE FUNCTION log(int) RETURNS void LANGUAGE sql AS 'INSERT INTO item VALUES ($1 + 50)'";
    check(
        log,
        "UPDATE rate SET n = n + 1 WHERE id = 1 RETURNING log(n)",
    );
}

#[test]
fn through_a_function_that_the_planner_evaluates() {
    let mislabelled = function("top", "int IMMUTABLE", "RETURN (SELECT max(n) FROM rate)");
    check(&mislabelled, "UPDATE item SET n = top()");
}

#[test]
fn code_that_only_raises_casts_doubt_on_its_transaction() {
    let s = scenario(
        &(function("guard", "trigger STABLE", "ASSERT NEW.n > 0; RETURN NULL")
            + "CREATE TRIGGER guard AFTER UPDATE ON rate FOR EACH ROW EXECUTE FUNCTION guard()"),
    );
    s.commit("slip", "UPDATE rate SET n = 100");
    s.commit("later", "DELETE FROM item; UPDATE rate SET n = n - 50");
    assert_eq!(
        s.caveats(&["slip"]),
        ["error|item|later", "error|rate|later"]
    );
}

#[test]
fn a_policy_that_tests_the_new_row_against_a_table() {
    let s = scenario("");
    let clerk = s.role("clerk");
    s.run(&format!(
        "GRANT ALL ON item, rate TO {clerk}; ALTER TABLE item ENABLE ROW LEVEL SECURITY;
         CREATE POLICY listed ON item USING (true) WITH CHECK (n IN (SELECT n FROM rate))"
    ));
    s.labelled("slip", "UPDATE item SET n = 7");
    s.connect_as(&clerk).run("UPDATE item SET tag = 'c'");
    assert_doubted(&s, "item");
}

#[test]
fn an_upsert_of_a_null_that_counts_as_a_key() {
    let s = Scenario::new(
        "CREATE TABLE t (k int UNIQUE NULLS NOT DISTINCT, n int)",
        &["t"],
    );
    s.commit("slip", "INSERT INTO t VALUES (NULL, 1)");
    s.commit(
        "later",
        "INSERT INTO t VALUES (NULL, 2) ON CONFLICT (k) DO NOTHING",
    );
    assert_followed(&s);
}

#[test]
fn a_procedure_keeps_what_it_read_across_its_commits() {
    for warm_up in ["", "SELECT 'p'::upexpr"] {
        for end in ["COMMIT", "ROLLBACK"] {
            let s = scenario("");
            s.commit("slip", SLIP);
            let session = s.connect();
            session.run(warm_up);
            session.run(&format!(
                "DO $$ DECLARE v int; BEGIN SELECT max(n) INTO v FROM rate; {end};
                 UPDATE item SET n = v; END $$"
            ));
            assert_doubted(&s, "item");
        }
    }
}

#[test]
fn casts_are_replayed_as_the_writer_ran_them() {
    let s = Scenario::new(
        "CREATE TABLE t (times timestamp[], kind regclass, n int);
         INSERT INTO t VALUES ('{2021-06-01 12:00}', 'pg_proc', 0)",
        &["t"],
    );
    s.commit("slip", "UPDATE t SET times = NULL, kind = 'pg_am'");
    s.commit(
        "zone",
        "SET LOCAL timezone = 'Asia/Tokyo';
         UPDATE t SET n = n + 1 WHERE times::timestamptz[] = '{2021-06-01 03:00Z}'",
    );
    s.commit("relabel", "UPDATE t SET n = n + 2 WHERE kind::int = 1255");
    s.assert_exact();
    assert!(s.what_if("t", &["slip"])[0].ends_with("|3"));
}

#[test]
fn through_a_setting() {
    let take = "UPDATE item SET n = current_setting('app.rate')::int";
    let set = "set_config('app.rate', max(n)::text, true) FROM rate";
    check_doubted("", &format!("SELECT {set}; {take}"));
    check_doubted("", &format!("DO $$ BEGIN PERFORM {set}; END $$; {take}"));
}

#[test]
fn through_a_setting_that_a_trigger_took_from_its_row() {
    let objects = "CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql STABLE
        AS $$ BEGIN PERFORM set_config('app.rate', new.n::text, true); RETURN NULL; END $$;
        CREATE TRIGGER keep AFTER UPDATE ON rate FOR EACH ROW EXECUTE FUNCTION keep()";
    let later = "UPDATE rate SET n = n + 1; UPDATE item SET n = current_setting('app.rate')::int";
    check_doubted(objects, later);
}

#[test]
fn through_a_held_cursor() {
    let s = scenario("");
    s.commit("slip", SLIP);
    s.commit(
        "opens",
        "DECLARE held CURSOR WITH HOLD FOR SELECT n FROM rate",
    );
    s.commit(
        "later",
        "DO $$ DECLARE c refcursor := 'held'; v int; BEGIN FETCH c INTO v; UPDATE item SET n = v; END $$",
    );
    assert_doubted(&s, "item");
}

#[test]
fn through_the_trigger_of_an_untracked_partition_that_got_no_row() {
    let objects = function("pass", "trigger", "UPDATE item SET n = new.n; RETURN NULL")
        + "CREATE TABLE inbox (n int) PARTITION BY LIST (n);
           CREATE TABLE inbox_rest PARTITION OF inbox DEFAULT;
           CREATE TRIGGER pass AFTER INSERT ON inbox_rest FOR EACH ROW EXECUTE FUNCTION pass()";
    check(&objects, "INSERT INTO inbox SELECT n FROM rate WHERE n > 0");
}

#[test]
fn through_an_error_that_a_handler_would_have_caught() {
    let handlers = [
        "division_by_zero",
        "unique_violation OR data_exception",
        "no_data_found THEN WHEN OTHERS",
    ];
    check_each(&handlers, |handler| {
        let s = scenario("");
        s.commit("slip", SLIP);
        let body = format!(
            "UPDATE rate SET n = 1 / (n - 7); EXCEPTION WHEN {handler} THEN DELETE FROM item"
        );
        s.commit("later", &format!("DO $$ BEGIN {body}; END $$"));
        assert_eq!(s.replay(&["slip"]), Ok(()), "the handler takes over");
        s.assert_exact_or_warned_without(&["slip"]);
    });
}
