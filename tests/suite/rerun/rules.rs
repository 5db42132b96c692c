//! A statement that rules turn into several queries is one command.

use upprov_tests::Scenario;

fn with_rules(rules: &str) -> Scenario {
    let s = Scenario::new(
        &format!(
            "CREATE TABLE item (id int PRIMARY KEY, v int); INSERT INTO item VALUES (1, 10), (2, 20);
             CREATE TABLE archive (id int, v int); {rules}"
        ),
        &["item", "archive"],
    );
    s.commit("slip", "UPDATE item SET v = 16 WHERE id = 1");
    s
}

const KEEP: &str =
    "CREATE RULE keep AS ON DELETE TO item DO ALSO INSERT INTO archive VALUES (OLD.id, OLD.v);";

#[test]
fn all_its_queries_run_again() {
    let cases = [
        (KEEP, "DELETE FROM item WHERE v = 16"),
        (
            KEEP,
            "SELECT 1; DELETE FROM item WHERE v = 10; DELETE FROM item WHERE v = 16 RETURNING id; SELECT 2",
        ),
        (
            "CREATE RULE total AS ON INSERT TO item DO ALSO
                 (INSERT INTO archive SELECT NEW.id, sum(v) FROM item GROUP BY 1; NOTIFY added)",
            "INSERT INTO item VALUES (3, 30); DELETE FROM item WHERE id = 2",
        ),
        (
            "CREATE RULE spare AS ON DELETE TO item WHERE OLD.v > 15 DO INSTEAD
                 INSERT INTO archive VALUES (OLD.id, OLD.v)",
            "DELETE FROM item",
        ),
    ];
    for (rules, command) in cases {
        let s = with_rules(rules);
        s.commit("ruled", command);
        s.assert_exact();
        s.assert_undoes(&["slip"]);
    }
}

#[test]
fn one_that_fails_halfway_leaves_no_command_open() {
    let s = with_rules(KEEP);
    let commands = [
        "SAVEPOINT s",
        "DELETE FROM item RETURNING 1 / (v - v)",
        "ROLLBACK TO s",
        "DELETE FROM item WHERE v < 15",
    ];
    assert_eq!(s.attempt("ruled", &commands), ["22012"]);
    s.assert_exact();
}

#[test]
fn a_rule_that_has_changed_since_is_a_caveat() {
    let s = with_rules(KEEP);
    s.commit("ruled", "DELETE FROM item WHERE v = 10");
    s.alter("DROP RULE keep ON item");
    assert_ne!(s.caveats(&["slip"]), [""; 0]);
    s.assert_exact_or_warned();
}
