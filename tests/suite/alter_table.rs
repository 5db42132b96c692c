//! When a tracked table changes shape, its history follows.

use upprov_tests::cases::check_each;
use upprov_tests::{Db, Scenario};

const SETUP: &str = "CREATE TYPE mood AS ENUM ('calm', 'angry');
    CREATE TYPE pair AS (x int, y int);
    CREATE DOMAIN amount AS int;
    CREATE SCHEMA elsewhere;
    CREATE TABLE t (gone text, id int PRIMARY KEY, k int, v int, name varchar(5),
        mood mood, pair pair, amount amount, twice int GENERATED ALWAYS AS (id * 2) STORED);
    ALTER TABLE t DROP COLUMN gone;
    INSERT INTO t SELECT g, g, g * 10, 'n' || g, 'calm', (g, g)::pair, g FROM generate_series(1, 4) g;";

/// Without `p`, `q` acts on a version that never existed, so it must be evaluated anew.
fn with_history() -> Scenario {
    let s = Scenario::new(SETUP, &["t"]);
    s.commit(
        "p",
        "UPDATE t SET k = 9 WHERE id = 1; DELETE FROM t WHERE id = 4",
    );
    s.commit(
        "q",
        "UPDATE t SET v = v + k, name = name || '!', mood = 'angry', pair.x = 0, amount = amount + 1
         WHERE k IN (1, 2, 4) AND mood = 'calm';
         INSERT INTO t VALUES (5, 5, 50, 'n5', 'calm', (5, 5), 5)",
    );
    s
}

/// Each case is an alteration, and a statement to run afterwards.
fn assert_history_follows(cases: &[(&str, &str)]) {
    check_each(cases, |(alteration, statement)| {
        let s = with_history();
        s.alter(alteration);
        s.commit("r", statement);
        s.assert_exact();
        s.assert_undoes(&["p"]);
    });
}

#[test]
fn history_follows_renamed_columns() {
    assert_history_follows(&[
        (
            "ALTER TABLE t RENAME k TO kind",
            "UPDATE t SET v = v * 2 WHERE kind = 1",
        ),
        (
            "ALTER TABLE t RENAME k TO x; ALTER TABLE t RENAME v TO k; ALTER TABLE t RENAME x TO v",
            "UPDATE t SET k = k - v",
        ),
    ]);
}

#[test]
fn history_follows_dropped_columns() {
    assert_history_follows(&[
        ("ALTER TABLE t DROP name", "UPDATE t SET v = v * 2"),
        ("ALTER TABLE t DROP k", "UPDATE t SET v = v * 2"),
        (
            "ALTER TABLE t DROP k, ADD k text DEFAULT 'new'",
            "UPDATE t SET k = k || v",
        ),
    ]);
}

#[test]
fn history_follows_added_columns() {
    assert_history_follows(&[
        (
            "ALTER TABLE t ADD extra int",
            "UPDATE t SET extra = v WHERE extra IS NULL",
        ),
        (
            "ALTER TABLE t ADD extra int NOT NULL DEFAULT 7",
            "UPDATE t SET v = v + extra",
        ),
        (
            "ALTER TABLE t ADD extra text DEFAULT 'old'; ALTER TABLE t ALTER extra SET DEFAULT 'new'",
            "INSERT INTO t (id) VALUES (6); UPDATE t SET extra = DEFAULT WHERE k = 1",
        ),
        (
            "ALTER TABLE t ADD extra int DEFAULT 7, ALTER extra SET DEFAULT 8; CLUSTER t USING t_pkey",
            "UPDATE t SET v = v + extra",
        ),
    ]);
}

#[test]
fn history_follows_changes_that_keep_every_value() {
    assert_history_follows(&[
        (
            "ALTER TABLE t ALTER name TYPE varchar(20)",
            "UPDATE t SET name = name || ' and longer'",
        ),
        (
            "ALTER TABLE t ALTER v SET NOT NULL, ADD CHECK (v > 0), ADD UNIQUE (name),
                ALTER name SET STORAGE PLAIN, SET (fillfactor = 50), REPLICA IDENTITY FULL",
            "UPDATE t SET v = v * 2",
        ),
        (
            "ALTER TYPE mood ADD VALUE 'bored' BEFORE 'calm'",
            "UPDATE t SET mood = 'bored' WHERE k = 1",
        ),
    ]);
}

#[test]
fn an_added_column_keeps_the_stable_default_that_it_got() {
    let s = with_history();
    s.run("ALTER TABLE t ADD seen timestamptz DEFAULT now()");
    assert_eq!(
        s.rows("SELECT DISTINCT seen FROM prov_what_if(NULL::t, prov_without('p'))"),
        s.rows("SELECT DISTINCT seen FROM t")
    );
    s.assert_consistent("t");
}

