//! What cannot be tracked is refused by name, and a tracked table cannot become one of those.

use upprov_tests::cases::check_each;
use upprov_tests::{Db, Scenario};

const FOREIGN: &str =
    "CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;";
const PARENT: &str = "CREATE TABLE parent (id int) PARTITION BY LIST (id);";

#[test]
fn other_kinds_of_relation_are_refused() {
    let db = Db::new();
    db.run(&format!(
        "{FOREIGN} {PARENT} CREATE TABLE plain (id int); CREATE TYPE shape AS (id int)"
    ));
    let empty = db.internal_row_counts();
    // How to make `it`, and a word that the refusal must use.
    let cases = [
        ("CREATE VIEW it AS TABLE plain", "view"),
        (
            "CREATE MATERIALIZED VIEW it AS TABLE plain",
            "materialized view",
        ),
        ("CREATE FOREIGN TABLE it (id int) SERVER nowhere", "foreign"),
        ("CREATE TEMPORARY TABLE it (id int)", "temporary"),
        ("CREATE UNLOGGED TABLE it (id int)", "unlogged"),
        ("CREATE SEQUENCE it", "sequence"),
        ("CREATE INDEX it ON plain (id)", "index"),
        ("CREATE TYPE it AS (id int)", "type"),
        ("CREATE TABLE it OF shape", "type"),
        ("CREATE TABLE it PARTITION OF parent DEFAULT", "partition"),
        (
            "CREATE TABLE it PARTITION OF parent DEFAULT PARTITION BY HASH (id)",
            "partition",
        ),
        ("CREATE TABLE it () INHERITS (plain)", "inherit"),
        (
            "CREATE TABLE it (id int); ALTER TABLE plain INHERIT it",
            "inherit",
        ),
        (
            "CREATE FOREIGN TABLE f PARTITION OF parent DEFAULT SERVER nowhere; ALTER TABLE parent RENAME TO it",
            "foreign",
        ),
        (
            "CREATE UNLOGGED TABLE u PARTITION OF parent DEFAULT; ALTER TABLE parent RENAME TO it",
            "unlogged",
        ),
    ];
    check_each(&cases, |(definition, word)| {
        let refusal = db.fails(&format!("{definition}; SELECT prov_track('it')"), "42809");
        assert!(refusal.mentions(word), "{refusal:?}");
    });
    assert_eq!(db.internal_row_counts(), empty);
}

#[test]
fn the_systems_and_the_extensions_own_tables_are_refused() {
    let db = Db::new();
    db.run("SET allow_system_table_mods = on");
    let mut tables =
        db.rows("SELECT format('upprov.%I', tablename) FROM pg_tables WHERE schemaname = 'upprov'");
    tables.push("pg_class".into());
    for table in tables {
        db.fails(&format!("SELECT prov_track('{table}')"), "42809");
    }
}

#[test]
fn a_tracked_table_cannot_become_untrackable() {
    let s = Scenario::new(
        &format!(
            "{PARENT} CREATE TABLE part PARTITION OF parent FOR VALUES IN (1);
             CREATE TABLE t AS SELECT 1 AS id; CREATE TABLE plain (id int)"
        ),
        &["t", "parent"],
    );
    s.run(FOREIGN);
    s.commit("p", "UPDATE t SET id = 2; INSERT INTO parent VALUES (1)");
    let changes = [
        "ALTER TABLE t SET UNLOGGED",
        "ALTER TABLE part SET UNLOGGED",
        "ALTER TABLE t INHERIT plain",
        "CREATE TABLE child () INHERITS (t)",
        "CREATE TEMPORARY TABLE child () INHERITS (t)",
        "CREATE TABLE child (LIKE t); ALTER TABLE child INHERIT t",
        "CREATE TABLE whole (LIKE t) PARTITION BY LIST (id); ALTER TABLE whole ATTACH PARTITION t DEFAULT",
        "DELETE FROM t; ALTER TABLE parent ATTACH PARTITION t DEFAULT",
        "CREATE UNLOGGED TABLE u PARTITION OF parent DEFAULT",
        "CREATE FOREIGN TABLE f PARTITION OF parent DEFAULT SERVER nowhere",
    ];
    check_each(&changes, |change| {
        let session = s.connect();
        let refusal = session.error(&format!("BEGIN; {change}"));
        assert!(
            ["0A000", "42809"].contains(&refusal.code.as_str()),
            "{refusal:?}"
        );
    });
    s.assert_exact();
}
