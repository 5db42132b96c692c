//! Rare commands that must work in a tracked schema as they do in any other.

use upprov_tests::Db;

fn tracked_schema() -> Db {
    let db = Db::new();
    db.run("SELECT prov_track_schema('public'); CREATE TABLE other (id int)");
    db
}

#[test]
fn a_missing_table_can_be_altered_if_it_exists() {
    tracked_schema().run(
        "ALTER TABLE IF EXISTS missing ADD note text;
         ALTER TABLE IF EXISTS missing RENAME note TO remark",
    );
}

#[test]
fn a_table_can_be_dropped_with_one_that_holds_its_row_type() {
    let db = tracked_schema();
    db.run("CREATE TABLE a (id int); CREATE TABLE b (whole a); DROP TABLE a, b");
    assert_eq!(db.rows("SELECT relation FROM prov_tables"), ["other"]);
}

#[test]
fn a_very_long_key_is_read_where_the_server_holds_no_snapshot() {
    let db = tracked_schema();
    let columns: Vec<String> = (0..1000).map(|at| format!("c{at} int")).collect();
    db.run(&format!(
        "CREATE TABLE wide ({}); CREATE TABLE t (id int) PARTITION BY LIST (id);
         CREATE TABLE one PARTITION OF t FOR VALUES IN (1); INSERT INTO t VALUES (1)",
        columns.join(", ")
    ));
    db.run("ALTER TABLE t DETACH PARTITION one CONCURRENTLY");
    db.run("INSERT INTO other VALUES (1); ALTER TABLE other ADD note text");
    db.assert_consistent("t");
}

#[test]
fn rows_keep_a_column_that_is_generated_from_their_tables_oid() {
    let db = tracked_schema();
    db.run("INSERT INTO other VALUES (1), (2)");
    db.run("ALTER TABLE other ADD home regclass GENERATED ALWAYS AS (tableoid) STORED");
    db.assert_consistent("other");
}

#[test]
fn a_rule_can_make_a_view_of_a_table() {
    let db = tracked_schema();
    if db.major_version() > 15 {
        return;
    }
    let rule = "CREATE RULE \"_RETURN\" AS ON SELECT TO other DO INSTEAD SELECT 7 AS id";
    db.run("INSERT INTO other VALUES (1)");
    db.fails(rule, "55000");
    assert_eq!(db.rows("SELECT relation FROM prov_tables"), ["other"]);
    db.run("TRUNCATE other");
    db.run(rule);
    assert_eq!(db.rows("TABLE other"), ["7"]);
    assert_eq!(db.rows("SELECT relation FROM prov_tables"), [""; 0]);
}
