//! Which cells `prov_overwrites` lists, and as what.

use super::{BOTH, IGNORING, OOPS, banned, hinted, overwrites};
use upprov_tests::cases::check_each;
use upprov_tests::{Db, Tracking};

const STAMP: &str = "ALTER TABLE customer ADD updated_at timestamptz;
    CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN NEW.updated_at = now(); RETURN NEW; END $$;
    CREATE TRIGGER stamp BEFORE UPDATE ON customer FOR EACH ROW EXECUTE FUNCTION stamp()";

const AUDIT: &str = "CREATE TABLE audit (tier text); SELECT prov_track('audit');
    CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN INSERT INTO audit VALUES (OLD.tier); RETURN NULL; END $$;
    CREATE TRIGGER audit AFTER UPDATE ON customer FOR EACH ROW EXECUTE FUNCTION audit()";

/// Each statement, and how it is listed for customer 1, if it is.
const STATEMENTS: &[(&str, Option<(&str, &str)>)] = &[
    ("UPDATE customer SET tier = 'banned', note = 'n' WHERE id = 1", Some(("write-back", "banned"))),
    ("UPDATE customer SET tier = 'banned', note = NULL WHERE id IN (1, 7)", Some(("write-back", "banned"))),
    ("UPDATE customer SET tier = 'banned', note = note WHERE id = 1 OR id = 7", Some(("write-back", "banned"))),
    ("UPDATE customer SET tier = 'banned' WHERE id = 1", Some(("overwrite", "banned"))),
    ("UPDATE customer SET tier = 'banned', note = 'n' WHERE id < 2", Some(("overwrite", "banned"))),
    ("UPDATE customer SET tier = 'basic', note = 'n' WHERE id = 1", Some(("overwrite", "basic"))),
    ("UPDATE customer SET tier = 'gold' WHERE id = 1", Some(("overwrite", "gold"))),
    ("UPDATE customer SET tier = 'basic' WHERE id = (SELECT 1)", Some(("overwrite", "basic"))),
    ("UPDATE customer SET tier = CASE id WHEN 1 THEN 'basic' ELSE tier END", Some(("overwrite", "basic"))),
    (
        "INSERT INTO customer VALUES (1, 'banned'), (9, 'new')
         ON CONFLICT (id) DO UPDATE SET tier = excluded.tier, note = excluded.note",
        Some(("overwrite", "banned")),
    ),
    (
        "MERGE INTO customer c USING (VALUES (1, 'basic'), (9, 'new')) v (id, tier) ON c.id = v.id
         WHEN MATCHED THEN UPDATE SET tier = v.tier WHEN NOT MATCHED THEN INSERT VALUES (v.id, v.tier)",
        Some(("overwrite", "basic")),
    ),
    ("UPDATE customer SET note = 'n' WHERE id = 1", None),
    ("UPDATE customer SET tier = upper(tier), note = 'n' WHERE id = 1", None),
    ("UPDATE customer SET tier = CASE WHEN note IS NULL THEN 'a' ELSE 'b' END WHERE id = 1", None),
    ("UPDATE customer SET tier = (SELECT max(id)::text FROM customer) WHERE id = 1", None),
    ("UPDATE customer SET tier = extract(year FROM now())::text, note = 'n' WHERE id = 1", None),
    ("UPDATE customer SET tier = 'basic' WHERE tier = 'gold'", None),
    ("UPDATE customer SET tier = 'basic' WHERE tier = 'banned'", None),
    ("UPDATE customer SET tier = 'basic' WHERE id = 1; DELETE FROM customer WHERE id = 1", None),
    (
        "DO $$ DECLARE own text := tier FROM customer WHERE id = 1;
         BEGIN UPDATE customer SET tier = own, note = 'n' WHERE id = 1; END $$",
        None,
    ),
];