#[test]
fn history_follows_a_renamed_or_moved_table() {
    let moves = [
        ("ALTER TABLE t RENAME TO u; CREATE TABLE t (id text)", "u"),
        ("ALTER TABLE t SET SCHEMA elsewhere", "elsewhere.t"),
        (
            "ALTER TABLE t SET SCHEMA elsewhere; ALTER SCHEMA elsewhere RENAME TO far",
            "far.t",
        ),
    ];
    for (alteration, name) in moves {
        let s = with_history();
        s.alter(alteration);
        s.rename_tables(&[name]);
        s.commit("r", &format!("UPDATE {name} SET v = v * 2 WHERE k = 1"));
        assert_eq!(s.rows("SELECT relation FROM prov_tables"), [name]);
        s.assert_exact();
    }
}

#[test]
fn other_sessions_and_their_plans_notice_a_change() {
    let s = with_history();
    let other = s.connect();
    let reading = "SELECT id, v FROM prov_what_if(NULL::t, prov_without('p'))";
    s.alter("CREATE FUNCTION bump() RETURNS void LANGUAGE plpgsql AS 'BEGIN UPDATE t SET v = v + 1; END'");
    for alteration in ["ADD extra int DEFAULT 1", "DROP name", "RENAME k TO kind"] {
        s.commit_in(&other, "r", "SELECT bump()");
        other.run(reading);
        s.alter(&format!("ALTER TABLE t {alteration}"));
    }
    s.commit_in(&other, "r", "SELECT bump()");
    s.assert_exact();
    assert_eq!(other.bag(reading), s.bag(reading));
}

#[test]
fn a_change_may_share_a_transaction_with_writes_or_roll_back() {
    let s = with_history();
    s.run("BEGIN; ALTER TABLE t DROP k, ADD extra int DEFAULT 1; UPDATE t SET v = v + extra; ROLLBACK");
    s.commit(
        "r",
        "UPDATE t SET v = v + 1; ALTER TABLE t ADD extra int DEFAULT 2, DROP name;
         UPDATE t SET v = v * extra; ALTER TABLE t RENAME v TO w; UPDATE t SET w = w + k",
    );
    s.assert_exact_without(&["p"]);
    s.assert_exact_without(&["q"]);
    s.assert_consistent("t");
}

const REWRITING: [&str; 8] = [
    "ALTER TABLE t ALTER v TYPE bigint",
    "ALTER TABLE t ALTER k TYPE int USING k + 1",
    "ALTER TABLE t ALTER k TYPE text",
    "ALTER TABLE t ADD lucky float8 DEFAULT random()",
    "ALTER TABLE t ADD counter serial",
    "ALTER TABLE t ADD ticket int GENERATED ALWAYS AS IDENTITY",
    "ALTER TABLE t ADD thrice int GENERATED ALWAYS AS (id * 3) STORED",
    "ALTER TYPE mood RENAME VALUE 'angry' TO 'cross'",
];

#[test]
fn a_change_of_stored_values_is_followed_on_a_replica_too() {
    let s = with_history();
    s.alter(&format!(
        "SET LOCAL session_replication_role = replica; {}",
        REWRITING[1]
    ));
    s.assert_exact();
}

#[test]
fn a_change_of_stored_values_is_allowed_after_forgetting() {
    let s = with_history();
    for (i, alteration) in REWRITING.iter().enumerate() {
        s.run("SELECT prov_forget('t', now())");
        s.run(alteration);
        s.assert_consistent("t");
        let rows = |source: &str| s.bag(&format!("SELECT to_jsonb(r) - 'prov' FROM {source} r"));
        let before = rows("t");
        s.labelled(&format!("r{i}"), "UPDATE t SET v = v + 1");
        assert_eq!(
            rows(&format!("prov_what_if(NULL::t, prov_without('r{i}'))")),
            before
        );
    }
}

#[test]
fn any_other_change_is_followed_or_a_caveat() {
    let mut alterations = vec![
        "ALTER TABLE t ALTER name TYPE text",
        "ALTER TABLE t ALTER name TYPE varchar(3)",
        "ALTER TABLE t ALTER name TYPE varchar(5) COLLATE \"POSIX\"",
        "ALTER TABLE t ALTER name TYPE varchar(9) USING upper(name)",
        "ALTER TABLE t ALTER twice DROP EXPRESSION",
        "ALTER TYPE mood RENAME TO temper; CREATE TYPE mood AS ENUM ('other')",
        "ALTER TYPE mood SET SCHEMA elsewhere",
        "ALTER TYPE pair ADD ATTRIBUTE z int",
        "ALTER TYPE pair DROP ATTRIBUTE y",
        "ALTER TYPE pair RENAME ATTRIBUTE x TO first",
        "ALTER DOMAIN amount RENAME TO quantity",
        "DROP TYPE mood CASCADE",
        "ALTER TABLE t DROP mood; DROP TYPE mood",
        "CREATE DOMAIN seven AS int DEFAULT 7 CHECK (VALUE > 0); ALTER TABLE t ADD extra seven",
    ];
    if Db::new().major_version() >= 17 {
        alterations.push("ALTER TABLE t ALTER twice SET EXPRESSION AS (id * 5)");
    }
    check_each(&alterations, |alteration| {
        let s = with_history();
        s.alter(alteration);
        s.commit("r", "UPDATE t SET v = v * 2");
        s.assert_recorded();
        s.assert_exact_or_warned_without(&["p"]);
    });
}

