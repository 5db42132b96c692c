//! An answer that depends on an excluded column is exact, or has a caveat.

use crate::{USERS, is_stored, scenario};
use upprov_tests::cases::check_each;
use upprov_tests::{Scenario, Tracking};

fn with_log() -> Scenario {
    let setup = format!(
        "{USERS} ALTER TABLE users ADD UNIQUE (password), ADD spare text,
                                   ADD twice int GENERATED ALWAYS AS (logins * 2) STORED;
         CREATE TABLE log (n int); INSERT INTO log VALUES (1);
         CREATE FUNCTION logged() RETURNS text STABLE LANGUAGE plpgsql
           AS 'BEGIN RETURN (SELECT max(n) FROM log); END'"
    );
    let s = scenario(Tracking::WithColumn, &setup, &["users", "log"]);
    s.run("SELECT prov_exclude('users', 'twice', 'spare')");
    s
}

#[test]
fn no_difference_passes_through_it_unnoticed() {
    const ZERO: &str = "UPDATE users SET logins = 0 WHERE id = 1";
    const LOG: &str = "UPDATE log SET n = 2";
    const CHANGE: &str = "UPDATE users SET password = 'new' WHERE id = 1";
    let cases: [&[&str]; 10] = [
        &[ZERO, "UPDATE users SET password = 'opensesame' || logins"],
        &[
            ZERO,
            "UPDATE users SET spare = logins",
            "INSERT INTO log SELECT id FROM users WHERE spare = '0'",
        ],
        &[ZERO, "UPDATE users SET note = 'idle' WHERE twice = 0"],
        &[ZERO, "UPDATE users SET spare = twice"],
        &[
            ZERO,
            "INSERT INTO log SELECT max(twice) FROM users WHERE id = 1",
        ],
        &[
            LOG,
            "UPDATE users SET password = 'opensesame' || (SELECT max(n) FROM log) || id",
        ],
        &[LOG, "UPDATE users SET spare = 'opensesame' || logged()"],
        &[
            CHANGE,
            "UPDATE users SET spare = password",
            "INSERT INTO log SELECT id FROM users WHERE spare = 'new'",
        ],
        &[
            CHANGE,
            "INSERT INTO users VALUES (4, 'new') ON CONFLICT DO NOTHING",
            "INSERT INTO log SELECT count(id) FROM users",
        ],
        &[
            CHANGE,
            "DELETE FROM users WHERE password = 'new'",
            "INSERT INTO log SELECT count(id) FROM users",
        ],
    ];
    check_each(&cases, |statements| {
        let s = with_log();
        for (at, sql) in statements.iter().enumerate() {
            s.commit(&format!("s{at}"), sql);
        }
        s.assert_exact_or_warned_without(&["s0"]);
        s.fails("SELECT prov_undo(prov_without('s0'))", "55000");
        assert!(!is_stored(&s));
    });
}

#[test]
fn an_assignment_from_columns_that_do_not_differ_is_exact() {
    let s = with_log();
    s.commit("bad", "UPDATE users SET logins = 0");
    s.commit(
        "salt",
        "UPDATE users SET password = md5(password || note), logins = logins + 1",
    );
    s.assert_exact_without(&["bad"]);
    s.assert_undoes(&["bad"]);
}

#[test]
fn one_from_before_the_exclusion_is_compared_too() {
    let s = scenario(Tracking::WithoutColumn, USERS, &["users"]);
    s.commit("bad", "UPDATE users SET logins = 0");
    s.commit("copy", "UPDATE users SET note = logins");
    s.run("SELECT prov_exclude('users', 'note')");
    assert_eq!(s.caveats(&["bad"]), ["incomplete|users|copy"]);
}

#[test]
fn rows_that_only_it_tells_apart_are_a_caveat() {
    let s = scenario(Tracking::WithoutColumn, USERS, &["users"]);
    s.alter("ALTER TABLE users DROP CONSTRAINT users_pkey");
    s.commit(
        "twin",
        "INSERT INTO users VALUES (1, 'opensesame', 10, 'a')",
    );
    s.run("VACUUM FULL users");
    assert_eq!(s.caveats(&["twin"]), ["incomplete|users|NULL"]);
    assert!(!is_stored(&s));
}

#[test]
fn a_policy_that_reads_it_counts() {
    let setup = format!("{USERS} CREATE TABLE log (n int)");
    let s = scenario(Tracking::WithColumn, &setup, &["users", "log"]);
    let role = s.role("reader");
    s.run(&format!(
        "GRANT ALL ON users, log TO {role}; ALTER TABLE users ENABLE ROW LEVEL SECURITY;
         CREATE POLICY active ON users USING (password <> 'locked')"
    ));
    s.labelled("lock", "UPDATE users SET password = 'locked' WHERE id = 1");
    s.connect_as(&role)
        .labelled("count", "INSERT INTO log SELECT count(*) FROM users");
    assert_eq!(
        s.caveats(&["lock"]),
        ["by-effect|log|count", "incomplete|users|lock"]
    );
}
