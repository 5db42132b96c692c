//! History follows a command whatever other commands users' event triggers run inside it.

use upprov_tests::cases::check_each;
use upprov_tests::{Db, assert_sound};

/// One name sorts before those of upprov's event triggers, and one after.
const PLACES: [(&str, &str); 8] = [
    ("a", "ddl_command_start"),
    ("z", "ddl_command_start"),
    ("a", "table_rewrite"),
    ("z", "table_rewrite"),
    ("a", "sql_drop"),
    ("z", "sql_drop"),
    ("a", "ddl_command_end"),
    ("z", "ddl_command_end"),
];

fn with_history() -> Db {
    let db = Db::new();
    db.run(
        "CREATE TABLE t (id int, v int); INSERT INTO t VALUES (1, 10), (2, 20);
         CREATE TABLE parts (v int) PARTITION BY LIST (v);
         CREATE TABLE part PARTITION OF parts DEFAULT; INSERT INTO parts VALUES (1);
         SELECT prov_track('t'), prov_track('parts')",
    );
    db.labelled("p", "DELETE FROM t WHERE id = 1");
    db
}

/// Runs `sql` inside every outermost command.
fn nest(db: &Db, (name, event): (&str, &str), sql: &str) {
    db.run(&format!(
        "CREATE FUNCTION nested() RETURNS event_trigger LANGUAGE plpgsql SET search_path = public AS $$
         BEGIN
             IF current_setting('nested.running', true) = 'on' THEN RETURN; END IF;
             SET LOCAL nested.running = on; {sql}; SET LOCAL nested.running = off;
         END $$;
         CREATE EVENT TRIGGER {name} ON {event} EXECUTE FUNCTION nested()"
    ));
}

const BUSY: &str = "CREATE TABLE other (v int); ALTER TABLE other ADD w serial;
    BEGIN ALTER TABLE other ADD v int; EXCEPTION WHEN duplicate_column THEN END;
    DROP TABLE other";

#[test]
fn conversions_and_partitions_are_followed() {
    check_each(&PLACES, |place| {
        let db = with_history();
        nest(&db, *place, BUSY);
        db.run("UPDATE parts SET v = 2");
        db.run("ALTER TABLE t ALTER v TYPE int USING v * 100");
        db.run("DROP TABLE part");
        assert_eq!(db.what_if("t", &["p"]), ["1|1000", "2|2000"]);
        assert_sound(&db);
    });
}

#[test]
fn what_is_allowed_stays_allowed() {
    check_each(&PLACES, |place| {
        let db = with_history();
        nest(&db, *place, BUSY);
        db.run("TRUNCATE parts; DROP TABLE part; DROP TABLE parts");
        db.run("ALTER TABLE t ADD w int DEFAULT 3; ALTER TABLE t DROP v");
        assert_eq!(db.what_if("t", &["p"]), ["1|3", "2|3"]);
        assert_sound(&db);
        db.run("DROP TABLE t");
        assert_eq!(db.internal_row_counts(), Db::new().internal_row_counts());
    });
}

#[test]
fn a_column_may_be_added_inside_the_rename_of_another() {
    check_each(&PLACES[6..], |place| {
        let db = with_history();
        nest(&db, *place, "ALTER TABLE t ADD extra int DEFAULT 7");
        db.run("ALTER TABLE t RENAME v TO w");
        assert_eq!(db.what_if("t", &["p"]), ["1|10|7", "2|20|7"]);
        assert_sound(&db);
    });
}

#[test]
fn a_command_inside_prov_track_is_followed() {
    let db = with_history();
    db.run("CREATE TABLE u (v int)");
    nest(
        &db,
        PLACES[7],
        "ALTER TABLE t ADD IF NOT EXISTS extra int DEFAULT 7",
    );
    db.run("SELECT prov_track('u')");
    assert_eq!(db.what_if("t", &["p"]), ["1|10|7", "2|20|7"]);
}

#[test]
fn a_users_event_trigger_keeps_the_callers_path_and_rights() {
    check_each(&PLACES, |(name, event)| {
        let db = Db::new();
        let role = db.role("owner");
        db.run(&format!(
            "GRANT CREATE ON SCHEMA public TO {role};
             CREATE TABLE log (who name); GRANT INSERT ON log TO {role};
             CREATE FUNCTION note() RETURNS event_trigger LANGUAGE plpgsql
                 AS 'BEGIN INSERT INTO log VALUES (current_user); END';
             CREATE EVENT TRIGGER {name} ON {event} EXECUTE FUNCTION note(); TRUNCATE log"
        ));
        let owner = db.connect_as(&role);
        owner.run(
            "CREATE TABLE t (v int); SELECT prov_track('t', 'v'); SELECT prov_untrack('t');
             CREATE TABLE parts (v int) PARTITION BY LIST (v); SELECT prov_track('parts');
             CREATE TABLE part PARTITION OF parts DEFAULT; INSERT INTO parts VALUES (1)",
        );
        owner.labelled("p", "DELETE FROM part");
        assert_eq!(db.what_if("parts", &["p"]), ["1"]);
        assert_eq!(db.rows("SELECT DISTINCT who FROM log"), [role]);
    });
}

#[test]
fn tracking_builds_an_index_under_the_path_that_alter_table_would() {
    let db = Db::new();
    db.run(
        "CREATE FUNCTION g(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1';
         CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN g($1); END';
         CREATE TABLE t (v int); CREATE INDEX ON t (f(v)); INSERT INTO t VALUES (1)",
    );
    assert_eq!(
        db.try_run("SELECT prov_track('t')").is_ok(),
        db.try_run("ALTER TABLE t ADD w float DEFAULT random()")
            .is_ok()
    );
}
