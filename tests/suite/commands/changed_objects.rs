//! A command runs again only while the objects that it could meet are as they were.

use crate::contexts::{COMMAND, HARMFUL, HARMLESS, SCHEMA};
use crate::{function, scenario};
use upprov_tests::cases::check_each;
use upprov_tests::{Db, Scenario};

fn history() -> Scenario {
    let s = Scenario::new(SCHEMA, &["t", "part"]);
    s.commit("slip", "UPDATE t SET n = n + 100");
    s.commit("later", COMMAND);
    s
}

/// What a what-if without `slip` warns of after `change`, which is then taken back.
pub fn warnings_after(s: &Scenario, table: &str, change: &str) -> Vec<String> {
    s.run(&format!("BEGIN; {change}"));
    s.notices();
    s.what_if(table, &["slip"]);
    let warnings = s.warnings().into_iter().map(|it| it.detail).collect();
    s.run("ROLLBACK");
    warnings
}

#[track_caller]
pub fn assert_says(warnings: Vec<String>, cause: &str) {
    assert!(
        matches!(&warnings[..], [only] if only.contains(cause)),
        "{warnings:?}"
    );
}

#[test]
fn harmless_changes_leave_it_exact() {
    let s = history();
    HARMLESS.iter().for_each(|change| s.alter(change));
    s.alter("ALTER TYPE mood ADD VALUE 'shy' BEFORE 'wild'");
    s.alter("ALTER TABLE t ADD extra int DEFAULT 3 CHECK (extra > 0), ADD other int UNIQUE");
    s.alter(
        "CREATE FUNCTION thrice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 * 3';
         CREATE INDEX ON t (thrice(n))",
    );
    s.assert_exact_without(&["slip"]);
}

#[test]
fn any_other_change_is_a_caveat_that_names_the_object() {
    let s = history();
    check_each(&HARMFUL, |change| {
        assert_says(warnings_after(&s, "t", change), "has changed since")
    });
    for (change, cause) in [
        (
            "DROP TABLE log",
            "relation \"log\", which was dropped or renamed",
        ),
        (
            "ALTER FUNCTION twice RENAME TO double",
            "function twice(), which was dropped or renamed",
        ),
    ] {
        assert_says(warnings_after(&s, "t", change), cause);
    }
    s.assert_exact_without(&["slip"]);
}

#[test]
fn it_runs_again_after_a_restore() {
    let s = history();
    let (copy, file) = (Db::bare(""), s.cluster().directory().join(s.name()));
    let file = file.to_str().unwrap();
    s.tool("pg_dump", &["--file", file]);
    copy.tool("psql", &["--set=ON_ERROR_STOP=1", "--file", file]);
    assert_eq!(
        copy.what_if("t", &["slip"]),
        ["1|23|calm|24|NULL", "2|20|calm|NULL|NULL"]
    );
    assert_eq!(copy.warnings(), []);
}

#[test]
fn a_branch_that_was_not_taken_can_be() {
    let body = "IF (SELECT n FROM item WHERE id = 1) < 50 THEN UPDATE rate SET n = bump(n); END IF";
    let s = scenario(&format!(
        "CREATE FUNCTION bump(int) RETURNS int LANGUAGE sql AS 'SELECT $1 + 1'; {}",
        function("maybe", "void", body)
    ));
    s.commit("slip", "UPDATE item SET n = 99");
    s.commit("later", "SELECT maybe(); DELETE FROM bystander");
    s.assert_exact_without(&["slip"]);
}

#[test]
fn a_table_that_was_only_read_is_not_written_unchecked() {
    let body = "SELECT n INTO v FROM rate WHERE id = 1;
                IF (SELECT n FROM item WHERE id = 1) < 50 THEN
                    EXECUTE 'INSERT INTO ' || 'ra' || 'te (id) VALUES (3)';
                END IF;
                UPDATE item SET tag = v";
    let s = scenario(&function("maybe", "void", body));
    s.commit("slip", "UPDATE item SET n = 99");
    s.commit("later", "SELECT maybe()");
    s.alter("ALTER TABLE rate ALTER n SET DEFAULT 5");
    s.assert_exact_or_warned_without(&["slip"]);
}

#[test]
fn a_command_of_a_role_that_is_gone_is_a_caveat() {
    let s = history();
    let role = s.role("clerk");
    s.run(&format!(
        "GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}"
    ));
    s.run(&format!("SET ROLE {role}; {COMMAND}; RESET ROLE"));
    let change = format!("DROP OWNED BY {role}; DROP ROLE {role}");
    assert_says(
        warnings_after(&s, "t", &change),
        &format!("role \"{role}\", which is gone"),
    );
}
