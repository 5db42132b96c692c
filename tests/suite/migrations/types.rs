//! A column gets another type, or its type changes.

use crate::{assert_survives_dump, notices_of, with_history};
use upprov_tests::cases::check_each;
use upprov_tests::{Db, Scenario};

/// Each case is a migration, and a statement to run afterwards.
pub fn assert_followed(cases: &[(&str, &str)]) {
    check_each(cases, |(migration, statement)| {
        let s = with_history();
        s.alter(migration);
        s.assert_exact_without(&["p"]);
        s.commit("r", statement);
        s.assert_exact();
        s.assert_undoes(&["p"]);
    });
}

#[test]
fn casts() {
    assert_followed(&[
        (
            "ALTER TABLE t ALTER v TYPE bigint, ALTER k TYPE bigint",
            "UPDATE t SET v = v * 10000000000 WHERE k = 14",
        ),
        (
            "ALTER TABLE t DROP twice; ALTER TABLE t ALTER id TYPE bigint",
            "UPDATE t SET id = id + 10000000000 WHERE id = 4",
        ),
        (
            "ALTER TABLE t ALTER name TYPE varchar(3), ALTER code TYPE varchar COLLATE \"POSIX\"",
            "UPDATE t SET v = 0 WHERE name = 'n1!' AND code < 'a'",
        ),
        (
            "ALTER TABLE t ALTER v TYPE numeric(8, 2), ALTER k TYPE text, ALTER twice TYPE bigint",
            "UPDATE t SET v = v / 3, id = id + 10 WHERE k = '1'",
        ),
        (
            "ALTER TABLE t ALTER v TYPE positive, ALTER moods TYPE text[]",
            "UPDATE t SET v = v + 1",
        ),
        (
            "SET LOCAL TimeZone = 'Asia/Tokyo'; ALTER TABLE t ALTER at TYPE timestamptz",
            "UPDATE t SET v = 0 WHERE at = '2020-06-01 16:00+00'",
        ),
    ]);
}

#[test]
fn expressions() {
    assert_followed(&[
        (
            "ALTER TABLE t ALTER code TYPE int USING code::int + v",
            "UPDATE t SET v = v + code; UPDATE t SET code = code + 1",
        ),
        (
            "ALTER TABLE t ALTER k TYPE int USING v, ALTER v TYPE int USING k",
            "UPDATE t SET v = v - k WHERE v = 14",
        ),
        (
            "ALTER TABLE t ALTER v TYPE text; ALTER TABLE t RENAME v TO w;
             ALTER TABLE t ALTER w TYPE jsonb USING jsonb_build_object(name, w), DROP code",
            "UPDATE t SET w = w || '{\"a\": 1}'",
        ),
        (
            "ALTER TYPE mood RENAME TO old; CREATE TYPE mood AS ENUM ('calm', 'angry', 'so so', 'x');
             ALTER TABLE t ALTER mood TYPE mood USING mood::text::mood, DROP moods; DROP TYPE old",
            "UPDATE t SET mood = 'x' WHERE mood = 'calm'",
        ),
        (
            "ALTER TABLE t DROP CONSTRAINT t_pkey, ADD PRIMARY KEY (name, k)",
            "UPDATE t SET id = 1",
        ),
    ]);
}

#[test]
fn renamed_labels_and_fields() {
    assert_followed(&[
        (
            "ALTER TYPE mood RENAME VALUE 'angry' TO 'it''s \"bad\"'",
            "UPDATE t SET v = 0 WHERE mood = 'calm'",
        ),
        (
            "ALTER TYPE mood RENAME VALUE 'calm' TO 'x'; ALTER TYPE mood RENAME VALUE 'so so' TO 'calm'",
            "UPDATE t SET mood = moods[2] WHERE mood = 'x'",
        ),
        (
            "ALTER TYPE pair RENAME ATTRIBUTE x TO first",
            "UPDATE t SET pair.first = v",
        ),
    ]);
}

#[test]
fn a_statement_on_a_renamed_label_is_a_caveat() {
    let s = with_history();
    s.commit("r", "UPDATE t SET v = 0 WHERE mood = 'calm'");
    s.alter("ALTER TYPE mood RENAME VALUE 'calm' TO 'x'; ALTER TYPE mood RENAME VALUE 'angry' TO 'calm'");
    assert_eq!(s.caveats(&["p"]), ["by-effect|t|r"]);
    s.assert_exact_without(&["r"]);
}

