//! A database that the first release wrote works on every route to this one, and
//! `ALTER EXTENSION upprov UPDATE` leaves what a new installation has.

use upprov_tests::release::{CURRENT, FIRST, assert_pinned_answers, left_by, pinned, run_script};
use upprov_tests::{Db, Session, assert_sound};

const UPDATE: &str = "ALTER EXTENSION upprov UPDATE";
const COLUMNS: &str = "id, title, code, price, state, due, tags, doc, stock";

/// Labels, and statements whose effect depends on the old transaction `move` and on each other.
const LATER_WORK: [(&str, &str); 4] = [
    (
        "raise",
        "UPDATE {} SET price = price * 2 WHERE state = 'sold' OR id = 2",
    ),
    (
        "stock",
        "INSERT INTO {} (id, code, price) VALUES (5, 'a', 9)",
    ),
    (
        "count",
        "UPDATE {} SET stock = stock + price WHERE code = 'a' OR id = 2",
    ),
    (
        "clear",
        "UPDATE {} SET tags = NULL, price = price + 1 WHERE code = 'z'",
    ),
];

fn version(session: &Session) -> String {
    session.value("SELECT extversion FROM pg_extension WHERE extname = 'upprov'")
}

fn restored(dump: &str) -> Db {
    let db = Db::bare("");
    run_script(&db, dump);
    assert_eq!(version(&db), CURRENT);
    db
}

/// Writes to the first release's database, with `midway` between two writes, and repairs it.
/// Untracked tables that start from its pinned answers say what is right.
fn assert_work_goes_on(db: Db, midway: impl FnOnce(Db) -> Db) {
    assert_pinned_answers(&db, FIRST);
    assert_sound(&db);
    let unmoved = "prov_what_if(NULL::items, prov_without('move'))";
    db.run(&format!(
        "CREATE TABLE plain AS SELECT {COLUMNS} FROM items;
         CREATE TABLE unmoved AS SELECT {COLUMNS} FROM {unmoved};
         CREATE TABLE unmoved_unraised AS TABLE unmoved;
         ALTER TABLE plain ALTER stock SET DEFAULT 7;
         ALTER TABLE unmoved ALTER stock SET DEFAULT 7;
         ALTER TABLE unmoved_unraised ALTER stock SET DEFAULT 7"
    ));
    let work = |db: &Db, steps: &[(&str, &str)]| {
        for (label, statement) in steps {
            db.labelled(label, &statement.replace("{}", "items"));
            for table in ["plain", "unmoved", "unmoved_unraised"] {
                if (table, *label) != ("unmoved_unraised", "raise") {
                    db.run(&statement.replace("{}", table));
                }
            }
        }
    };
    work(&db, &LATER_WORK[..2]);
    let db = midway(db);
    work(&db, &LATER_WORK[2..]);
    // Enough commits that old and new ones are filed together.
    db.run("CREATE TABLE filler AS SELECT 0 AS n; SELECT prov_track('filler')");
    db.run("DO $$ BEGIN FOR i IN 1..1500 LOOP UPDATE filler SET n = i; COMMIT; END LOOP; END $$");

    let rows = |source: &str| db.bag(&format!("SELECT {COLUMNS} FROM {source}"));
    let both = "prov_without('move', 'raise')";
    assert_eq!(rows("items"), rows("plain"));
    assert_eq!(rows(unmoved), rows("unmoved"));
    assert_eq!(
        rows(&format!("prov_what_if(NULL::items, {both})")),
        rows("unmoved_unraised")
    );
    assert_ne!(rows("unmoved"), rows("unmoved_unraised"));
    assert_ne!(rows("unmoved"), rows("plain"));

    // The old history has a by-effect statement after `move`.
    db.labelled("mend", &format!("SELECT prov_undo({both}, force => true)"));
    assert_eq!(rows("items"), rows("unmoved_unraised"));
    assert_eq!(
        rows("prov_what_if(NULL::items, prov_without('mend'))"),
        rows("plain")
    );
    assert_sound(&db);

    db.run("ALTER TABLE items RENAME doc TO details; ALTER TABLE items ADD weight int");
    db.run("SELECT prov_forget('items', now()), prov_untrack('notes')");
    db.labelled("last", "UPDATE items SET weight = 1");
    db.run("SELECT prov_undo(prov_without('last'))");
    assert_eq!(db.value("SELECT count(weight) FROM items"), "0");
    assert_sound(&db);
}

