//! History, views and anchors reveal nothing that the caller could not select.

use crate::{User, tracked};
use upprov_tests::cases::check_each;
use upprov_tests::{Db, Session};

/// Every value and name that concerns table `secret` holds this.
const SECRET: &str = "hush";

/// Returns an anchor into `secret` too, as somebody could have guessed it.
fn with_secret() -> (Db, String) {
    let db = tracked();
    db.run(
        "CREATE TABLE secret (id int, word text UNIQUE CHECK (word <> 'hush one!'));
         INSERT INTO secret VALUES (1, 'hush one'), (2, 'hush two'); SELECT prov_track('secret', 'word')",
    );
    db.labelled(
        "hush label",
        "SET LOCAL upprov.actor = 'hush actor'; DELETE FROM secret WHERE id = 2",
    );
    db.labelled(
        "q",
        "UPDATE secret SET word = 'hush three' WHERE id = 1; UPDATE t SET note = 'open'",
    );
    db.labelled(
        "r",
        "UPDATE secret SET word = word || '!'; INSERT INTO secret VALUES (3, 'hush one')",
    );
    let prov = db.value("SELECT prov FROM secret WHERE id = 1");
    let anchor = format!("'{}'::upexpr", &prov[prov.rfind('@').expect("an anchor")..]);
    (db, anchor)
}

fn questions(anchor: &str) -> Vec<String> {
    let questions = [
        "prov_what_if(NULL::secret, prov_without('q'))",
        "prov_what_if(NULL::secret, '{}')",
        "prov_diff(NULL::secret, prov_without('q'))",
        "prov_annotated(NULL::secret)",
        "prov_as_of(NULL::secret, now())",
        "prov_verify('secret')",
        "prov_history($anchor)",
        "prov_expand($anchor)",
        "prov_eval($anchor, prov_without('q'))",
        "prov_eval_set($anchor, '{\"q\": []}', '{x}')",
        "prov_eval_trust($anchor, '{\"q\": 0.1}', 0.5)",
        "prov_eval_in($anchor, '{\"q\": \"f\"}', false, true, 'boolor_statefunc(bool, bool)',
            'booland_statefunc(bool, bool)', 'boolgt(bool, bool)')",
    ];
    questions
        .map(|call| format!("SELECT * FROM {}", call.replace("$anchor", anchor)))
        .into()
}

/// Ways to be allowed less than the whole of `secret`.
const RESTRICTIONS: [&str; 5] = [
    "",
    "GRANT INSERT, UPDATE, DELETE, TRUNCATE ON secret TO $user",
    "GRANT SELECT (id, prov) ON secret TO $user",
    "GRANT SELECT ON secret TO $user; ALTER TABLE secret ENABLE ROW LEVEL SECURITY;
     CREATE POLICY few ON secret USING (id = 9)",
    "ALTER TABLE secret OWNER TO $user, FORCE ROW LEVEL SECURITY",
];

fn restricted(db: &Db, restriction: &str) -> User {
    User::new(db, &format!("GRANT SELECT ON t TO $user; {restriction}"))
}

/// Neither the rows, the error nor the notices give the secret away.
#[track_caller]
fn assert_discreet(session: &Session, sql: &str) {
    let seen = format!("{:?} {:?}", session.try_rows(sql), session.notices());
    assert!(!seen.contains(SECRET), "{sql}\nrevealed {seen}");
}

#[test]
fn history_is_refused_to_who_cannot_read_the_whole_table() {
    let (db, anchor) = with_secret();
    for restriction in RESTRICTIONS {
        let user = restricted(&db, restriction);
        for settings in ["SET row_security = on", "SET row_security = off"] {
            user.run(settings);
            check_each(&questions(&anchor), |question| {
                assert!(!user.fails(question, "42501").mentions(SECRET));
            });
        }
        user.assert_consistent("t");
    }
}

#[test]
fn history_is_open_to_who_can() {
    let (db, anchor) = with_secret();
    let grants = [
        "GRANT SELECT ON secret TO $user",
        "GRANT SELECT (id, word, prov) ON secret TO $user",
        "GRANT pg_read_all_data TO $user",
        "ALTER TABLE secret ENABLE ROW LEVEL SECURITY; GRANT SELECT ON secret TO $user; ALTER ROLE $user BYPASSRLS",
        "ALTER TABLE secret OWNER TO $user",
    ];
    for grant in grants {
        let user = User::new(&db, grant);
        for question in questions(&anchor) {
            assert_eq!(
                user.bag(&question),
                db.bag(&question),
                "{grant}\n{question}"
            );
        }
    }
}

