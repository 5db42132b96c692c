//! A writer's constants are read back later, by other roles.

use upprov_tests::{Db, Session};

fn table_and_writer() -> (Db, Session) {
    let db = Db::new();
    let writer = db.role("writer");
    db.run(&format!(
        "CREATE TABLE t AS SELECT 1 AS id; SELECT prov_track('t');
         GRANT SELECT, UPDATE ON t TO {writer}; GRANT CREATE ON SCHEMA public TO {writer}"
    ));
    let session = db.connect_as(&writer);
    (db, session)
}

#[test]
fn a_domain_inside_a_constant_is_not_checked_with_the_readers_rights() {
    let (db, writer) = table_and_writer();
    writer.run(
        "CREATE FUNCTION harmless() RETURNS bool LANGUAGE sql
             RETURN NOT (SELECT rolsuper FROM pg_roles WHERE rolname = current_user);
         CREATE DOMAIN checked AS int CHECK (harmless());
         UPDATE t SET id = 2 WHERE CASE WHEN id = 1 THEN '{1}'::checked[] END IS NOT NULL",
    );
    assert!(
        db.value("SELECT sql FROM prov_statements")
            .contains("'{1}'")
    );
}

#[test]
fn a_constant_is_not_read_as_a_type_that_took_its_name() {
    let (db, writer) = table_and_writer();
    writer.run(
        r"CREATE DOMAIN d AS bytea; UPDATE t SET id = 2 WHERE num_nulls(id, '\x00800700'::d) = 0",
    );
    writer.run("DROP DOMAIN d; CREATE DOMAIN d AS numeric");
    assert!(
        db.value("SELECT sql FROM prov_statements")
            .contains("x00800700")
    );
}

#[test]
fn only_the_owner_reads_a_statement_that_names_other_tables() {
    let (db, writer) = table_and_writer();
    db.run("CREATE TABLE secrets (word text)");
    db.run("WITH s AS (INSERT INTO secrets VALUES ('hunter2')) UPDATE t SET id = 2");
    assert!(
        db.value("SELECT sql FROM prov_statements")
            .contains("hunter2")
    );
    assert!(
        !writer
            .value("SELECT sql FROM prov_statements")
            .contains("hunter2")
    );
}