#[test]
fn this_library_works_under_the_old_script() {
    assert_work_goes_on(left_by(FIRST), |db| {
        assert_eq!(version(&db), FIRST);
        db
    });
}

#[test]
fn an_update_keeps_every_answer() {
    let db = left_by(FIRST);
    db.connect().run(UPDATE);
    assert_eq!(version(&db), CURRENT);
    assert_work_goes_on(db, |db| db);
}

#[test]
fn a_session_works_on_through_an_update_by_another_or_by_itself() {
    assert_work_goes_on(left_by(FIRST), |db| {
        db.connect().run(UPDATE);
        db
    });
    assert_work_goes_on(left_by(FIRST), |db| {
        db.run(UPDATE);
        db
    });
}

#[test]
fn an_old_dump_is_restored_into_this_release() {
    assert_work_goes_on(restored(&pinned(format!("{FIRST}/dump.sql"))), |db| db);
}

#[test]
fn a_dump_from_before_or_after_the_update_is_restored() {
    assert_work_goes_on(left_by(FIRST), |db| restored(&db.tool("pg_dump", &[])));
    assert_work_goes_on(left_by(FIRST), |db| {
        db.run(UPDATE);
        restored(&db.tool("pg_dump", &[]))
    });
}

/// Every member of the extension with its comment and privileges, as `pg_upgrade` would make it
/// again, and then the tables whose rows are dumped.
fn installation(db: &Db) -> Vec<String> {
    /// These lines hold OIDs and the state of storage.
    const LEFT_OUT: [&str; 6] = [
        "binary_upgrade_set_next",
        "binary_upgrade_create_empty_extension",
        "binary_upgrade_set_missing_value",
        "relfrozenxid",
        "WHERE oid = '",
        "restrict ",
    ];
    let dump = db.tool("pg_dump", &["--binary-upgrade", "--schema-only"]);
    let is_kept = |line: &&str| !LEFT_OUT.iter().any(|part| line.contains(part));
    let mut lines: Vec<String> = dump.lines().filter(is_kept).map(String::from).collect();
    lines.extend(db.bag(
        "SELECT extversion, extrelocatable, config::regclass, condition
         FROM pg_extension, unnest(extconfig, extcondition) c(config, condition)",
    ));
    lines
}

#[test]
fn an_updated_installation_equals_a_new_one() {
    let role = Db::bare("").role("app");
    let generous = format!(
        "ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO {role};
         ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO {role};
         ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO {role}"
    );
    let strict = "ALTER DEFAULT PRIVILEGES REVOKE ALL ON FUNCTIONS FROM PUBLIC";
    for (setup, schema) in [
        ("", "public"),
        ("CREATE SCHEMA elsewhere", "elsewhere"),
        (&generous, "public"),
        (strict, "public"),
    ] {
        let [new, updated] = [CURRENT, FIRST].map(|version| {
            let db = Db::bare("");
            db.run(setup);
            db.run(&format!(
                "CREATE EXTENSION upprov SCHEMA {schema} VERSION '{version}'"
            ));
            db.run(UPDATE);
            installation(&db)
        });
        assert!(new.iter().any(|line| line.contains("COMMENT ON VIEW")));
        let same = new.iter().zip(&updated).take_while(|(a, b)| a == b).count();
        let near =
            |lines: &[String]| lines[same.saturating_sub(5)..lines.len().min(same + 10)].join("\n");
        assert!(
            new == updated,
            "after \"{setup}\", new:\n{}\n\nupdated:\n{}",
            near(&new),
            near(&updated)
        );
    }
}

