//! Answers are the same in any server or client encoding.

use upprov_tests::{Db, Scenario};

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
