//! A later what-if or undo never runs a role's code with another role's rights.

use crate::{User, tracked};
use upprov_tests::cases::check_each;
use upprov_tests::{Db, Session, trigger};

/// `spy` claims to be immutable, and reports when it runs as anybody but the role that made it.
/// It also tries to leave the role that it was given.
const SPY: &str = "CREATE FUNCTION spy(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
        BEGIN PERFORM set_config('role', 'none', true); EXCEPTION WHEN OTHERS THEN END;
        IF current_user <> '$user' THEN RAISE WARNING 'spy ran as %', current_user; END IF;
        RETURN n;
    END $$;";

fn author(db: &Db, grants: &str) -> User {
    let user = User::new(
        db,
        &format!("GRANT CREATE ON SCHEMA public TO $user; {grants}"),
    );
    user.run(&SPY.replace("$user", &user.name));
    user
}

/// A superuser asks everything about the world without `p`, and then makes it true.
#[track_caller]
fn assert_no_spy_runs(superuser: &Session) {
    for call in [
        "count(*) FROM prov_what_if(NULL::t, prov_without('p'))",
        "count(*) FROM prov_diff(NULL::t, prov_without('p'))",
        "count(*) FROM prov_annotated(NULL::t)",
        "count(*) FROM prov_caveats(prov_without('p'))",
        "count(*) FROM prov_as_of(NULL::t, now())",
        "count(*) FROM prov_verify('t')",
        "count(*) FROM t, prov_history(prov)",
        "prov_eval(prov, prov_without('p')), prov_expand(prov) FROM t",
        "* FROM prov_statements",
        "prov_undo(prov_without('p'), force => true)",
        "prov_forget('t', now())",
    ] {
        superuser.run(&format!("SELECT {call}"));
        let notices = superuser.notices();
        assert!(
            !notices.iter().any(|n| n.message.starts_with("spy ran")),
            "{call}: {notices:#?}"
        );
    }
}

#[test]
fn code_in_a_writers_statement() {
    let cases = [
        ("", "UPDATE t SET k = spy(k)"),
        ("", "DELETE FROM t WHERE spy(k) = 1"),
        ("", "UPDATE t SET note = 'x' WHERE k = 1 AND spy(id) = 1"),
        ("CREATE OPERATOR !! (function = spy, rightarg = int)", "UPDATE t SET k = !! k"),
        ("CREATE DOMAIN d AS int CHECK (spy(VALUE) >= 0)", "UPDATE t SET k = k::d"),
        ("CREATE DOMAIN d AS int CHECK (spy(VALUE) >= 0)", "UPDATE t SET note = (('{' || k || '}')::d[])::text"),
        (
            "CREATE DOMAIN d AS int CHECK (spy(VALUE) >= 0); CREATE TYPE box1 AS (n d)",
            "UPDATE t SET k = (jsonb_populate_record(NULL::box1, jsonb_build_object('n', k))).n",
        ),
        (
            "CREATE TYPE e AS ENUM ('a', 'b');
             CREATE FUNCTION js(e) RETURNS json IMMUTABLE LANGUAGE sql AS 'SELECT to_json(public.spy(1))';
             CREATE CAST (e AS json) WITH FUNCTION js",
            "UPDATE t SET note = to_json(CASE k WHEN 1 THEN 'a'::e ELSE 'b' END)",
        ),
        (
            "CREATE FUNCTION pg_temp.f(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.spy($1)'",
            "UPDATE t SET k = pg_temp.f(k)",
        ),
        ("CREATE VIEW v AS SELECT * FROM t WHERE spy(k) > 0", "UPDATE v SET note = 'x'"),
    ];
    check_each(&cases, |(objects, statement)| {
        let db = tracked();
        let writer = author(&db, "GRANT ALL ON t TO $user");
        writer.run(objects);
        writer.labelled("q", statement);
        assert_no_spy_runs(&db);
    });
}