#[test]
fn constants_are_told_from_what_the_database_computes() {
    let schemas = [("", BOTH[0]), (STAMP, BOTH[1]), (AUDIT, BOTH[0])];
    check_each(&schemas, |(more, tracking)| {
        let db = banned(more, *tracking);
        check_each(STATEMENTS, |(sql, listed)| {
            db.run("BEGIN; SET LOCAL upprov.label = 'later'");
            sql.split("; DELETE")
                .zip(["", "DELETE"])
                .for_each(|(sql, verb)| {
                    db.run(&format!("{verb}{sql}"));
                });
            let found = overwrites(&db, OOPS);
            db.run("ROLLBACK");
            let line = |(kind, written)| {
                format!(r#"{{"id": 1}}|tier|later|{kind}|"banned"|"gold"|"{written}""#)
            };
            assert_eq!(found, Vec::from_iter(listed.map(line)));
            assert_eq!(db.warnings(), []);
        });
    });
}

#[test]
fn a_time_that_a_trigger_stamps_is_not_listed() {
    for more in [STAMP.into(), format!("{STAMP}; {AUDIT}")] {
        let db = banned(&more, Tracking::WithColumn);
        let read = db.value("SELECT updated_at FROM customer WHERE id = 3");
        let save =
            format!("UPDATE customer SET tier = 'banned', updated_at = '{read}' WHERE id = 3");
        db.labelled("save", &save);
        assert_eq!(
            overwrites(&db, OOPS),
            [r#"{"id": 3}|tier|save|write-back|"banned"|null|"banned""#]
        );
    }
}

#[test]
fn a_write_back_that_is_ignored_leaves_the_difference_for_the_next_constant() {
    let db = banned("", Tracking::WithoutColumn);
    db.labelled(
        "save",
        "UPDATE customer SET tier = 'banned', note = 'n' WHERE id = 1",
    );
    db.labelled(
        "next",
        "UPDATE customer SET tier = 'basic', note = 'n' WHERE id = 1",
    );
    assert_eq!(
        overwrites(&db, OOPS),
        [r#"{"id": 1}|tier|save|write-back|"banned"|"gold"|"banned""#]
    );
    assert_eq!(
        overwrites(&db, IGNORING),
        [r#"{"id": 1}|tier|next|overwrite|"banned"|"gold"|"basic""#]
    );
}

#[test]
fn a_row_without_a_key_is_named_by_its_values() {
    for tracking in BOTH {
        let db = banned(
            "ALTER TABLE customer DROP CONSTRAINT customer_pkey",
            tracking,
        );
        db.labelled(
            "save",
            "UPDATE customer SET tier = 'banned', note = 'n' WHERE id = 1",
        );
        assert_eq!(
            overwrites(&db, OOPS),
            [
                r#"{"id": 1, "note": "n", "tier": "banned"}|tier|save|overwrite|"banned"|"gold"|"banned""#
            ]
        );
    }
}

#[test]
fn only_the_whole_of_a_unique_key_names_a_row() {
    let db = banned(
        "ALTER TABLE customer ADD a int, ADD b text, ADD c int; UPDATE customer SET a = id, b = 'b', c = id;
         CREATE UNIQUE INDEX ON customer (a, b); CREATE UNIQUE INDEX ON customer (c) WHERE c > 0",
        Tracking::WithColumn,
    );
    for condition in ["(a, b) IN ((1, 'b'), (7, 'c'))", "a = 2", "c = 3"] {
        db.run(&format!(
            "UPDATE customer SET tier = 'banned', note = 'n' WHERE {condition}"
        ));
    }
    // What counts is the key that there was then.
    db.run("DROP INDEX customer_a_b_idx");
    assert_eq!(
        db.bag(&format!(
            "SELECT key -> 'id', kind FROM prov_overwrites({OOPS})"
        )),
        ["1|write-back", "2|overwrite", "3|overwrite"]
    );
}

#[test]
fn cells_follow_their_column() {
    let db = Db::new();
    db.run(
        "CREATE TABLE t (id int PRIMARY KEY, a int, b int); INSERT INTO t VALUES (1, 10, 20);
         SELECT prov_track('t')",
    );
    db.labelled("oops", "UPDATE t SET a = 1, b = 2");
    db.labelled("save", "UPDATE t SET a = 1, b = 3 WHERE id = 1");
    db.run("ALTER TABLE t DROP b; ALTER TABLE t ALTER a TYPE text USING a || '!'");
    db.run("ALTER TABLE t RENAME a TO z");
    assert_eq!(
        overwrites(&db, OOPS),
        [r#"{"id": 1}|z|save|write-back|"1!"|"10!"|"1!""#]
    );
    assert_eq!(
        db.rows(&format!("SELECT z FROM prov_what_if(NULL::t, {IGNORING})")),
        ["10!"]
    );
}

#[test]
fn an_excluded_column_is_never_listed() {
    for tracking in BOTH {
        let db = banned("", tracking);
        db.labelled("oops", "UPDATE customer SET note = 'early'");
        db.run("UPDATE customer SET note = 'secret' WHERE id = 1");
        db.run("SELECT prov_exclude('customer', 'note')");
        db.labelled(
            "save",
            "UPDATE customer SET tier = 'banned', note = 'secret' WHERE id = 1",
        );
        assert_eq!(
            overwrites(&db, OOPS),
            [r#"{"id": 1}|tier|save|write-back|"banned"|"gold"|"banned""#]
        );
        let repaired =
            format!("SELECT tier, note FROM prov_what_if(NULL::customer, {IGNORING}) WHERE id = 1");
        assert_eq!(db.rows(&repaired), ["gold|secret"]);
    }
}

#[test]
fn a_large_value_that_was_saved_back_is_repaired() {
    for tracking in BOTH {
        let db = banned(
            "ALTER TABLE customer ALTER note SET STORAGE EXTERNAL",
            tracking,
        );
        db.run("UPDATE customer SET note = repeat('right', 2000)");
        db.labelled("spoil", "UPDATE customer SET note = repeat('wrong', 2000)");
        db.run("UPDATE customer SET tier = 'basic'");
        let read = db.value("SELECT note FROM customer WHERE id = 1");
        db.run(&format!(
            "UPDATE customer SET tier = 'vip', note = '{read}' WHERE id = 1"
        ));
        assert_eq!(
            db.rows("SELECT kind, length(was #>> '{}'), left(would_be #>> '{}', 5) FROM prov_overwrites(prov_without('spoil'))"),
            ["write-back|10000|right"]
        );
        db.run("SELECT prov_undo(prov_ignoring_write_backs(prov_without('spoil')))");
        assert_eq!(
            db.value("SELECT count(*) FROM customer WHERE note = repeat('right', 2000)"),
            "3"
        );
    }
}

#[test]
fn shapes_of_the_first_release_are_judged_by_their_expressions() {
    let db = banned("", Tracking::WithColumn);
    db.run("UPDATE customer SET tier = 'banned', note = 'n' WHERE id = 1");
    db.run(
        "UPDATE customer SET tier = CASE id WHEN 2 THEN 'basic' END::varchar(9) WHERE id IN (2, 7)",
    );
    db.run("UPDATE customer SET tier = coalesce(note, 'none'), note = 'n' WHERE id = 3");
    let listed = overwrites(&db, OOPS);
    assert_eq!(listed.len(), 2);
    // Under other names, the fields that it lacked are not read.
    for field in ["given", "constraints"] {
        let changed = db.run(&format!(
            "UPDATE upprov.shapes SET definition = overlay(definition PLACING 'X' FROM position('{field}' IN definition))
             WHERE position('{field}' IN definition) > 0"
        ));
        assert_ne!(changed, 0);
    }
    assert_eq!(overwrites(&db, OOPS), listed);
}

#[test]
fn nobody_sees_the_cells_of_a_table_that_they_may_not_read() {
    let db = banned("", Tracking::WithColumn);
    db.run("CREATE TABLE open (a int); SELECT prov_track('open')");
    db.labelled("oops", "INSERT INTO open VALUES (1)");
    db.run("UPDATE customer SET tier = 'banned', note = 'n' WHERE id = 1");
    let role = db.role("clerk");
    db.run(&format!("GRANT SELECT ON open TO {role}"));
    let clerk = db.connect_as(&role);
    assert_eq!(overwrites(&clerk, OOPS), [""; 0]);
    assert!(clerk.warnings()[0].mentions("you may not read"));
}

#[test]
fn bad_input_is_refused() {
    let db = banned("", Tracking::WithColumn);
    db.fails("SELECT prov_overwrites(prov_without('opps'))", "42704");
    db.fails("SELECT prov_overwrites(NULL)", "22004");
    db.fails("SELECT prov_undo(prov_ignoring_write_backs(NULL))", "22004");
    db.fails("SELECT prov_ignoring_write_backs('[]')", "22023");
    db.fails(
        r#"SELECT prov_ignoring_write_backs('{"oops": "maybe"}')"#,
        "22023",
    );
}

#[test]
fn an_undo_warns_once_and_its_hint_can_be_pasted() {
    let db = banned("", Tracking::WithColumn);
    db.labelled("it's", "UPDATE customer SET note = 'n'");
    let undo = |options| {
        db.rows(&format!(
            "SELECT * FROM prov_undo(prov_without('oops', 'it''s'){options})"
        ))
    };
    undo(", dry_run => true");
    assert_eq!(db.warnings(), []);

    db.run("UPDATE customer SET tier = 'basic' WHERE id = 2");
    undo(", dry_run => true");
    let [list] = &hinted(&db)[..] else {
        panic!("there is no write-back to ignore")
    };
    assert_eq!(db.rows(list).len(), 1);

    db.run("UPDATE customer SET tier = 'banned', note = 'n' WHERE id = 1");
    undo(", dry_run => true");
    let before = db.live("customer");
    db.run(&hinted(&db)[1]);
    assert_eq!(
        db.live("customer"),
        before,
        "the hint of a dry run is one too"
    );
    assert_eq!(hinted(&db).len(), 1);

    undo("");
    assert_eq!(
        db.live("customer"),
        ["1|banned|n", "2|basic|NULL", "3|NULL|NULL"]
    );
    let [list, repair] = &hinted(&db)[..] else {
        panic!("there is a write-back to ignore")
    };
    assert_eq!(db.rows(list).len(), 3, "they are listed after the undo too");
    db.run(repair);
    assert_eq!(
        db.live("customer"),
        ["1|gold|NULL", "2|basic|NULL", "3|NULL|NULL"]
    );
}

#[test]
fn an_undo_does_not_repeat_the_warning_of_an_earlier_one() {
    for more in ["", AUDIT] {
        let db = banned(more, Tracking::WithColumn);
        db.labelled("other", "UPDATE customer SET note = 'n' WHERE id = 2");
        db.run("UPDATE customer SET tier = 'basic' WHERE id = 1");
        db.undo_as("repair", &["oops"]);
        assert_eq!(db.rows(&hinted(&db)[0]).len(), 1);
        db.undo_as("second", &["other"]);
        assert_eq!(db.warnings(), []);
    }
}
