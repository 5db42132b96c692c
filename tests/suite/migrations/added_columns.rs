//! Columns whose values are computed or drawn when they are added.

use crate::types::assert_followed;
use crate::with_history;
use upprov_tests::Db;
use upprov_tests::cases::check_each;

#[test]
fn generated_values_are_computed() {
    let mut cases = vec![
        (
            "ALTER TABLE t ADD big text GENERATED ALWAYS AS (upper(name) || v) STORED",
            "UPDATE t SET v = 0 WHERE big = 'N1!11'",
        ),
        (
            "ALTER TABLE t ALTER v TYPE numeric, ADD w int DEFAULT 7,
                ADD half numeric GENERATED ALWAYS AS (v / 2 + w) STORED",
            "UPDATE t SET w = w + half",
        ),
    ];
    if Db::new().major_version() >= 17 {
        cases.push((
            "ALTER TABLE t ALTER twice SET EXPRESSION AS (v * 5)",
            "UPDATE t SET v = twice",
        ));
    }
    assert_followed(&cases);
}

#[test]
fn drawn_values_stay_with_their_rows_and_one_that_comes_back_draws_its_own() {
    let columns = [
        "uuid NOT NULL UNIQUE DEFAULT gen_random_uuid()",
        "float8 NOT NULL DEFAULT random(); ALTER TABLE t ALTER drawn DROP DEFAULT",
        "bigserial UNIQUE",
        "int GENERATED ALWAYS AS IDENTITY UNIQUE",
    ];
    check_each(&columns, |column| {
        let s = with_history();
        let moment = s.now();
        s.run(&format!("ALTER TABLE t ADD drawn {column}"));
        let drawn = |source: &str| s.bag(&format!("SELECT id, drawn FROM {source} WHERE id <> 4"));
        let before = drawn("t");
        s.labelled("r", "UPDATE t SET v = v + 1 WHERE id IN (2, 3, 4)");
        assert_eq!(drawn("prov_what_if(NULL::t, prov_without('p'))"), before);
        assert_eq!(drawn(&format!("prov_as_of(NULL::t, '{moment}')")), before);
        assert_eq!(s.warnings(), []);
        s.assert_consistent("t");

        s.undo_as("u", &["p"]);
        assert_eq!(drawn("t"), before);
        assert_eq!(
            s.value("SELECT v, count(drawn) FROM t WHERE id = 4 GROUP BY v"),
            "45|1"
        );
        s.assert_consistent("t");

        // Later statements find the row by what it drew.
        let own = s.value("SELECT drawn FROM t WHERE id = 4");
        s.labelled("s", &format!("UPDATE t SET v = -v WHERE drawn = '{own}'"));
        let what_if = "SELECT v, drawn FROM prov_what_if(NULL::t, prov_without('r')) WHERE id = 4";
        assert_eq!(s.value(what_if), format!("-44|{own}"));
        if column.contains("UNIQUE") {
            s.run("INSERT INTO t (id) VALUES (8)");
        }
    });
}

#[test]
fn a_preview_draws_from_no_sequence() {
    let s = with_history();
    s.run("ALTER TABLE t ADD ticket serial; BEGIN READ ONLY");
    let what_if = "SELECT ticket FROM prov_what_if(NULL::t, prov_without('p')) WHERE id = 4";
    assert_eq!(s.value(what_if), "7");
    s.run("COMMIT");
    assert_eq!(s.value("SELECT nextval('t_ticket_seq')"), "7");
}

#[test]
fn a_row_that_cannot_draw_is_a_caveat() {
    let s = with_history();
    s.run(
        "CREATE FUNCTION f() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 1; END';
         ALTER TABLE t ADD drawn int DEFAULT f()",
    );
    assert_eq!(s.caveats(&["p"]), ["incomplete|t|NULL"]);
    assert_eq!(s.caveats(&["q"]), [""; 0]);
}

#[test]
fn a_row_that_a_rerun_saves_draws_too() {
    let s = with_history();
    s.commit("r", "UPDATE t SET v = (SELECT max(k) FROM t) WHERE id = 6");
    s.commit("s", "DELETE FROM t WHERE v = 9");
    s.run("ALTER TABLE t ADD drawn uuid DEFAULT gen_random_uuid()");
    let what_if =
        "SELECT v, drawn IS NULL FROM prov_what_if(NULL::t, prov_without('p')) WHERE id = 6";
    assert_eq!(s.value(what_if), "14|f");
    assert_eq!(s.warnings(), []);
}