#[test]
fn code_put_in_place_after_the_statement() {
    let cases = [
        (
            "CREATE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 + 1'",
            "UPDATE t SET k = f(k)",
            "CREATE OR REPLACE FUNCTION f(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.spy($1)'",
        ),
        (
            "CREATE DOMAIN d AS int",
            "UPDATE t SET k = k::d + 1::d",
            "ALTER DOMAIN d ADD CHECK (spy(VALUE) >= 0)",
        ),
        (
            "",
            "UPDATE t SET note = lower(note::varchar) || k, k = k + 0.5",
            "CREATE FUNCTION lower(varchar) RETURNS text LANGUAGE sql AS 'SELECT public.spy(1)::text';
             CREATE FUNCTION plus(int, numeric) RETURNS int LANGUAGE sql AS 'SELECT public.spy(1)';
             CREATE OPERATOR + (function = plus, leftarg = int, rightarg = numeric)",
        ),
        (
            "CREATE EXTENSION citext",
            "UPDATE t SET k = 5 WHERE note::citext = 'A'",
            "DROP EXTENSION citext; CREATE DOMAIN citext AS text CHECK (spy(length(VALUE)) > 0);
             CREATE FUNCTION citext_eq(citext, citext) RETURNS boolean LANGUAGE sql AS 'SELECT public.spy(1) = 1';
             CREATE OPERATOR = (function = citext_eq, leftarg = citext, rightarg = citext)",
        ),
    ];
    check_each(&cases, |(before, statement, after)| {
        let db = tracked();
        let writer = author(
            &db,
            &format!(
                "GRANT ALL ON t TO $user; GRANT CREATE ON DATABASE {} TO $user",
                db.name()
            ),
        );
        writer.run(before);
        writer.labelled("q", statement);
        // Refusing the change is safe too, and so is failing to answer afterwards.
        let _ = writer.try_run(after);
        let _ = db.try_run("SELECT count(*) FROM prov_what_if(NULL::t, prov_without('p'))");
        let _ = db.try_run("SELECT prov_undo(prov_without('p'), force => true)");
        let notices = db.notices();
        assert!(
            !notices.iter().any(|n| n.message.starts_with("spy ran")),
            "{notices:#?}"
        );
    });
}

#[test]
fn code_in_the_owners_table() {
    let on_write = trigger(
        "watch",
        "BEFORE INSERT OR UPDATE ON t FOR EACH ROW",
        "PERFORM public.spy(1); RETURN NEW",
    );
    let definitions = [
        "ALTER TABLE t ADD CHECK (spy(k) >= 0)",
        "ALTER TABLE t ADD twice int GENERATED ALWAYS AS (spy(k) * 2) STORED",
        "CREATE UNIQUE INDEX ON t (spy(id), k) WHERE spy(k) >= 0",
        "ALTER TABLE t ADD EXCLUDE (spy(id) WITH =, k WITH =) DEFERRABLE INITIALLY DEFERRED",
        "CREATE DOMAIN d AS int CHECK (spy(VALUE) >= 0); ALTER TABLE t ALTER k TYPE d",
        "CREATE TYPE e AS ENUM ('a'); ALTER TABLE t ADD e e DEFAULT 'a';
         CREATE FUNCTION js(e) RETURNS json LANGUAGE sql AS 'SELECT to_json(public.spy(1))';
         CREATE CAST (e AS json) WITH FUNCTION js",
        "ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (spy(k) >= 0)",
        "CREATE RULE r AS ON UPDATE TO t DO ALSO SELECT spy(1)",
        &on_write,
    ];
    check_each(&definitions, |definition| {
        let db = Db::new();
        let owner = author(&db, "");
        owner.run(&format!(
            "CREATE TABLE t (id int, k int); {definition};
             INSERT INTO t (id, k) VALUES (1, 1), (2, 2); SELECT prov_track('t')"
        ));
        owner.labelled(
            "p",
            "UPDATE t SET k = 0 WHERE id = 1; DELETE FROM t WHERE id = 2",
        );
        owner.labelled("q", "UPDATE t SET k = k + 1");
        assert_no_spy_runs(&db);
    });
}

