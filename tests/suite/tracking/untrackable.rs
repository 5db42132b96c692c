//! What cannot be tracked is refused by name.

use upprov_tests::Db;
use upprov_tests::cases::check_each;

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
fn a_table_whose_row_type_is_stored_is_refused() {
    for user in [
        "CREATE TABLE customer (home address)",
        "CREATE TYPE homes AS (all_of address[]); CREATE TABLE customer (home homes)",
    ] {
        let db = Db::new();
        db.run(&format!("CREATE TABLE address (zip int); {user}"));
        let refusal = db.fails("SELECT prov_track('address')", "0A000");
        assert!(
            refusal.mentions("stored in column home of table"),
            "{refusal:?}"
        );
    }
}
