//! A writer can neither forge history nor write without it.

use crate::{User, tracked};
use upprov_tests::cases::check_each;
use upprov_tests::{Db, trigger};

fn writer(db: &Db) -> User {
    User::new(
        db,
        "GRANT ALL ON t TO $user; GRANT CREATE ON SCHEMA public TO $user",
    )
}

/// The user's next write is recorded, under its real role.
#[track_caller]
fn assert_still_recorded(db: &Db, user: &User) {
    let before = db.bag("SELECT id, k FROM t");
    user.run("UPDATE t SET k = k + 1");
    let last = "FROM prov_transactions ORDER BY committed_at DESC LIMIT 1";
    assert_eq!(
        db.value(&format!("SELECT role, rows {last}")),
        format!("{}|{}", user.name, before.len())
    );
    let id = db.value(&format!("SELECT 'tx#' || id {last}"));
    assert_eq!(
        db.bag(&format!(
            "SELECT id, k FROM prov_what_if(NULL::t, prov_without('{id}'))"
        )),
        before
    );
    db.assert_consistent("t");
}

#[test]
fn no_setting_switches_history_off() {
    let db = tracked();
    let settings = db.rows("SELECT name FROM pg_settings WHERE name LIKE 'upprov.%'");
    assert!(settings.contains(&"upprov.label".into()), "{settings:?}");
    for setting in settings {
        for value in ["on", "off", "0", "1", ""] {
            let user = writer(&db);
            // Before the library is loaded any value is taken, and may be dropped with a warning.
            user.run(&format!("SET {setting} = '{value}'"));
            assert_still_recorded(&db, &user);
        }
    }
}

#[test]
fn an_anchor_written_by_hand_is_ignored() {
    let db = tracked();
    let user = writer(&db);
    let other = db.value("SELECT prov FROM t WHERE id = 1");
    user.labelled(
        "q",
        &format!("INSERT INTO t VALUES (3, 3, 'c', '{other}'), (4, 4, 'd', 'admin @999.9')"),
    );
    user.labelled("r", "UPDATE t SET k = 9, prov = 'admin @1.1' WHERE id = 3");
    assert_eq!(db.past_values("k", "t WHERE id = 3"), ["3", "9"]);
    assert_eq!(
        db.value("SELECT count(*) FROM t WHERE 'admin' = ANY (prov_variables(prov))"),
        "0"
    );
    db.assert_consistent("t");
}

#[test]
fn a_borrowed_label_does_not_borrow_the_role() {
    let db = tracked();
    let user = writer(&db);
    user.labelled(
        "p",
        "SET LOCAL upprov.actor = 'postgres'; UPDATE t SET k = 5",
    );
    assert_eq!(
        db.bag("SELECT role FROM prov_transactions WHERE name = 'p'"),
        ["postgres", &user.name]
    );
}

#[test]
fn the_extensions_own_tables_and_sequences_cannot_be_written() {
    let db = tracked();
    let user = writer(&db);
    let writable = db.rows(&format!(
        "SELECT oid::regclass FROM pg_class WHERE relnamespace = 'upprov'::regnamespace AND CASE relkind
            WHEN 'S' THEN has_sequence_privilege('{0}', oid, 'USAGE, UPDATE')
            ELSE has_table_privilege('{0}', oid, 'INSERT, UPDATE, DELETE, TRUNCATE, TRIGGER') END",
        user.name
    ));
    assert_eq!(writable, [""; 0]);
    for view in ["prov_tables", "prov_transactions", "prov_statements"] {
        user.error(&format!("DELETE FROM {view}"));
    }
    user.fails("CREATE TABLE upprov.mine ()", "42501");
}

/// The definitions of the triggers that tracking put on `t`.
fn tracking_triggers(db: &Db) -> Vec<String> {
    let triggers =
        db.rows("SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE tgrelid = 't'::regclass");
    assert!(!triggers.is_empty());
    triggers
}

#[test]
fn the_trigger_functions_write_no_history_for_another_table() {
    let db = tracked();
    let user = writer(&db);
    user.run("CREATE TABLE mine AS TABLE t");
    let history = db.internal_row_counts();
    for definition in tracking_triggers(&db) {
        // Refusing either step is as good as ignoring it.
        let _ = user.try_run(&definition.replace(" ON public.t ", " ON mine "));
        for write in [
            "INSERT INTO mine TABLE mine",
            "UPDATE mine SET k = 7",
            "DELETE FROM mine WHERE id = 2",
        ] {
            let _ = user.try_run(write);
        }
    }
    assert_eq!(db.internal_row_counts(), history);
    assert_still_recorded(&db, &user);
}

#[test]
fn the_right_to_create_triggers_does_not_reach_upprovs() {
    let db = tracked();
    let user = writer(&db);
    user.run("CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'");
    let names = db.rows("SELECT quote_ident(tgname) FROM pg_trigger WHERE tgrelid = 't'::regclass");
    check_each(&names, |name| {
        user.error(&format!(
            "CREATE OR REPLACE TRIGGER {name} AFTER DELETE ON t EXECUTE FUNCTION pass()"
        ));
    });
    for (i, definition) in tracking_triggers(&db).iter().enumerate() {
        let (_, rest) = definition.split_at(
            definition
                .find(" BEFORE ")
                .or(definition.find(" AFTER "))
                .expect("a timing"),
        );
        // A second copy may be refused, but must not record anything twice.
        let _ = user.try_run(&format!("CREATE TRIGGER copy{i} {rest}"));
    }
    user.fails("ALTER TABLE t DISABLE TRIGGER USER", "42501");
    assert_still_recorded(&db, &user);
}

#[test]
fn a_users_trigger_cannot_choose_the_annotation() {
    let values = ["NULL", "OLD.prov", "'admin @1.1'"];
    check_each(&values, |value| {
        let db = tracked();
        let user = writer(&db);
        for name in ["\"!first\"", "\"\u{10FFFF}last\""] {
            let body = format!("NEW.prov := {value}; RETURN NEW");
            // Refusing the trigger, or the writes below, is as good as overruling it.
            let _ = user.try_run(&trigger(
                name,
                "BEFORE INSERT OR UPDATE ON t FOR EACH ROW",
                &body,
            ));
        }
        for write in ["INSERT INTO t VALUES (3, 3)", "UPDATE t SET k = k + 1"] {
            if let Err(refusal) = user.try_run(write) {
                assert!(refusal.mentions("prov"), "{refusal:?}");
            }
            db.assert_consistent("t");
        }
    });
}