#[test]
fn what_tracking_added_cannot_be_taken_apart() {
    let s = with_history();
    let mut attempts = s.rows(
        "SELECT format(command, tgname) FROM pg_trigger,
            unnest(ARRAY['DROP TRIGGER %I ON t', 'ALTER TRIGGER %I ON t RENAME TO x']) command
         WHERE tgrelid = 't'::regclass
         UNION ALL
         SELECT format(command, indexrelid::regclass) FROM pg_index,
            unnest(ARRAY['DROP INDEX %s', 'ALTER INDEX %s RENAME TO x']) command
         WHERE indrelid = 't'::regclass AND NOT indisprimary",
    );
    attempts.extend(
        [
            "DROP prov",
            "DROP prov CASCADE",
            "RENAME prov TO x",
            "ALTER prov TYPE text",
        ]
        .map(|action| format!("ALTER TABLE t {action}")),
    );
    for attempt in attempts {
        let refusal = s.error(&attempt);
        assert!(refusal.mentions("prov"), "{attempt}: {refusal:?}");
    }
    s.commit("r", "UPDATE t SET v = v * 2");
    s.assert_exact();
}

#[test]
fn dropping_a_table_drops_its_history() {
    let db = Db::new();
    let owner = db.role("owner");
    let empty = db.internal_row_counts();
    let drops = [
        "DROP TABLE app.t".into(),
        "UPDATE app.t SET v = 3; DROP TABLE app.t".into(),
        "SET LOCAL session_replication_role = replica; DROP TABLE app.t".into(),
        format!("SET LOCAL ROLE {owner}; DROP TABLE app.t"),
        format!("DROP OWNED BY {owner}"),
        "DROP SCHEMA app CASCADE".into(),
    ];
    db.run(&format!(
        "CREATE SCHEMA app; GRANT USAGE ON SCHEMA app TO {owner}"
    ));
    for drop in drops {
        db.run(&format!(
            "CREATE TABLE app.t AS SELECT 1 AS v, 'one' AS tag; ALTER TABLE app.t OWNER TO {owner};
             SELECT prov_track('app.t', 'tag')"
        ));
        db.labelled("p", "UPDATE app.t SET v = v + 1");
        assert_eq!(
            db.value("SELECT v FROM prov_what_if(NULL::app.t, prov_without('p'))"),
            "1"
        );
        db.run(&drop);
        assert_eq!(db.internal_row_counts(), empty, "{drop}");
    }
}

#[test]
fn an_index_can_be_dropped_concurrently() {
    let db = Db::new();
    db.run("CREATE TABLE t (v int); CREATE INDEX by_v ON t (v); SELECT prov_track('t')");
    db.run("DROP INDEX CONCURRENTLY by_v");
    assert_eq!(db.value("SELECT to_regclass('by_v') IS NULL"), "t");
}

#[test]
fn the_index_of_upprov_outlives_a_concurrent_drop() {
    let db = Db::new();
    db.run("CREATE TABLE t (v int); SELECT prov_track('t', exact_only => true)");
    let index =
        db.value("SELECT indexrelid::regclass FROM pg_index WHERE indrelid = 't'::regclass");
    db.fails(&format!("DROP INDEX CONCURRENTLY {index}"), "0A000");
    db.connect().labelled("p", "UPDATE t SET v = 1");
    assert_eq!(db.statements_of("p"), ["hyperplane|0"]);
}

#[test]
fn serializable_changes_take_no_predicate_lock_on_history() {
    let db = Db::new();
    db.run("CREATE TABLE kept AS SELECT 1 AS v; SELECT prov_track('kept'); UPDATE kept SET v = 2");
    db.run("CREATE TABLE t AS SELECT 1 AS v");
    db.run("BEGIN ISOLATION LEVEL SERIALIZABLE");
    let locked = "SELECT DISTINCT relname FROM pg_locks JOIN pg_class c ON c.oid = relation
                  WHERE mode = 'SIReadLock' AND pid = pg_backend_pid()
                    AND relnamespace = 'upprov'::regnamespace";
    for change in [
        "SELECT prov_track('t', 'v')",
        "ALTER TABLE t ALTER v TYPE bigint",
        "ALTER TABLE t ADD w int; ALTER TABLE t RENAME w TO x; ALTER TABLE t DROP x",
        "ALTER TABLE t DISABLE TRIGGER USER; ALTER TABLE t ENABLE TRIGGER USER",
        "SELECT prov_untrack('t'); SELECT prov_track('t')",
        "DROP TABLE t",
    ] {
        db.run(change);
        assert_eq!(db.rows(locked), [""; 0], "{change}");
    }
}