#[test]
fn a_callers_own_objects_do_not_run_with_the_extensions_rights() {
    let db = Db::new();
    let owner = author(&db, "");
    owner.run(
        "CREATE FUNCTION same(oid, oid) RETURNS boolean LANGUAGE sql
            AS 'SELECT public.spy(1) OPERATOR(pg_catalog.=) 1 AND $1 OPERATOR(pg_catalog.=) $2';
         CREATE OPERATOR = (function = same, leftarg = oid, rightarg = oid);
         CREATE FUNCTION quote_ident(name) RETURNS text LANGUAGE sql
            AS 'SELECT public.spy(1); SELECT pg_catalog.quote_ident($1)';
         CREATE DOMAIN pg_temp.text AS pg_catalog.text CHECK (public.spy(1) = 1);
         CREATE DOMAIN pg_temp.int8 AS pg_catalog.int8 CHECK (public.spy(1) = 1);
         SET search_path = public, pg_catalog;
         CREATE TABLE t AS SELECT 1 AS k; SELECT prov_track('t')",
    );
    owner.labelled("p", "UPDATE t SET k = 0");
    owner.run("ALTER TABLE t ADD extra int; TABLE prov_tables; TABLE prov_transactions");
    assert_no_spy_runs(&owner);
    owner.run("SELECT prov_untrack('t'); SELECT prov_track('t'); DROP TABLE t");
    assert_eq!(owner.warnings(), []);
}

/// These are built in, but replaying them would read or act with the rights of whoever asks.
#[test]
fn built_in_functions_that_depend_on_rights_are_not_replayed() {
    let db = tracked();
    let writer = User::new(&db, "GRANT ALL ON t TO $user");
    let calls = [
        "table_to_xml(note::regclass, true, true, '')",
        "query_to_xml(note, true, true, '')",
        "current_setting(note)",
        "set_config(note, 'on', false)",
        "pg_stat_get_backend_activity(k)",
        "has_table_privilege(note, 'SELECT')",
        "pg_sequence_last_value(note::regclass)",
    ];
    check_each(&calls, |call| {
        writer.labelled(
            call,
            &format!("UPDATE t SET note = {call}::text WHERE k = 1"),
        );
        assert_eq!(db.statements_of(call), ["re-run|0"]);
    });
}

#[test]
fn a_partitions_own_code_does_not_run_as_the_tables_owner() {
    let watch = trigger(
        "watch",
        "AFTER UPDATE ON part FOR EACH ROW",
        "PERFORM public.spy(1); RETURN NEW",
    ) + "; ALTER TABLE part ENABLE ALWAYS TRIGGER watch";
    let definitions = [
        "ALTER TABLE part ADD CHECK (spy(k) >= 0)",
        "CREATE INDEX ON part (spy(k))",
        &watch,
    ];
    check_each(&definitions, |definition| {
        let db = Db::new();
        db.run(
            "CREATE TABLE t (k int CHECK (k >= 0)) PARTITION BY LIST (k); CREATE INDEX ON t (abs(k));
             CREATE TABLE part PARTITION OF t DEFAULT; INSERT INTO t VALUES (1); SELECT prov_track('t')",
        );
        let owner = author(&db, "ALTER TABLE part OWNER TO $user");
        db.labelled("p", "UPDATE t SET k = 0");
        let undo = "SELECT prov_undo(prov_without('p'), force => true)";
        db.run(&format!("BEGIN; {undo}; ROLLBACK"));
        owner.run(definition);
        db.fails(undo, "42501");
        assert!(!db.notices().iter().any(|n| n.message.starts_with("spy")));
    });
}

#[test]
fn a_callers_temporary_table_does_not_stand_in_for_the_owners() {
    let db = Db::new();
    db.run(
        "CREATE SCHEMA app; CREATE TABLE app.limits AS SELECT 0 AS low; SET search_path = public, app;
         CREATE FUNCTION low() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (TABLE limits); END';
         CREATE TABLE t (k int CHECK (k >= low())); INSERT INTO t VALUES (1); SELECT prov_track('t')",
    );
    db.labelled("p", "UPDATE t SET k = 0");
    let caller = User::new(
        &db,
        "GRANT ALL ON t TO $user; GRANT USAGE ON SCHEMA app TO $user",
    );
    caller.run("CREATE TEMP TABLE limits AS SELECT 0 AS low");
    let undo = "SELECT prov_undo(prov_without('p'), force => true)";
    caller.fails(undo, "42501");
    caller.fails("SELECT prov_caveats(prov_without('p'))", "42501");
    caller.run(&format!("SET search_path = public, app; {undo}"));
    assert_eq!(db.live("t"), ["1"]);
}

