//! Answers are the same in any server or client encoding.

use upprov_tests::cases::check_each;
use upprov_tests::{Db, Scenario, assert_sound};

#[test]
fn a_database_in_another_encoding_works() {
    for encoding in ["LATIN1", "EUC_JP", "SQL_ASCII"] {
        let db = Db::bare(&format!("ENCODING {encoding}"));
        db.run("CREATE EXTENSION upprov");
        let s = Scenario::on(
            db,
            "CREATE TYPE goût AS ENUM ('sucré', 'salé');
             CREATE TABLE café (thé text, goût goût, doc jsonb);
             INSERT INTO café VALUES ('é', 'sucré', '{\"é\": \"ü\"}'), ('ß', 'salé', NULL)",
            &["café"],
        );
        s.commit(
            "déjà",
            "SET LOCAL upprov.actor = 'Zoë'; UPDATE café SET thé = 'ñ' WHERE thé = 'é'",
        );
        s.commit(
            "naïve",
            "UPDATE café SET thé = thé || 'ø' || (doc ->> 'é'), goût = 'salé' WHERE goût = 'sucré'",
        );
        s.assert_exact();

        assert_eq!(
            s.value("SELECT actor FROM prov_transactions WHERE name = 'déjà'"),
            "Zoë"
        );
        assert!(
            s.value("SELECT sql FROM prov_statements WHERE transaction = 'déjà'")
                .contains("'ñ'")
        );
        assert_eq!(
            s.past_values("thé", "café WHERE doc IS NOT NULL").last(),
            Some(&"ñøü".into())
        );
        assert_eq!(
            s.value("SELECT prov_variables(prov_var('é')::text::upexpr)"),
            "{é}"
        );
        assert_eq!(
            s.value("SELECT bool_and(prov::text::upexpr = prov) FROM café"),
            "t"
        );
        let unknown = s.fails(
            "SELECT prov_what_if(NULL::café, prov_without('où'))",
            "42704",
        );
        assert!(unknown.mentions("où"), "{unknown:?}");

        s.run(
            "CREATE TABLE étiqueté AS SELECT 'crème' AS nom; SELECT prov_track('étiqueté', 'nom')",
        );
        assert_eq!(
            s.value("SELECT prov_eval(prov, '{\"crème\": false}') FROM étiqueté"),
            "f"
        );
        s.assert_undoes(&["déjà"]);
    }
}

#[test]
fn history_does_not_depend_on_the_client_encoding() {
    let s = Scenario::new(
        "CREATE TABLE t (k int, note text); INSERT INTO t VALUES (1, 'é€')",
        &["t"],
    );
    let latin = s.connect();
    latin.run("SET client_encoding = LATIN1");
    s.commit_in(&latin, "p", "UPDATE t SET k = 0");
    s.commit_in(
        &latin,
        "q",
        "UPDATE t SET note = note || U&'\\00FC\\20AC' WHERE k = 1",
    );
    s.assert_exact();
    assert_eq!(
        latin.value("SELECT length(note) FROM prov_what_if(NULL::t, prov_without('p'))"),
        "4"
    );
}

/// Bytes that UTF-8 lacks, that it would give back as others, or that look like an escape.
const AWKWARD: [(&str, &str); 6] = [
    ("SQL_ASCII", r"M\xfcller"),
    ("SQL_ASCII", r"\xc3\xa9\xf4\x8f\xbf\xbc\xc3"),
    ("WIN1252", r"\xc3\x81"),
    ("EUC_JP", r"\xa4\xa2\xf5\xa1"),
    ("EUC_JP", r"\xad\xf0"),
    ("EUC_TW", r"\x8e\xa7\xfe\xfe"),
];

/// Runs `sql` with the raw bytes in place of each `@`, as a client in that encoding would send them.
fn with_bytes(bytes: &str, sql: &str) -> String {
    format!("DO $do$ BEGIN EXECUTE replace($sql${sql}$sql$, '@', E'{bytes}'); END $do$")
}

