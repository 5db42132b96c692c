//! What `prov_exclude` takes, and from whom.

use crate::{USERS, scenario};
use upprov_tests::Tracking;
use upprov_tests::cases::check_each;

#[test]
fn it_refuses_what_cannot_work() {
    let setup = format!(
        "{USERS} CREATE TABLE loose (a int, b int); CREATE TABLE plain (a int);
         CREATE TABLE posts (author int REFERENCES users ON DELETE CASCADE, day int, body text,
                             slug text GENERATED ALWAYS AS (lower(body)) STORED) PARTITION BY LIST ((day % 2));
         CREATE TABLE odd PARTITION OF posts (PRIMARY KEY (slug)) FOR VALUES IN (1)"
    );
    let s = scenario(Tracking::WithColumn, &setup, &["users", "posts"]);
    s.run("SELECT prov_track('loose', add_column => false)");
    let cases = [
        ("'users', 'note', 'id'", "0A000", "primary key"),
        ("'users', 'prov'", "0A000", "knows the rows"),
        ("'posts', 'author'", "0A000", "Foreign key"),
        ("'posts', 'day'", "0A000", "partition key"),
        ("'posts', 'body'", "0A000", "\"slug\""),
        ("'loose', 'b'", "0A000", "Add a primary key"),
        ("'users', 'Note'", "42703", "does not exist"),
        ("'users', 'ctid'", "42703", "does not exist"),
        ("'users', 'note', NULL", "22004", ""),
        ("'users', VARIADIC NULL", "22004", ""),
        ("NULL, 'note'", "22004", ""),
        ("'plain', 'a'", "55000", "not tracked"),
    ];
    check_each(&cases, |(arguments, code, words)| {
        let report = s.fails(&format!("SELECT prov_exclude({arguments})"), code);
        assert!(report.mentions(words), "{report:?}");
    });
    s.error("SELECT prov_exclude('odd', 'body')");
    s.fails(
        "UPDATE users SET logins = length(prov_exclude('users', 'note')::text)",
        "55006",
    );
    assert_eq!(
        s.bag("SELECT excluded FROM prov_tables"),
        ["{password}", "{}", "{}"]
    );
}

#[test]
fn only_the_owner_calls_it_and_again_is_harmless() {
    let s = scenario(Tracking::WithColumn, USERS, &["users"]);
    let role = s.role("writer");
    s.run(&format!("GRANT ALL ON users TO {role}"));
    let session = s.connect_as(&role);
    session.fails("SELECT prov_exclude('users', 'note')", "42501");
    s.run(&format!("ALTER TABLE users OWNER TO {role}"));
    session.run("BEGIN; SELECT prov_exclude('users', 'logins'); ROLLBACK");
    session.run(
        "SELECT prov_exclude('users', 'note', 'note'); SELECT prov_exclude('users', 'note', 'password');
         SELECT prov_exclude('users', VARIADIC '{}')",
    );
    assert_eq!(session.notices(), []);
    assert_eq!(
        session.value("SELECT excluded FROM prov_tables"),
        "{password,note}"
    );
    session.run("SELECT prov_untrack('users')");
    assert_eq!(s.value("SELECT count(*) FROM upprov.exclusions"), "0");
}