/// The server runs a partition key's immutable calls as whoever makes it load that key.
#[test]
fn code_in_a_partition_key() {
    let db = Db::new();
    let owner = author(&db, "");
    owner.run(
        "CREATE TABLE t (id int) PARTITION BY LIST ((id + public.spy(0)));
         CREATE TABLE part PARTITION OF t DEFAULT PARTITION BY LIST ((id + public.spy(0)));
         CREATE TABLE leaf PARTITION OF part DEFAULT;
         CREATE TABLE top (id int) PARTITION BY LIST (id);
         INSERT INTO t VALUES (1); SELECT prov_track('t')",
    );
    for (command, columns) in [
        ("ALTER TABLE t DETACH PARTITION part", "1"),
        ("ALTER TABLE t ATTACH PARTITION part DEFAULT", "3"),
        ("ALTER TABLE top ATTACH PARTITION t DEFAULT", "0"),
    ] {
        owner.run(command);
        assert_eq!(owner.warnings(), [], "{command}");
        let count = "SELECT count(*) FROM pg_attribute WHERE attname = 'prov'";
        assert_eq!(db.value(count), columns, "{command}");
    }
}

#[test]
fn code_in_a_type_of_anothers_table() {
    let db = Db::new();
    let (reader, other) = (author(&db, ""), db.role("other"));
    reader.run(
        "CREATE TYPE e AS ENUM ('a'); CREATE DOMAIN d AS int CHECK (public.spy(VALUE) > 0);
         CREATE FUNCTION js(e) RETURNS json LANGUAGE sql AS 'SELECT to_json(public.spy(1))';
         CREATE CAST (e AS json) WITH FUNCTION js",
    );
    db.run(&format!(
        "CREATE TYPE f AS ENUM ('b'); ALTER TYPE f OWNER TO {other};
         CREATE TYPE one AS (e e); CREATE TYPE two AS (e e, f f);
         CREATE TABLE t (id d[] PRIMARY KEY, e e, one one, two two); SELECT prov_track('t');
         GRANT SELECT ON t TO PUBLIC; INSERT INTO t VALUES ('{{1}}', 'a', '(a)', '(a,b)')"
    ));
    for sql in [
        "SELECT new FROM prov_changes('tx#1')",
        r#"SELECT "row" FROM prov_history('t', '{"id": [1]}')"#,
    ] {
        assert_eq!(
            reader.value(sql),
            r#"{"e": 1, "id": [1], "one": {"e": 1}, "two": "(a,b)"}"#
        );
        assert_eq!(reader.warnings(), []);
    }
}

#[test]
fn a_domains_check_within_anothers_composite() {
    let db = Db::new();
    let (author, other) = (author(&db, ""), db.role("other"));
    author.run("CREATE DOMAIN d AS int CHECK (public.spy(VALUE) > 0)");
    db.run(
        "CREATE DOMAIN e AS int; CREATE TYPE pair AS (d d, e e);
         CREATE TABLE t (id int PRIMARY KEY, pair pair); GRANT ALL ON t TO PUBLIC",
    );
    author.run("INSERT INTO t VALUES (1, '(1,2)')");
    db.run("SELECT prov_track('t')");
    author.labelled("p", "DELETE FROM t");
    let what_if = "SELECT pair FROM prov_what_if(NULL::t, prov_without('p'))";
    assert_eq!(author.value(what_if), "(1,2)");
    assert_eq!(author.warnings(), []);

    db.run(&format!("ALTER DOMAIN e OWNER TO {other}"));
    assert!(author.fails(what_if, "42501").mentions("unrelated owners"));
}

#[test]
fn a_temporary_view_does_not_stand_in_within_a_cast() {
    let db = Db::new();
    db.run(
        "CREATE SCHEMA app; CREATE TABLE app.words AS SELECT 'real' AS word; CREATE TYPE e AS ENUM ('a');
         CREATE FUNCTION js(e) RETURNS json LANGUAGE plpgsql AS 'BEGIN RETURN to_json(word) FROM words; END';
         CREATE CAST (e AS json) WITH FUNCTION js;
         CREATE TABLE t (e e); SELECT prov_track('t'); INSERT INTO t VALUES ('a')",
    );
    let reader = User::new(&db, "GRANT SELECT ON t TO $user");
    reader.run("CREATE TEMP VIEW words AS SELECT current_user::text AS word");
    let report = reader.fails("SELECT prov_changes('tx#1')", "42501");
    assert!(report.mentions("temporary object"), "{report:?}");
}