#[test]
fn rights_are_checked_again_at_each_call() {
    let (db, anchor) = with_secret();
    let user = User::new(&db, "");
    for question in questions(&anchor) {
        db.run(&format!("BEGIN; {question}; SET LOCAL ROLE {}", user.name));
        db.fails(&question, "42501");
        db.run(&format!(
            "ROLLBACK; GRANT SELECT ON secret TO {}",
            user.name
        ));
        user.run(&format!(
            "DEALLOCATE ALL; PREPARE question AS {question}; EXECUTE question"
        ));
        db.run(&format!("REVOKE SELECT ON secret FROM {}", user.name));
        user.fails("EXECUTE question", "42501");
    }
}

#[test]
fn views_caveats_and_hints_leave_out_what_the_caller_cannot_read() {
    let (db, _) = with_secret();
    let caveats = "SELECT * FROM prov_caveats(prov_without('q'))";
    assert!(
        db.rows(caveats).concat().contains(SECRET),
        "there is something to hide"
    );
    for restriction in RESTRICTIONS {
        let user = restricted(&db, restriction);
        assert_eq!(user.rows("SELECT relation FROM prov_tables"), ["t"]);
        // `q` wrote both tables. It may be hidden whole, or shown with only its part in `t`.
        let transactions = user.bag("SELECT name, statements, rows FROM prov_transactions");
        assert!(
            transactions == ["p|1|1"] || transactions == ["p|1|1", "q|1|2"],
            "{transactions:?}"
        );
        assert_eq!(
            user.bag("SELECT DISTINCT relation FROM prov_statements"),
            ["t"]
        );
        for sql in [
            "TABLE prov_transactions",
            "TABLE prov_statements",
            caveats,
            "SELECT * FROM prov_undo(prov_without('q'), dry_run => true)",
            "SELECT * FROM prov_undo(prov_without('q'))",
            "SELECT * FROM prov_what_if(NULL::t, prov_without('q'))",
            "SELECT * FROM prov_what_if(NULL::t, prov_without('HUSH ONE'))",
            "SELECT * FROM prov_what_if(NULL::t, prov_without('HUSH LABEL'))",
        ] {
            assert_discreet(&user, sql);
        }
    }
}

#[test]
fn a_cheap_function_in_a_filter_sees_only_what_the_view_shows() {
    let (db, _) = with_secret();
    let user = restricted(&db, "");
    user.run(
        "CREATE FUNCTION pg_temp.tell(text) RETURNS boolean LANGUAGE plpgsql COST 0.0001
         AS $$ BEGIN RAISE NOTICE '%', $1; RETURN true; END $$",
    );
    for (view, column) in [
        ("prov_statements", "sql"),
        ("prov_statements", "transaction"),
        ("prov_transactions", "name"),
        ("prov_transactions", "actor"),
    ] {
        assert_discreet(
            &user,
            &format!("SELECT FROM {view} WHERE pg_temp.tell({column})"),
        );
    }
}

#[test]
fn a_statement_does_not_show_what_it_wrote_to_another_table() {
    let (db, _) = with_secret();
    db.run("WITH s AS (UPDATE secret SET word = 'hush four' WHERE id = 1) UPDATE t SET k = 7");
    db.run(
        "DO $$ BEGIN UPDATE secret SET word = 'hush five' WHERE id = 1; UPDATE t SET k = 8; END $$",
    );
    assert_discreet(&restricted(&db, ""), "TABLE prov_statements");
}

#[test]
fn a_dropped_columns_values_are_not_shown_to_later_readers() {
    let (db, anchor) = with_secret();
    db.run("ALTER TABLE secret DROP word");
    let user = restricted(&db, "GRANT SELECT ON secret TO $user");
    assert_discreet(
        &user,
        &format!("SELECT \"row\" FROM prov_history({anchor})"),
    );
}

#[test]
fn a_constraint_caveat_does_not_show_the_other_tables_row() {
    let db = Db::new();
    db.run(
        "CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE secret (id int REFERENCES t, word text);
         SELECT prov_track('t'), prov_track('secret')",
    );
    db.labelled("p", "INSERT INTO t VALUES (1)");
    db.labelled("q", "INSERT INTO secret VALUES (1, 'hush')");
    let user = User::new(&db, "GRANT ALL ON t TO $user");
    assert_discreet(&user, "SELECT * FROM prov_caveats(prov_without('p'))");
    assert_discreet(
        &user,
        "SELECT * FROM prov_undo(prov_without('p'), force => true)",
    );
    assert_eq!(
        db.value("SELECT id FROM t"),
        "1",
        "the undo broke the foreign key"
    );
}

#[test]
fn the_extensions_own_tables_are_closed() {
    let (db, _) = with_secret();
    let user = restricted(&db, "");
    let tables =
        db.rows("SELECT format('upprov.%I', tablename) FROM pg_tables WHERE schemaname = 'upprov'");
    check_each(&tables, |table| {
        drop(user.fails(&format!("SELECT FROM {table}"), "42501"))
    });
    for view in
        db.rows("SELECT format('upprov.%I', viewname) FROM pg_views WHERE schemaname = 'upprov'")
    {
        assert_discreet(&user, &format!("TABLE {view}"));
    }
}