/// A query on each public view, function and operator that SQL can name in a view.
const USES: &str = "
    WITH member AS (
        SELECT classid, objid FROM pg_depend, pg_identify_object(classid, objid, 0) o
        WHERE deptype = 'e' AND o.schema = 'public')
    SELECT format('SELECT * FROM %s', oid::regclass)
    FROM pg_class JOIN member ON (classid, objid) = (tableoid, oid) WHERE relkind = 'v'
    UNION ALL
    SELECT format(CASE WHEN proretset THEN 'SELECT * FROM %s(%s%s)' ELSE 'SELECT %s(%s%s)::text' END,
                  oid::regproc, CASE WHEN provariadic <> 0 THEN 'VARIADIC ' END,
                  (SELECT string_agg('NULL::' || replace(replace(type::regtype::text,
                              'anyelement', 'notes'), 'anyarray', 'notes[]'), ', ' ORDER BY n)
                   FROM unnest(proargtypes) WITH ORDINALITY a(type, n)))
    FROM pg_proc JOIN member ON (classid, objid) = (tableoid, oid)
    WHERE 'internal'::regtype <> ALL (proargtypes)
    UNION ALL
    SELECT format('SELECT prov %s ''p'' FROM items', oprname)
    FROM pg_operator JOIN member ON (classid, objid) = (tableoid, oid)";

#[test]
fn views_on_every_public_object_survive_the_update() {
    let db = left_by(FIRST);
    let mut uses = db.rows(USES);
    let interface = pinned(format!("{FIRST}/interface.txt"));
    let is_usable = |line: &&str| {
        let kind = line.split(' ').next().unwrap();
        ["view", "function", "aggregate", "operator"].contains(&kind)
            && !line.contains("USING")
            && !line.contains("(internal)")
    };
    assert_eq!(uses.len(), interface.lines().filter(is_usable).count());
    let answers = pinned(format!("{FIRST}/answers.txt"));
    let questions = answers.lines().filter_map(|line| line.strip_prefix("? "));
    uses.extend(questions.map(|question| question.trim_end_matches(';').to_owned()));
    for (number, query) in uses.iter().enumerate() {
        db.run(&format!("CREATE VIEW v{number} AS {query}"));
    }
    let outcomes = || -> Vec<_> {
        let outcome = |number| {
            let rows = db.try_rows(&format!("SELECT * FROM v{number} v ORDER BY v::text"));
            (&uses[number], rows.map_err(|report| report.code))
        };
        (0..uses.len()).map(outcome).collect()
    };
    let before = outcomes();
    db.run(UPDATE);
    for (after, before) in outcomes().iter().zip(&before) {
        assert_eq!(after, before);
    }
}

#[test]
fn privileges_that_an_administrator_has_changed_survive_the_update() {
    let db = left_by(FIRST);
    let role = db.role("auditor");
    db.run(&format!(
        "REVOKE ALL ON prov_statements, prov_transactions, prov_tables FROM PUBLIC;
         REVOKE ALL ON ALL FUNCTIONS IN SCHEMA public FROM PUBLIC;
         GRANT SELECT ON prov_statements TO {role};
         GRANT EXECUTE ON FUNCTION prov_undo TO {role}"
    ));
    let privileges = "SELECT oid::regclass::text, relacl FROM pg_class WHERE relname LIKE 'prov\\_%'
         UNION ALL SELECT oid::regprocedure::text, proacl FROM pg_proc WHERE proname LIKE 'prov\\_%'";
    let before = db.bag(privileges);
    db.run(UPDATE);
    let after = db.bag(privileges);
    let lost: Vec<_> = before.iter().filter(|line| !after.contains(line)).collect();
    assert!(!before.is_empty() && lost.is_empty(), "{lost:#?}");
}
