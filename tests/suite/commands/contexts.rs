//! A command's context changes with the objects that it could meet, and with nothing else.

use crate::recording::is_stored;
use upprov_tests::cases::check_each;
use upprov_tests::examples::tracked;
use upprov_tests::{Db, Session};

pub const SCHEMA: &str = "
    CREATE TYPE mood AS ENUM ('calm', 'wild');
    CREATE DOMAIN amount AS int CHECK (VALUE >= 0);
    CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 * 2';
    CREATE TABLE t (id int PRIMARY KEY, n amount DEFAULT 1, m mood DEFAULT 'calm', stamp int,
        code varchar(5) CHECK (code IN ('a', 'b')), CHECK (id > 0 AND n BETWEEN 0 AND 999 AND id < 99));
    CREATE TABLE part (id int, t int REFERENCES t ON UPDATE CASCADE, k int) PARTITION BY RANGE (id);
    CREATE TABLE part_1 PARTITION OF part FOR VALUES FROM (0) TO (10);
    CREATE TABLE log (n int DEFAULT 0);
    CREATE TABLE unrelated (n int);
    CREATE VIEW top AS SELECT max(k) AS k FROM part JOIN t ON t.id = part.t WHERE m = 'calm';
    CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        NEW.stamp = NEW.n + 1;
        IF NEW.n > 900 THEN INSERT INTO log DEFAULT VALUES; END IF;
        RETURN NEW;
    END $$;
    CREATE TRIGGER touch BEFORE UPDATE ON t FOR EACH ROW WHEN (NEW.n > 0) EXECUTE FUNCTION touch();
    INSERT INTO t (id, n) VALUES (1, 10), (2, 20);
    INSERT INTO part VALUES (1, 1, 3);";

pub const COMMAND: &str = "UPDATE t SET n = twice(n) + (SELECT k FROM top) WHERE id = 1";

pub const HARMLESS: [&str; 12] = [
    "CREATE OR REPLACE FUNCTION twice(int) RETURNS int IMMUTABLE COST 5 LANGUAGE sql AS 'SELECT $1 * 2'",
    "CREATE INDEX ON t (abs(n)) WHERE id > 0",
    "CREATE TABLE part_2 PARTITION OF part FOR VALUES FROM (10) TO (20)",
    "ALTER TABLE t SET (fillfactor = 50), ALTER code SET STORAGE PLAIN",
    "COMMENT ON TABLE t IS 'things'; GRANT ALL ON t, top TO PUBLIC",
    "ALTER TABLE t RENAME CONSTRAINT t_pkey TO main",
    "ALTER TABLE t ALTER n SET DEFAULT 5",
    "CREATE TRIGGER other BEFORE DELETE ON t FOR EACH ROW EXECUTE FUNCTION touch()",
    "CREATE TRIGGER off AFTER UPDATE ON t EXECUTE FUNCTION touch(); ALTER TABLE t DISABLE TRIGGER off",
    "CREATE TABLE newcomer (t int REFERENCES t)",
    "CREATE SCHEMA elsewhere; CREATE TABLE elsewhere.log (n int)",
    "DROP TABLE unrelated; ANALYZE",
];

pub const HARMFUL: [&str; 15] = [
    "CREATE OR REPLACE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 * 3'",
    "ALTER FUNCTION touch() SET TimeZone = 'Asia/Tokyo'",
    "ALTER FUNCTION touch() SECURITY DEFINER",
    "ALTER TABLE t DISABLE TRIGGER touch",
    "CREATE OR REPLACE TRIGGER touch BEFORE UPDATE ON t FOR EACH ROW WHEN (NEW.id > 0) EXECUTE FUNCTION touch()",
    "CREATE OR REPLACE VIEW top AS SELECT max(k) AS k FROM part JOIN t ON t.id = part.t WHERE m <> 'wild'",
    "ALTER TABLE part ENABLE ROW LEVEL SECURITY",
    "CREATE UNIQUE INDEX ON t (n)",
    "ALTER TABLE t ADD CHECK (n <> 7)",
    "ALTER TABLE t ALTER m SET NOT NULL",
    "ALTER TABLE part DROP CONSTRAINT part_t_fkey",
    "ALTER DOMAIN amount ADD CHECK (VALUE <> 7)",
    "ALTER TABLE log ALTER n SET DEFAULT 1",
    "ALTER TABLE log ALTER n TYPE bigint",
    "CREATE TRIGGER own AFTER UPDATE ON part_1 FOR EACH ROW EXECUTE FUNCTION touch()",
];

