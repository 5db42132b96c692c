//! `prov_track_schema` and `prov_untrack_schema`.

use upprov_tests::Db;

const TRACKED: &str = "SELECT relation FROM prov_tables";

#[test]
fn it_says_what_became_of_each_table() {
    let db = Db::new();
    db.run(
        "CREATE TABLE a (id int); CREATE TABLE b (id int); CREATE UNLOGGED TABLE c (id int);
         CREATE TABLE d (id int) PARTITION BY LIST (id); CREATE TABLE e PARTITION OF d DEFAULT;
         SELECT prov_track('b')",
    );
    let track = "SELECT * FROM prov_track_schema('public')";
    let skipped = "c|skipped: it is an unlogged table";
    assert_eq!(
        db.rows(track),
        ["a|tracked", "b|already tracked", skipped, "d|tracked"]
    );
    assert_eq!(db.rows(track)[0], "a|already tracked");
    db.run("SELECT prov_untrack_schema('public'); CREATE TABLE f (id int)");
    assert_eq!(db.rows(TRACKED), [""; 0]);
}

#[test]
fn later_tables_are_taken_up() {
    let db = Db::new();
    db.run("CREATE SCHEMA app; SELECT prov_track_schema('app')");
    db.run(
        "CREATE TABLE app.a (id serial PRIMARY KEY); CREATE TABLE app.b AS SELECT 1 AS id;
         CREATE TABLE c (id int); ALTER TABLE c SET SCHEMA app; CREATE TABLE outside (id int);
         ALTER SCHEMA app RENAME TO shop; CREATE TABLE shop.d (id int) PARTITION BY LIST (id);
         CREATE TABLE shop.e PARTITION OF shop.d DEFAULT",
    );
    assert_eq!(db.bag(TRACKED), ["shop.a", "shop.b", "shop.c", "shop.d"]);
    db.labelled("bad", "DELETE FROM shop.b; INSERT INTO shop.e VALUES (1)");
    assert_eq!(db.what_if("shop.b", &["bad"]), ["1"]);
    assert_eq!(db.what_if("shop.d", &["bad"]), [""; 0]);
    db.run("DROP SCHEMA shop CASCADE; CREATE SCHEMA shop; CREATE TABLE shop.a (id int)");
    assert_eq!(db.rows(TRACKED), [""; 0]);
}

#[test]
fn a_table_that_a_long_transaction_writes_is_reported() {
    let db = Db::new();
    db.run("CREATE TABLE a (id int); CREATE TABLE b (id int)");
    let long = db.connect();
    long.run("BEGIN; INSERT INTO a VALUES (1)");
    let track = "SELECT relation, left(status, 16) FROM prov_track_schema('public')";
    assert_eq!(db.rows(track), ["a|skipped: another", "b|tracked"]);
    long.run("COMMIT");
    assert_eq!(db.rows(track), ["a|tracked", "b|already tracked"]);
}

#[test]
fn it_takes_the_owner_of_the_schema_and_of_each_table() {
    let db = Db::new();
    let role = db.role("owner");
    db.run(&format!(
        "CREATE SCHEMA app AUTHORIZATION {role}; CREATE TABLE app.theirs (id int)"
    ));
    let owner = db.connect_as(&role);
    owner.fails("SELECT prov_track_schema('public')", "42501");
    owner.fails("SELECT prov_untrack_schema('public')", "42501");
    owner.run("CREATE TABLE app.own (id int)");
    assert_eq!(
        owner.rows("SELECT status FROM prov_track_schema('app')"),
        ["tracked", "skipped: you do not own it"]
    );
}
