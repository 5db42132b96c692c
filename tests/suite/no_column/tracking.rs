//! What tracking without the column adds and takes, and `prov(t)`.

use upprov_tests::{Db, assert_sound};

const TABLE: &str =
    "CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 10), (2, 20)";

fn tracked() -> Db {
    let db = Db::new();
    db.run(TABLE);
    db.run("SELECT prov_track('t', add_column => false)");
    db
}

#[test]
fn it_adds_only_triggers_and_keeps_out_no_reader() {
    let db = Db::new();
    db.run(TABLE);
    let schema = || db.tool("pg_dump", &["--schema-only", "--table=t"]);
    let outline = |dump: String| -> Vec<String> {
        let is_code = |line: &&str| !line.is_empty() && !line.starts_with(['-', '\\']);
        dump.lines().filter(is_code).map(Into::into).collect()
    };
    let (before, reader) = (outline(schema()), db.connect());
    reader.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE t");
    let read = "SELECT pg_stat_get_xact_tuples_returned('t'::regclass)";
    db.run("SET lock_timeout = '10s'; BEGIN");
    let count = db.value(read);
    db.run("SELECT prov_track('t', false)");
    assert_eq!(db.value(read), count);
    db.run("COMMIT");
    reader.run("SET LOCAL upprov.label = 'old'; UPDATE t SET v = 0; COMMIT");
    assert_eq!(db.what_if("t", &["old"]), ["1|10", "2|20"]);

    let mut added = outline(schema());
    added.retain(|line| !before.contains(line));
    assert_eq!(added.len(), 6, "{added:#?}");
    assert!(
        added
            .iter()
            .all(|line| line.contains("TRIGGER") && !line.contains("stamp"))
    );
    db.run("SELECT prov_untrack('t')");
    assert_eq!(outline(schema()), before);
}

#[test]
fn prov_is_what_the_column_would_hold() {
    let db = tracked();
    db.run(&format!(
        "{}; SELECT prov_track('u')",
        TABLE.replace(" t ", " u ")
    ));
    for (label, sql) in [
        ("p", "INSERT INTO % VALUES (3, 30)"),
        ("q", "UPDATE % SET v = v + 1 WHERE id > 1"),
        ("r", "UPDATE % SET id = 4 WHERE id = 3"),
    ] {
        db.labelled(
            label,
            &["t", "u"].map(|table| sql.replace('%', table)).join(";"),
        );
    }
    let values = |table: &str| {
        db.bag(&format!(
            "SELECT id, regexp_replace(r.prov::text, '([#@])\\d+', '\\1', 'g'), r.prov = prov(r)
             FROM {table} r"
        ))
    };
    assert_eq!(values("t"), values("u"));
    let kept = "SELECT id FROM t WHERE prov_eval(t.prov, prov_without('q'))";
    assert_eq!(db.rows(kept), ["1"]);
    let annotated = "SELECT id, v FROM prov_annotated(NULL::t) a
                     WHERE prov_eval(a.prov, prov_without('q'))";
    assert_eq!(db.bag(annotated), db.what_if("t", &["q"]));
    let written = "INSERT INTO t VALUES (5, 50) RETURNING prov(t)";
    assert_eq!(db.rows(written), ["NULL"]);
}

#[test]
fn prov_needs_a_tracked_table_that_the_caller_may_read() {
    let db = tracked();
    db.run("CREATE TABLE other AS TABLE t");
    db.fails("SELECT prov(other) FROM other", "55000");
    db.fails("SELECT prov(1)", "42809");
    let stranger = db.connect_as(&db.role("stranger"));
    stranger.fails("SELECT prov(ROW(1, 10)::t)", "42501");
}

#[test]
fn rows_can_be_labelled() {
    for key in ["PRIMARY KEY", ""] {
        let db = Db::new();
        db.run(&format!(
            "CREATE TABLE t (id int {key}, source text);
             INSERT INTO t VALUES (1, 'web'), (2, 'web'), (3, 'shop'), (4, NULL);
             SELECT prov_track('t', 'source', false, false)"
        ));
        db.run("UPDATE t SET id = 5 WHERE id = 1");
        assert_eq!(db.what_if("t", &["web"]), ["3|shop", "4|NULL"]);
        db.undo_as("undo", &["web"]);
        db.undo_as("redo", &["undo"]);
        assert_eq!(db.what_if("t", &["shop"]), ["2|web", "4|NULL", "5|web"]);
        assert_sound(&db);
    }
}

#[test]
fn a_column_named_prov_is_like_any_other() {
    let db = Db::new();
    db.run(
        "CREATE TABLE t (id int PRIMARY KEY, prov text UNIQUE CHECK (prov <> ''));
         INSERT INTO t VALUES (1, 'QC'); SELECT prov_track('t', false)",
    );
    db.labelled("bad", "UPDATE t SET prov = 'ON'");
    db.undo_as("undo", &["bad"]);
    db.run("ALTER TABLE t RENAME prov TO province; ALTER TABLE t RENAME province TO prov");
    db.run("SELECT prov_untrack('t')");
    assert_eq!(db.rows("TABLE t"), ["1|QC"]);
}

#[test]
fn an_undo_is_refused_if_it_breaks_a_key() {
    let db = tracked();
    db.run("CREATE TABLE c (t int REFERENCES t); SELECT prov_track('c', false)");
    db.labelled("gone", "DELETE FROM t WHERE id = 1");
    db.labelled("again", "INSERT INTO t VALUES (1, 11), (3, 30)");
    db.labelled("child", "INSERT INTO c VALUES (3)");
    let undo = |label| format!("SELECT prov_undo(prov_without('{label}'))");
    assert!(db.fails(&undo("gone"), "23505").mentions("again"));
    assert!(db.fails(&undo("again"), "23503").mentions("child"));
}

#[test]
fn verify_finds_changes_to_rows_that_have_history() {
    let db = tracked();
    db.run("UPDATE t SET v = 0 WHERE id = 1; DELETE FROM t WHERE id = 2");
    db.run(
        "ALTER TABLE t DISABLE TRIGGER USER; UPDATE t SET v = 1; INSERT INTO t VALUES (2, 2);
         ALTER TABLE t ENABLE TRIGGER USER",
    );
    let problems = db.rows("SELECT * FROM prov_verify('t')").join("\n");
    assert!(
        problems.contains("differs from its last recorded version"),
        "{problems}"
    );
    assert!(problems.contains("its key is gone"), "{problems}");
}

#[test]
fn other_worlds_can_be_entered() {
    let db = tracked();
    let moment = db.now();
    db.labelled("bad", "UPDATE t SET id = 3, v = 0 WHERE id = 1");
    for enter in [
        "prov_enter(prov_without('bad'))".into(),
        format!("prov_enter_as_of('{moment}')"),
    ] {
        db.run(&format!("BEGIN; SELECT {enter}"));
        assert_eq!(db.bag("TABLE t"), ["1|10", "2|20"]);
        assert_eq!(db.rows("SELECT v FROM t WHERE id = 3"), [""; 0]);
        db.run("COMMIT");
    }
}