#[test]
fn writes_may_share_its_transaction_and_it_may_roll_back() {
    let s = with_history();
    s.run("BEGIN; ALTER TABLE t ALTER v TYPE text; UPDATE t SET v = v || 'x'; ROLLBACK");
    s.commit(
        "r",
        "UPDATE t SET v = v / 2; ALTER TABLE t ALTER v TYPE numeric USING v + 0.5; UPDATE t SET v = v / 2",
    );
    s.assert_exact_without(&["p"]);
    s.assert_exact_without(&["q"]);
    s.assert_consistent("t");
    let texts = s.rows("SELECT sql FROM prov_statements WHERE transaction = 'r'");
    assert!(
        texts
            .iter()
            .all(|sql| sql.starts_with("UPDATE t SET v = (v / ")),
        "{texts:?}"
    );
}

fn cleaned_up() -> (Scenario, String) {
    let s = Scenario::new(
        "CREATE TABLE t (id int, n text NOT NULL); INSERT INTO t VALUES (1, 'one'), (2, '2')",
        &["t"],
    );
    let before = s.now();
    s.commit(
        "p",
        "UPDATE t SET n = n || '!', id = id + 10 WHERE n = 'one'; UPDATE t SET id = -id",
    );
    s.commit("clean", "UPDATE t SET n = '1' WHERE n LIKE 'one%'");
    s.alter("ALTER TABLE t ALTER n TYPE int USING n::int");
    (s, before)
}

#[test]
fn values_that_were_cleaned_up_first_do_no_harm() {
    let (s, _) = cleaned_up();
    s.assert_recorded();
    s.assert_exact_without(&["p"]);
    s.assert_undoes(&["p"]);
}

#[test]
fn a_migration_that_would_have_failed_is_a_caveat() {
    let (s, before) = cleaned_up();
    assert!(s.caveats(&["clean"]).contains(&"error|t|NULL".into()));
    s.error("SELECT prov_undo(prov_without('clean'))");
    s.commit("r", "DELETE FROM t WHERE id = -11");
    assert_eq!(s.caveats(&["clean"]), ["error|t|r"]);

    s.notices();
    let then = s.bag(&format!(
        "SELECT id, n FROM prov_as_of(NULL::t, '{before}')"
    ));
    assert_eq!(then, ["1|NULL", "2|2"]);
    assert!(s.warnings()[0].mentions("shown as NULL"));
}

#[test]
fn the_past_is_shown_in_todays_types() {
    let s = with_history();
    let (moment, rows) = (s.now(), s.bag("SELECT id, v * 2 || 'x' FROM t"));
    s.commit(
        "r",
        "UPDATE t SET v = 0 WHERE id < 3; DELETE FROM t WHERE id = 5",
    );
    s.alter("ALTER TABLE t ALTER v TYPE text USING v * 2 || 'x'");
    s.commit("s", "UPDATE t SET v = 'new' WHERE id IN (2, 3)");
    assert_eq!(
        s.bag(&format!(
            "SELECT id, v FROM prov_as_of(NULL::t, '{moment}')"
        )),
        rows
    );
    assert_eq!(s.warnings(), []);
}

#[test]
fn a_users_function_is_not_run_again() {
    let s = with_history();
    s.run("CREATE FUNCTION f(int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN $1 + 1; END'");
    s.labelled("r", "UPDATE t SET name = 'other'");
    let notices = notices_of(
        &s,
        "ALTER TABLE t ALTER v TYPE bigint USING f(v); DROP FUNCTION f",
    );
    assert!(notices.contains("cannot compute"), "{notices}");
    assert_eq!(s.caveats(&["r"]), [""; 0]);
    let values = |source: &str| s.bag(&format!("SELECT id, v FROM {source}"));
    assert_eq!(
        values("prov_what_if(NULL::t, prov_without('r'))"),
        values("t")
    );
    assert!(s.caveats(&["q"]).contains(&"incomplete|t|NULL".into()));
    s.assert_consistent("t");
    s.undo_as("u", &["r"]);
    s.assert_consistent("t");
}

