//! A statement that would have raised an error is a caveat, and keeps its recorded change.

use upprov_tests::examples::tracked;
use upprov_tests::{Db, Scenario};

/// Without `bad`, `n` is 0 in every row but the last.
const SETUP: &str = "CREATE TABLE t (id int, n int, note text);
    INSERT INTO t SELECT id, id / 20, 'x' FROM generate_series(1, 20) id";

#[test]
fn the_session_goes_on_after_an_error_in_each_row() {
    let statements = [
        ("UPDATE t SET n = 10 / n", "22012"),
        ("DELETE FROM t WHERE 10 / n = 5 AND id < 5", "22012"),
        ("UPDATE t SET n = n - 2147483647 - 2", "22003"),
        (
            "UPDATE t SET note = repeat(note, 2147483647 * (1 - sign(n)::int))",
            "54000",
        ),
        // Under the writer's settings.
        (
            "SET LOCAL DateStyle = German; UPDATE t SET note = ('2020-01-' || n::text)::date::text",
            "22008",
        ),
        // Through a function written in SQL, and through an extension's.
        ("UPDATE t SET note = note || 10 / n", "22012"),
        (
            "UPDATE t SET note = regexp_replace(note::citext, repeat('(', 1 / (n + 1))::citext, 'z')",
            "2201B",
        ),
    ];
    let setup = format!("CREATE EXTENSION citext; {SETUP}");
    for (sql, code) in statements {
        let s = Scenario::new(&setup, &["t"]);
        s.commit("bad", "UPDATE t SET n = 2 WHERE id < 20");
        s.commit("fails", sql);
        s.commit("after", "UPDATE t SET n = 7");
        assert_eq!(s.replay(&["bad"]), Err(code.into()), "{sql}");
        let style = s.value("SHOW DateStyle");
        s.run("BEGIN");
        s.notices();
        assert_eq!(s.caveats(&["bad"]), ["error|t|fails"], "{sql}");
        assert_eq!(
            s.value("SELECT count(*) FROM prov_caveats(prov_without('bad'))"),
            "1"
        );
        assert_eq!(s.value("SHOW DateStyle"), style);
        s.run("COMMIT");
        assert_eq!(s.warnings(), [], "nothing has leaked");
        assert_eq!(s.what_if("t", &["bad"]), s.live("t"), "{sql}");
        s.assert_exact_without(&["bad", "fails"]);
    }
}

#[test]
fn force_accepts_it_once() {
    let db = tracked(SETUP, &["t"]);
    db.labelled("early", "UPDATE t SET note = 'y' WHERE id = 20");
    db.labelled("bad", "UPDATE t SET n = 2, note = 'bad' WHERE id = 1");
    db.labelled("fails", "UPDATE t SET n = 10 / n WHERE id = 1");
    let refusal = db.fails("SELECT prov_undo(prov_without('bad'))", "55000");
    assert!(refusal.mentions("division by zero"), "{refusal:#?}");
    db.run("SELECT prov_undo(prov_without('bad'), force => true)");
    assert_eq!(db.value("SELECT n, note FROM t WHERE id = 1"), "5|x");
    assert_eq!(db.caveats(&["early"]), [""; 0]);
}

/// Which call meets the limit depends on where that lies, and on the build.
#[test]
fn running_out_of_stack_in_an_expression_is_an_error() {
    let db = Db::new();
    db.run("CREATE TABLE deep AS SELECT 1 AS n; SELECT prov_track('deep')");
    let nested = "CASE WHEN n = 2 THEN 1 ELSE ".repeat(100) + "1" + &" END".repeat(100);
    for kilobytes in 100..108 {
        db.run(&format!("SET max_stack_depth = {kilobytes}"));
        if let Err(report) = db.try_run(&format!("UPDATE deep SET n = {nested}")) {
            assert_eq!(report.code, "54001");
        }
        assert_eq!(db.value("SELECT n FROM deep"), "1");
    }
}
