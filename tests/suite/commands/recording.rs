//! Which commands history holds, and that it holds all their writes.

use crate::{function, scenario};
use std::process::Command;
use upprov_tests::{Db, Session, assert_sound, output_of, trigger};

/// Whether any table of history holds these bytes.
pub fn is_stored(session: &Session, text: &str) -> bool {
    session.value(&format!(
        "SELECT bool_or(position('{text}' IN bytes) > 0) FROM (
             SELECT records FROM upprov.transactions UNION ALL SELECT body FROM upprov.journal
             UNION ALL SELECT definition FROM upprov.shapes) history (bytes)"
    )) == "t"
}

const MAYBE: &str = "IF EXISTS (SELECT FROM rate WHERE n < 0) THEN DELETE FROM item; END IF";

#[test]
fn a_command_is_kept_whole_with_its_parameters() {
    let s = scenario(
        "CREATE FUNCTION tagged(text) RETURNS int LANGUAGE sql
        AS 'UPDATE item SET n = (SELECT max(n) FROM rate) WHERE length($1) < 0; SELECT 1'",
    );
    let sql = format!("SELECT tagged($1 || '') /* {} far end */", "-".repeat(3000));
    s.client().execute(&sql, &[&"an argument"]).unwrap();
    assert!(is_stored(&s, "far end") && is_stored(&s, "an argument"));
    s.run("SELECT prov_forget('item', clock_timestamp())");
    assert!(!is_stored(&s, "far end"));
}

#[test]
fn a_select_never_becomes_a_write() {
    let s = scenario(&function("maybe", "void", MAYBE));
    let before = s.internal_row_counts();
    for begin in ["BEGIN", "BEGIN READ ONLY"] {
        s.run(begin);
        (0..100).for_each(|_| _ = s.run("SELECT maybe()"));
        assert_eq!(
            s.value("SELECT pg_current_xact_id_if_assigned() IS NULL"),
            "t"
        );
        s.run("COMMIT");
    }
    s.run(&format!(
        "BEGIN READ ONLY; DO $$ BEGIN {MAYBE}; END $$; COMMIT"
    ));
    assert_eq!(s.internal_row_counts(), before);
}

#[test]
fn a_command_that_wrote_nothing_is_not_listed_and_is_forgotten_with_the_last_table() {
    let s = scenario("");
    s.run(&format!("DO $$ BEGIN {MAYBE}; END $$"));
    assert_eq!(s.rows("SELECT name FROM prov_transactions"), [""; 0]);
    s.run("SELECT prov_forget('item', clock_timestamp())");
    assert!(is_stored(&s, "IF EXISTS"));
    s.run("SELECT prov_forget(relation, clock_timestamp()) FROM prov_tables");
    assert_eq!(s.value("SELECT count(*) FROM upprov.transactions"), "0");
}

#[test]
fn a_truncation_takes_what_its_own_triggers_wrote_before_it() {
    let write =
        "INSERT INTO rate VALUES (length(TG_WHEN), 0); UPDATE rate SET n = n + 1; RETURN NULL";
    let triggers = trigger("early", "BEFORE TRUNCATE ON item", write)
        + &trigger("late", "AFTER TRUNCATE ON item", write);
    for is_first_statement in [false, true] {
        let s = scenario(&triggers);
        if is_first_statement {
            s.connect().run("TRUNCATE rate, item");
        } else {
            s.commit("twice", "TRUNCATE rate, item; TRUNCATE rate, item");
            s.assert_exact();
        }
        assert_eq!(s.live("rate"), ["5|1|NULL"]);
        assert_sound(&s);
    }
}

/// An extension that writes a table just before each commit that has written.
const CALLBACK: &str = r#"
    #include "postgres.h"
    #include "access/xact.h"
    #include "executor/spi.h"
    #include "utils/snapmgr.h"
    PG_MODULE_MAGIC;
    static void sign(XactEvent event, void *unused) {
        if (event != XACT_EVENT_PRE_COMMIT || GetTopTransactionIdIfAny() == InvalidTransactionId)
            return;
        SPI_connect();
        PushActiveSnapshot(GetTransactionSnapshot());
        SPI_exec("INSERT INTO signed VALUES (1); UPDATE signed SET n = n + 1", 0);
        PopActiveSnapshot();
        SPI_finish();
    }
    PGDLLEXPORT void _PG_init(void) { RegisterXactCallback(sign, NULL); }"#;

#[test]
fn what_another_extension_writes_at_commit_is_recorded() {
    let db = Db::new();
    db.run(
        "CREATE TABLE tracked (n int); CREATE TABLE plain (n int); CREATE TABLE signed (n int);
         SELECT prov_track('tracked'), prov_track('signed')",
    );
    let [source, library] = ["sign.c", "sign.so"].map(|name| db.cluster().directory().join(name));
    std::fs::write(&source, CALLBACK).unwrap();
    let headers =
        std::env::var("UPPROV_PG_INCLUDE").expect("UPPROV_PG_INCLUDE names the server's headers");
    output_of(
        Command::new("cc")
            .args(["-shared", "-fPIC", "-I", &headers, "-o"])
            .args([&library, &source]),
    );
    // upprov is loaded before that callback runs, and then by it.
    for table in ["tracked", "plain"] {
        let session = db.connect();
        session.run(&format!("LOAD '{}'", library.display()));
        session.run(&format!("INSERT INTO {table} VALUES (1)"));
    }
    assert_eq!(db.live("signed"), ["2", "3"]);
    assert_sound(&db);
}
