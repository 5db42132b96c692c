//! A statement is `re-run` if history holds its command whole, and its text is stored once.

use crate::recording::is_stored;
use crate::{function, scenario};
use upprov_tests::cases::check_each;
use upprov_tests::{Session, trigger};

const JOIN: &str = "UPDATE item SET n = rate.n FROM rate WHERE rate.id = item.id";

fn classes(session: &Session) -> Vec<String> {
    session.rows("SELECT class FROM prov_statements")
}

#[test]
fn a_command_that_is_held_whole_is_re_run() {
    let objects =
        function("f", "void", JOIN) + "CREATE PROCEDURE p() LANGUAGE sql AS 'SELECT f()';";
    let commands = [
        JOIN.into(),
        "SELECT f()".into(),
        "CALL p()".into(),
        format!("DO $$ BEGIN {JOIN}; END $$"),
        format!("PREPARE q AS {JOIN}; EXECUTE q"),
        format!("SELECT 1; {JOIN}; SELECT 2"),
    ];
    check_each(&commands, |command: &String| {
        let s = scenario(&objects);
        s.run(command);
        assert_eq!(classes(&s), ["re-run"]);
    });
}

#[test]
fn any_other_is_by_effect_and_still_shown() {
    let commands = [
        format!("DO $$ BEGIN {JOIN}; COMMIT; END $$"),
        "PREPARE q AS SELECT f(); EXECUTE q".into(),
        format!("SELECT 1; EXPLAIN ANALYZE {JOIN}; DELETE FROM nothing"),
        format!("CREATE RULE also AS ON UPDATE TO item DO ALSO SELECT FROM nothing; {JOIN}"),
        format!("{JOIN} AND '{}' <> ''", "x".repeat(1 << 20)),
    ];
    let s = scenario(&(function("f", "void", JOIN) + "CREATE TABLE nothing (n int);"));
    for (at, command) in commands.iter().enumerate() {
        // From release 18 on, the server knows where the statement under an EXPLAIN is.
        if command.contains("EXPLAIN") && s.major_version() >= 18 {
            continue;
        }
        s.run(&format!("SET upprov.label = 'c{at}'"));
        s.run(command);
        let shown = format!(
            "SELECT DISTINCT class, sql LIKE '%{JOIN}%' FROM prov_statements WHERE transaction = 'c{at}'"
        );
        assert_eq!(s.rows(&shown), ["by-effect|t"], "command {at}");
    }
}

#[test]
fn a_deferred_triggers_statements_are_re_run() {
    let s = scenario(&function(
        "late",
        "trigger",
        &format!("{JOIN}; RETURN NULL"),
    ));
    s.run(
        "CREATE CONSTRAINT TRIGGER late AFTER INSERT ON bystander INITIALLY DEFERRED
         FOR EACH ROW EXECUTE FUNCTION late()",
    );
    s.run("INSERT INTO bystander VALUES (1)");
    assert_eq!(classes(&s), ["hyperplane", "re-run"]);
}

#[test]
fn a_command_is_found_from_each_of_its_labels() {
    let s = scenario("");
    s.run(&format!(
        "DO $$ BEGIN {JOIN}; PERFORM set_config('upprov.label', 'second', true); {JOIN}; END $$"
    ));
    assert_eq!(s.statements_of("second"), ["re-run|2"]);
}

#[test]
fn a_query_that_can_only_fail_keeps_its_text() {
    let body = "IF EXISTS (SELECT FROM rate WHERE n < 0) THEN RAISE 'no'; END IF";
    let s = scenario(&function("guard", "void", body));
    s.run("BEGIN; SELECT guard() AS unwritten; COMMIT");
    s.run("BEGIN; SELECT guard() AS written; DELETE FROM item; COMMIT");
    assert!(is_stored(&s, "AS written") && !is_stored(&s, "AS unwritten"));
}

#[test]
fn a_text_is_stored_once_and_shown_with_its_parameters() {
    let s = scenario(&trigger(
        "touch",
        "BEFORE UPDATE ON item FOR EACH ROW",
        "RETURN NEW",
    ));
    let copies = |text: &str| {
        s.value(&format!(
            "SELECT sum(cardinality(string_to_array(encode(bytes, 'escape'), '{text}')) - 1) FROM (
                 SELECT records FROM upprov.transactions UNION ALL SELECT definition FROM upprov.shapes
             ) history (bytes)"
        ))
    };
    for (tag, id) in [(Some("it's"), 1), (None, 2)] {
        let sql = "UPDATE item AS prepared SET tag = $1, n = n + 1 WHERE id = $2";
        s.client().execute(sql, &[&tag, &id]).unwrap();
    }
    s.run("UPDATE item AS simple SET n = 77");
    assert_eq!([copies("AS prepared"), copies("AS simple")], ["1", "1"]);
    assert_eq!(
        s.bag("SELECT sql FROM prov_statements"),
        [
            "UPDATE item AS prepared SET tag = 'it''s', n = n + 1 WHERE id = '1'",
            "UPDATE item AS prepared SET tag = NULL, n = n + 1 WHERE id = '2'",
            "UPDATE item AS simple SET n = 77",
        ]
    );
}

#[test]
fn a_prepared_text_with_a_value_in_it_is_forgotten() {
    let s = scenario("");
    let sql = format!("{JOIN} AND item.tag <> 'private' AND item.id = $1");
    s.client().execute(&sql, &[&1]).unwrap();
    assert!(is_stored(&s, "private"));
    s.run("SELECT prov_forget(relation, clock_timestamp()) FROM prov_tables");
    assert!(!is_stored(&s, "private"));
}