fn hex(db: &Db, source: &str) -> Vec<String> {
    db.bag(&format!(
        "SELECT bytes_of((to_jsonb(r) - 'prov')::text) FROM {source} r"
    ))
}

fn awkward_database(encoding: &str) -> Db {
    let db = Db::bare(&format!("ENCODING {encoding}"));
    db.run(
        "CREATE EXTENSION upprov; CREATE EXTENSION citext; CREATE EXTENSION hstore;
         CREATE FUNCTION bytes_of(text) RETURNS bytea
           RETURN convert_to($1, getdatabaseencoding())",
    );
    db
}

#[test]
fn no_byte_of_a_value_or_a_constant_is_changed() {
    check_each(&AWKWARD, |(encoding, bytes)| {
        let setup = r#"CREATE TYPE mood AS ENUM ('a', '@'); CREATE TYPE pair AS (a text, b mood);
            CREATE TABLE t (id int, k int, s text, c citext, n name, e mood, p pair, l text[], j jsonb,
                            h hstore, v tsvector);
            INSERT INTO t VALUES (1, 1, '@', '@', '@', '@', '(@,@)', '{@}', '"@"', '@=>@', '@');
            INSERT INTO t (id, k, s) VALUES (2, 2, '@')"#;
        let later = r#"UPDATE t SET c = '@@', n = '@', e = '@', p = '(@@,@)', l = '{@,@}', j = '["@"]'
                       WHERE k = 2 AND s = '@'"#;
        let (db, replay) = (awkward_database(encoding), awkward_database(encoding));
        replay.run(&with_bytes(bytes, setup));
        replay.run(&with_bytes(bytes, later));
        db.run(&with_bytes(bytes, setup));
        db.run("SELECT prov_track('t')");
        db.labelled("p", "DELETE FROM t WHERE id = 1; UPDATE t SET k = 0");
        db.run(&with_bytes(bytes, later));
        let expected = hex(&replay, "t");
        assert_eq!(
            hex(&db, "prov_what_if(NULL::t, prov_without('p'))"),
            expected
        );
        db.undo_as("u", &["p"]);
        assert_eq!(hex(&db, "t"), expected);
        assert_sound(&db);
    });
}

#[test]
fn names_labels_and_statements_keep_their_bytes_too() {
    check_each(&AWKWARD, |(encoding, bytes)| {
        let db = awkward_database(encoding);
        let run = |sql: &str| db.run(&with_bytes(bytes, sql));
        run(r#"CREATE TABLE t ("@" text UNIQUE CHECK ("@" <> '@@')); INSERT INTO t VALUES ('@')"#);
        db.run("SELECT prov_track('t')");
        let before = hex(&db, "t");
        run(r#"SET LOCAL upprov.label = '@'; UPDATE t SET "@" = (SELECT 'x@')"#);
        let label = format!("E'{bytes}'");
        let shown = format!(
            "SELECT strpos(sql, {label}) > 0 FROM prov_statements WHERE transaction = {label}"
        );
        assert_eq!(db.value(&shown), "t");
        db.run(&format!("SELECT prov_undo(prov_without({label}))"));
        assert_eq!(hex(&db, "t"), before);
        assert_sound(&db);
    });
}

#[test]
fn a_column_name_that_the_first_release_damaged_is_still_recognized() {
    let db = awkward_database("SQL_ASCII");
    db.run(&with_bytes(r"gr\xf6sse", r#"CREATE TABLE t ("@" int)"#));
    db.run("SELECT prov_track('t'); UPDATE upprov.columns SET name = 'gr\u{fffd}sse'");
    let session = db.connect();
    session.run("INSERT INTO t VALUES (1)");
    session.run("ALTER TABLE t ADD more int; INSERT INTO t (more) VALUES (2)");
    assert_sound(&session);
}