fn contexts(session: &Session) -> String {
    session.value(
        "SELECT count(DISTINCT definition) FROM upprov.shapes WHERE get_byte(definition, 1) = 2",
    )
}

/// Those that the command has had, in a session that knew the objects before `change`.
fn contexts_across(change: &str) -> String {
    let db = tracked(SCHEMA, &["t", "part"]);
    db.run(COMMAND);
    db.run(COMMAND);
    assert_eq!(contexts(&db), "1");
    db.connect().run(change);
    db.run(COMMAND);
    contexts(&db)
}

#[test]
fn harmless_changes_leave_it_alone() {
    assert_eq!(contexts_across(&HARMLESS.join("; ")), "1");
}

#[test]
fn any_other_change_makes_a_new_one() {
    check_each(&HARMFUL, |change| assert_eq!(contexts_across(change), "2"));
}

#[test]
fn it_is_the_same_after_a_restore() {
    let db = tracked(SCHEMA, &["t", "part"]);
    db.run(COMMAND);
    let (copy, file) = (Db::bare(""), db.cluster().directory().join(db.name()));
    let file = file.to_str().unwrap();
    db.tool("pg_dump", &["--file", file]);
    copy.tool("psql", &["--set=ON_ERROR_STOP=1", "--file", file]);
    copy.run("LOAD 'upprov'");
    copy.run(COMMAND);
    assert_eq!(copy.value("SELECT count(*) FROM prov_statements"), "2");
    assert_eq!(contexts(&copy), "1");
}

#[test]
fn it_has_a_table_that_was_created_after_the_code_first_ran() {
    let db = tracked(&format!("{SCHEMA} DROP TABLE log"), &["t", "part"]);
    db.run(COMMAND);
    db.run("CREATE TABLE log (latecomer int)");
    db.run(COMMAND);
    assert!(is_stored(&db, "latecomer"));
}

#[test]
fn listing_the_objects_locks_none() {
    let db = tracked(SCHEMA, &["t", "part"]);
    let writer = db.connect();
    db.run("BEGIN; LOCK log, part");
    writer.run("LOAD 'upprov'; SET lock_timeout = '10s'");
    writer.run("BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE t SET n = 5 WHERE id = 1");
    let locked = "SELECT DISTINCT relname FROM pg_locks JOIN pg_class c ON c.oid = relation
                  WHERE pid = pg_backend_pid() AND relkind IN ('r', 'p', 'v')
                    AND (mode = 'SIReadLock' OR relnamespace = 'public'::regnamespace)";
    assert_eq!(writer.rows(locked), ["t"]);
    writer.run("COMMIT");
    db.run("COMMIT");
    assert!(is_stored(&db, "log") && is_stored(&db, "part"));
}

#[test]
fn only_the_listed_settings_are_kept_and_they_make_no_new_one() {
    let db = tracked(SCHEMA, &["t", "part"]);
    db.run("SET upprov.recorded_settings = 'App.User_Id, app.unset'; SET app.key = 'sesame'");
    for user in ["alice", "bertrand"] {
        db.run(&format!("SET app.user_id = {user}"));
        db.run(COMMAND);
        assert!(is_stored(&db, user));
    }
    db.run("SET app.user_id = charlotte; DELETE FROM part WHERE id = 9");
    assert!(!is_stored(&db, "sesame") && !is_stored(&db, "charlotte"));
    assert_eq!(contexts(&db), "1");
    let user = db.connect_as(&db.role("user"));
    user.run("SELECT prov_without('x')");
    user.fails("SET upprov.recorded_settings = 'app.key'", "42501");
}
