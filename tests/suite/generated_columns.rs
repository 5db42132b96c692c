//! Tracking does not make an update count a generated column as changed.

use upprov_tests::{Db, Session, assert_sound, trigger};

const COLUMNS: &str =
    "(id int PRIMARY KEY, a int, b int, d int GENERATED ALWAYS AS (a * 2) STORED)";

const STATEMENTS: [&str; 9] = [
    "UPDATE t SET b = b + 1",
    "UPDATE t SET a = a + 1",
    "UPDATE t SET b = b + 1 WHERE id = 1",
    "UPDATE t SET b = n FROM (VALUES (7)) v(n)",
    "WITH u AS (UPDATE t SET b = b + 1 RETURNING b) SELECT count(*) FROM u",
    "WITH u AS (UPDATE t SET a = a + 1) UPDATE t SET b = 0 WHERE false",
    "MERGE INTO t USING (VALUES (1)) v(n) ON id = n WHEN MATCHED THEN UPDATE SET b = 9",
    "UPDATE t SET id = 12 WHERE id = 2",
    "UPDATE t SET id = 3, a = 40 WHERE id = 11",
];

/// For each statement, the triggers that it fired and the rows that it left.
fn effects(db: &Session, statements: &[&str]) -> Vec<(Vec<String>, Vec<String>)> {
    let effect = |statement: &&str| {
        db.run(statement);
        let fired = db.notices().into_iter().map(|notice| notice.message);
        (fired.collect(), db.live("t"))
    };
    statements.iter().map(effect).collect()
}

fn assert_as_untracked(create: &str, statements: &[&str]) {
    let [plain, tracked] = [false, true].map(|is_tracked| {
        let db = Db::new();
        db.run(create);
        db.run("INSERT INTO t VALUES (1, 1, 1), (2, 2, 2), (11, 3, 3)");
        let say = "RAISE NOTICE '%', TG_NAME; RETURN NULL";
        db.run(&trigger(
            "by_row",
            "AFTER UPDATE OF d ON t FOR EACH ROW",
            say,
        ));
        db.run(&trigger(
            "once",
            "BEFORE UPDATE OF d ON t FOR EACH STATEMENT",
            say,
        ));
        if is_tracked {
            db.run("SELECT prov_track('t')");
        }
        db.notices();
        let effects = effects(&db, statements);
        if is_tracked {
            assert_sound(&db);
        }
        effects
    });
    assert!(plain.iter().any(|(fired, _)| !fired.is_empty()));
    for ((statement, plain), tracked) in statements.iter().zip(plain).zip(tracked) {
        assert_eq!(tracked, plain, "{statement}");
    }
}

#[test]
fn triggers_on_a_generated_column_fire_as_they_do_untracked() {
    let upsert = "INSERT INTO t VALUES (1, 0, 0) ON CONFLICT (id) DO UPDATE SET b = 5";
    assert_as_untracked(
        &format!("CREATE TABLE t {COLUMNS}"),
        &[&STATEMENTS[..], &[upsert]].concat(),
    );
}

#[test]
fn so_they_do_on_partitions() {
    let create = format!(
        "CREATE TABLE t {COLUMNS} PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
         CREATE TABLE high PARTITION OF t DEFAULT"
    );
    assert_as_untracked(
        &create,
        &[&["UPDATE low SET b = 4"], &STATEMENTS[..]].concat(),
    );
}

#[test]
fn a_users_before_trigger_still_counts() {
    let change = trigger(
        "change",
        "BEFORE UPDATE ON t FOR EACH ROW",
        "NEW.a := NEW.a + 1; RETURN NEW",
    );
    assert_as_untracked(&format!("CREATE TABLE t {COLUMNS}; {change}"), &STATEMENTS);
}

#[test]
fn a_column_that_is_generated_from_prov_follows_it() {
    let db = Db::new();
    db.run(
        "CREATE TABLE t AS SELECT 1 AS v; SELECT prov_track('t');
         ALTER TABLE t ADD size numeric GENERATED ALWAYS AS (prov_size(prov)) STORED;
         INSERT INTO t VALUES (2)",
    );
    db.run("UPDATE t SET v = v + 1");
    assert_eq!(
        db.value("SELECT bool_and(size = prov_size(prov)) FROM t"),
        "t"
    );
}