#[test]
fn a_row_type_may_gain_and_lose_fields() {
    let cases = [
        ("inner_t", "SELECT prov_untrack('inner_t')"),
        ("inner_t[]", "SELECT prov_untrack('inner_t')"),
        ("piece", "ALTER TABLE inner_t DETACH PARTITION piece"),
        ("piece", "ALTER TABLE inner_t ADD extra int"),
        ("pair", "ALTER TYPE pair DROP ATTRIBUTE a"),
        (
            "pair",
            "ALTER TYPE pair DROP ATTRIBUTE a, ADD ATTRIBUTE c int",
        ),
        ("pair", "DROP DOMAIN code CASCADE"),
    ];
    check_each(&cases, |(stored, change)| {
        let db = Db::new();
        let value = if stored.ends_with("[]") {
            r#"{"(1,)"}"#
        } else {
            "(1,)"
        };
        db.run(&format!(
            "CREATE TABLE inner_t (v int) PARTITION BY LIST (v);
             CREATE TABLE piece PARTITION OF inner_t DEFAULT; SELECT prov_track('inner_t');
             CREATE DOMAIN code AS int; CREATE TYPE pair AS (a int, b code);
             CREATE TABLE t (id int, held {stored}); SELECT prov_track('t');
             INSERT INTO t VALUES (1, '{value}'), (2, '{value}')"
        ));
        db.labelled("p", "UPDATE t SET id = 3 WHERE id = 1");
        db.labelled("q", "DELETE FROM t WHERE id = 2");
        assert!(notices_of(&db, change).contains("cannot compute"));
        db.assert_consistent("t");
        assert_eq!(db.caveats(&["q"]), ["incomplete|t|NULL"]);
        let held = db.value("SELECT held FROM t");
        db.undo_as("u", &["p"]);
        assert_eq!(db.value("SELECT id, held FROM t"), format!("1|{held}"));
    });
}

#[test]
fn dumps_and_forgetting_keep_it() {
    let s = with_history();
    let between = s.now();
    s.commit("r", "UPDATE t SET v = v + 1 WHERE id < 4");
    s.alter("ALTER TABLE t ALTER v TYPE numeric USING v / 4.0, ADD ticket serial");
    s.commit("s", "UPDATE t SET v = v * 2 WHERE id > 2");
    assert_survives_dump(&s, &["p"]);
    s.run(&format!("SELECT prov_forget('t', '{between}')"));
    s.assert_consistent("t");
    let tickets = |source: &str| s.bag(&format!("SELECT id, ticket FROM {source}"));
    assert_eq!(
        tickets("prov_what_if(NULL::t, prov_without('r'))"),
        tickets("t")
    );
    assert_eq!(s.value("SELECT count(*) FROM upprov.fills"), "3");
    s.run("SELECT prov_forget('t', clock_timestamp())");
    s.assert_consistent("t");
    assert_eq!(s.value("SELECT count(*) FROM upprov.fills"), "0");
}

#[test]
fn verifying_still_finds_a_change_outside_history() {
    let s = with_history();
    s.run(
        "ALTER TABLE t ALTER v TYPE text; ALTER TABLE t DISABLE TRIGGER USER;
         UPDATE t SET v = 'x' WHERE id = 6; ALTER TABLE t ENABLE TRIGGER USER",
    );
    assert!(
        s.value("SELECT prov_verify('t')")
            .starts_with("column \"v\" of")
    );
}

#[test]
fn a_bad_migration_gets_the_servers_error() {
    let s = with_history();
    s.fails("ALTER TABLE t ALTER name TYPE int", "42804");
    s.fails("ALTER TABLE t ALTER nothing TYPE int", "42703");
    s.fails("ALTER TABLE t ALTER v TYPE nothing", "42704");
    s.fails("ALTER TABLE t ALTER v TYPE int USING (SELECT 1)", "0A000");
    s.fails("ALTER TABLE t ALTER name TYPE varchar(1)", "22001");
    s.assert_exact();
}

#[test]
fn commands_are_run_again_only_in_the_types_that_they_had() {
    let migrations = [
        "ALTER TABLE t ALTER v TYPE int USING v * 2 + 1",
        "ALTER TABLE t ADD more int GENERATED ALWAYS AS (v + 1) STORED",
    ];
    check_each(&migrations, |migration| {
        let s = with_history();
        s.alter(&upprov_tests::trigger(
            "bump",
            "BEFORE UPDATE ON t FOR EACH ROW",
            "NEW.v := NEW.v + NEW.k; RETURN NEW",
        ));
        s.commit("r", "UPDATE t SET code = 'x'");
        s.commit("s", "UPDATE t SET v = v + (SELECT max(k) FROM t)");
        s.alter(migration);
        s.commit("u", "UPDATE t SET v = v + 1 WHERE id < 3");
        s.commit("w", "UPDATE t SET k = (SELECT sum(v) FROM t)");
        s.assert_exact_or_warned();
        s.assert_exact_without(&["u"]);
    });
}
