//! What a re-run cannot know is a caveat, even where the recorded world does not give it away.

use upprov_tests::examples::tracked;
use upprov_tests::{Db, trigger};

const TABLES: &str = "
    CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 1), (2, 20);
    CREATE TABLE c (n int); INSERT INTO c VALUES (0);";

fn after_slip(setup: &str, later: &str) -> Db {
    let db = tracked(&format!("{TABLES} {setup}"), &["t", "c"]);
    db.labelled("slip", "UPDATE t SET v = 10 WHERE id = 1");
    let writer = db.connect();
    writer.run("LOAD 'upprov'");
    writer.run(later);
    db
}

#[track_caller]
fn assert_is_hindered_by(db: &Db, table: &str, reason: &str) {
    let details = db.rows(&format!(
        "SELECT detail FROM prov_caveats(prov_without('slip')) WHERE relation = '{table}'::regclass"
    ));
    assert!(
        details.iter().any(|own| own.contains(reason)),
        "{details:?}"
    );
}

#[test]
fn an_unrecorded_setting_can_hide_a_difference() {
    let db = after_slip(
        "",
        "SET app.tenant = 'a';
         INSERT INTO c SELECT id FROM t WHERE v < 5 AND current_setting('app.tenant', true) = 'a'",
    );
    assert_is_hindered_by(&db, "c", "upprov.recorded_settings");
}

#[test]
fn a_natural_key_of_an_untracked_table_could_clash() {
    let db = after_slip(
        "CREATE TABLE seen (k int PRIMARY KEY); INSERT INTO seen VALUES (1)",
        "DO $$ BEGIN INSERT INTO seen SELECT v FROM t; UPDATE t SET v = v + 100;
         EXCEPTION WHEN unique_violation THEN NULL; END $$",
    );
    assert_is_hindered_by(&db, "t", "reads table seen");
}

#[test]
fn the_application_is_known() {
    let body = "INSERT INTO c VALUES (length(current_setting('application_name'))); RETURN NULL";
    let db = after_slip(
        &trigger("note", "AFTER DELETE ON t FOR EACH ROW", body),
        "SET application_name = 'billing'; DELETE FROM t WHERE v = 1",
    );
    let rows = db.bag("SELECT n FROM prov_what_if(NULL::c, prov_without('slip'))");
    assert_eq!(rows, ["0", "7"]);
    assert_eq!(db.warnings(), []);
}

#[test]
fn a_handler_is_not_trusted_with_the_sandboxes_errors() {
    let db = after_slip(
        "",
        "DO $$ DECLARE rows refcursor; last int := 0; BEGIN
             IF EXISTS (SELECT FROM t WHERE v = 1) THEN BEGIN
                 OPEN rows FOR SELECT v FROM t; FETCH LAST FROM rows INTO last;
                 EXCEPTION WHEN OTHERS THEN last := -1;
             END; END IF;
             UPDATE c SET n = last;
         END $$",
    );
    assert_is_hindered_by(&db, "c", "catches error 55000");
}

#[test]
fn an_operator_with_a_setting_of_its_own_is_not_run() {
    let db = after_slip(
        "CREATE EXTENSION pg_trgm",
        "SET pg_trgm.similarity_threshold = 0.1;
         UPDATE c SET n = (SELECT count(*) FROM t WHERE v = 1 AND 'word' % ('wolves' || v))",
    );
    assert_is_hindered_by(&db, "c", "similarity_op");
}

#[test]
fn the_callers_cursors_are_out_of_reach() {
    for hold in ["WITH HOLD", ""] {
        for action in ["FETCH mine INTO got", "CLOSE mine"] {
            let later = format!(
                "DO $$ DECLARE mine refcursor := 'mine'; got int := 0; BEGIN
                     IF EXISTS (SELECT FROM t WHERE v = 1) THEN {action}; END IF;
                     UPDATE c SET n = got;
                 END $$"
            );
            let db = after_slip("", &later);
            db.run(&format!(
                "BEGIN; DECLARE mine CURSOR {hold} FOR SELECT 7; COMMIT AND CHAIN"
            ));
            if hold.is_empty() {
                db.run("DECLARE mine CURSOR FOR SELECT 7");
            }
            assert_is_hindered_by(&db, "c", "\"mine\"");
            assert_eq!(db.value("FETCH mine"), "7");
        }
    }
}
