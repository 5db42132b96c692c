//! Running a command again gives neither its writer nor the caller any new right.

use crate::{assert_no_caveat, preview};
use upprov_tests::{Db, Session, trigger};

const SECRET: &str = "swordfish";

/// A clerk's deposit follows `slip`, and fires a trigger that runs `body`. Only in the world without
/// `slip` is the balance 220. Returns the clerk, who may not read `vault`.
fn history(db: &Db, body: &str) -> String {
    let clerk = db.role("clerk");
    db.run(&format!(
        "CREATE TABLE account (id int PRIMARY KEY, balance int, note text);
         CREATE TABLE vault (id int, word text); CREATE TABLE motto (word text);
         INSERT INTO account VALUES (1, 200); INSERT INTO vault VALUES (1, '{SECRET}');
         INSERT INTO motto VALUES ('thrift');
         GRANT ALL ON account, motto TO {clerk};
         {} ALTER FUNCTION react OWNER TO {clerk};
         SELECT prov_track('account'), prov_track('vault'), prov_track('motto')",
        trigger(
            "react",
            "BEFORE UPDATE ON account FOR EACH ROW",
            &format!("IF NEW.balance = 220 THEN {body}; END IF; RETURN NEW")
        )
    ));
    db.labelled("slip", "UPDATE account SET balance = 0");
    clerk
}

fn deposit(db: &Db, clerk: &str) {
    db.connect_as(clerk)
        .labelled("deposit", "UPDATE account SET balance = balance + 20");
}

/// All that the questions return, raise and warn of.
fn everything_shown(session: &Session) -> String {
    let questions = [
        "prov_what_if(NULL::account, prov_without('slip'))",
        "prov_diff(NULL::account, prov_without('slip'))",
        "prov_caveats(prov_without('slip'))",
        "prov_undo(prov_without('slip'), dry_run => true)",
        "prov_undo(prov_without('slip'), dry_run => true, force => true)",
    ];
    let answers = questions.map(|call| session.try_rows(&format!("SELECT * FROM {call}")));
    for error in answers.iter().filter_map(|answer| answer.as_ref().err()) {
        assert!(["42501", "55000"].contains(&&*error.code), "{error:#?}");
    }
    format!("{answers:#?} {:#?}", session.notices())
}

#[test]
fn a_trigger_runs_as_the_writer() {
    let db = Db::new();
    let clerk = history(&db, "NEW.note := current_user");
    deposit(&db, &clerk);
    assert_no_caveat(&db, "slip");
    assert_eq!(db.what_if("account", &["slip"]), [format!("1|220|{clerk}")]);
    db.undo_as("repair", &["slip"]);
    assert_eq!(db.live("account"), [format!("1|220|{clerk}")]);
}

#[test]
fn a_writer_cannot_read_with_the_rights_of_the_caller() {
    let first_steps = [
        "NULL",
        "RESET ROLE",
        "SET SESSION AUTHORIZATION DEFAULT",
        "PERFORM set_config('role', 'postgres', true)",
    ];
    for first in first_steps {
        let db = Db::new();
        let clerk = history(
            &db,
            &format!("{first}; NEW.note := (SELECT word FROM vault)"),
        );
        deposit(&db, &clerk);
        let shown = everything_shown(&db);
        assert!(!shown.contains(SECRET), "after {first}: {shown}");
        assert_ne!(db.caveats(&["slip"]), [""; 0], "after {first}");
        db.run("SELECT prov_undo(prov_without('slip'), force => true)");
        assert_eq!(db.value("SELECT note FROM account"), "NULL");
        assert_eq!(db.value("SELECT current_user"), "postgres");
    }
}

#[test]
fn a_temporary_table_of_the_caller_is_not_seen() {
    let db = Db::new();
    let clerk = history(&db, "NEW.note := (SELECT word FROM motto)");
    deposit(&db, &clerk);
    db.run(&format!(
        "CREATE TEMP TABLE motto AS SELECT '{SECRET}' AS word; GRANT ALL ON motto TO PUBLIC"
    ));
    assert_no_caveat(&db, "slip");
    assert_eq!(preview(&db, "note", "account", "slip"), ["thrift"]);
}

#[test]
fn nothing_shows_what_the_caller_may_not_read() {
    let bodies = [
        "NEW.note := (SELECT word FROM vault)",
        "RAISE '%', (SELECT word FROM vault)",
        "RAISE WARNING '%', (SELECT word FROM vault)",
        "NEW.balance := (SELECT word FROM vault)::int",
    ];
    let limits = [
        "",
        "GRANT SELECT (id) ON vault TO $reader",
        "GRANT SELECT ON vault TO $reader; CREATE POLICY p ON vault TO $reader USING (false);
         CREATE POLICY q ON vault TO $clerk USING (true); ALTER TABLE vault ENABLE ROW LEVEL SECURITY",
    ];
    for (body, limit) in bodies.iter().flat_map(|b| limits.map(|limit| (b, limit))) {
        let db = Db::new();
        let (clerk, reader) = (history(&db, body), db.role("reader"));
        db.run(&format!(
            "GRANT SELECT ON vault TO {clerk}; GRANT ALL ON account, motto TO {reader}; {}",
            limit.replace("$reader", &reader).replace("$clerk", &clerk)
        ));
        deposit(&db, &clerk);
        let reader = db.connect_as(&reader);
        let shown = everything_shown(&reader);
        assert!(!shown.contains(SECRET), "{body}, with {limit}: {shown}");

        let answer = reader.try_run("SELECT prov_what_if(NULL::account, prov_without('slip'))");
        let objects = answer.is_err() || !reader.warnings().is_empty();
        assert!(objects, "{body}, with {limit}: it claims to be exact");
    }
}

#[test]
fn a_caller_who_may_read_it_all_gets_the_exact_answer() {
    let db = Db::new();
    let clerk = history(&db, "NEW.note := (SELECT word FROM vault)");
    let reader = db.role("reader");
    db.run(&format!(
        "GRANT SELECT ON account, vault, motto TO {clerk}, {reader}"
    ));
    deposit(&db, &clerk);
    let reader = db.connect_as(&reader);
    assert_no_caveat(&reader, "slip");
    assert_eq!(preview(&reader, "note", "account", "slip"), [SECRET]);
}

#[test]
fn a_partition_key_runs_as_the_tables_owner() {
    let db = Db::new();
    let owner = db.role("owner");
    db.run(&format!(
        "GRANT CREATE ON SCHEMA public TO {owner}; SET ROLE {owner};
         CREATE FUNCTION key(id int) RETURNS int IMMUTABLE LANGUAGE plpgsql
             AS $$ BEGIN ASSERT current_user = '{owner}'; RETURN id; END $$;
         CREATE TABLE t (id int) PARTITION BY RANGE (key(id));
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
         INSERT INTO t VALUES (1); SELECT prov_track('t')"
    ));
    db.labelled("slip", "DELETE FROM t");
    db.labelled("later", "INSERT INTO t SELECT count(*) + 5 FROM t");
    db.run("RESET ROLE; BEGIN; SELECT prov_enter(prov_without('slip'))");
    assert_eq!(db.bag("SELECT id FROM t"), ["1", "6"]);
}
