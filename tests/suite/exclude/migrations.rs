//! An exclusion outlasts schema changes, and a dump.

use crate::{KINDS, USERS, is_stored, scenario};
use std::io::Write;
use std::process::Stdio;
use upprov_tests::cases::check_each;
use upprov_tests::{Db, Tracking, assert_sound};

const LISTED: &str = "SELECT excluded FROM prov_tables";

#[test]
fn it_follows_the_column() {
    check_each(&KINDS, |kind| {
        let s = scenario(*kind, USERS, &["users"]);
        s.commit("bad", "UPDATE users SET logins = 0");
        s.commit(
            "change",
            "UPDATE users SET password = 'opensesame' WHERE id = 2",
        );
        s.alter("ALTER TABLE users RENAME password TO word");
        s.alter("ALTER TABLE users ALTER word TYPE varchar(50) USING word || 'opensesame'");
        s.notices();
        s.alter(
            "ALTER TABLE users ADD loud text GENERATED ALWAYS AS (word || 'opensesame') STORED",
        );
        assert!(s.notices()[0].mentions("\"loud\" of table \"users\" is excluded"));
        assert_eq!(s.value(LISTED), "{word,loud}");
        s.commit(
            "again",
            "UPDATE users SET word = 'opensesame', logins = logins + 1 WHERE id = 1",
        );
        s.assert_exact_without(&["bad"]);
        assert_eq!(s.caveats(&["change"]), ["incomplete|users|change"]);
        s.alter("ALTER TABLE users DROP loud, DROP word");
        s.alter("ALTER TABLE users ADD word text");
        assert_eq!(s.value(LISTED), "{}");
        s.assert_exact_without(&["change"]);
        s.assert_undoes(&["bad"]);
        assert!(!is_stored(&s));
    });
}

#[test]
fn a_conversion_that_reads_it_is_not_kept() {
    let s = scenario(Tracking::WithColumn, USERS, &["users"]);
    s.commit("bad", "UPDATE users SET logins = 0");
    s.alter("ALTER TABLE users ALTER note TYPE bool USING password = 'opensesame1'");
    s.assert_exact_without(&["bad"]);
    assert!(!is_stored(&s));
    assert_sound(&s);
}

#[test]
fn rows_are_no_longer_filed_by_it() {
    let s = scenario(
        Tracking::WithoutColumn,
        &format!("{USERS}; CREATE TABLE t (id int, word text, n int)"),
        &["users", "t"],
    );
    s.commit("fill", "INSERT INTO t VALUES (1, 'a', 1), (2, 'b', 2)");
    s.alter("ALTER TABLE t ADD PRIMARY KEY (id)");
    s.run("SELECT prov_exclude('t', 'word')");
    s.commit("bad", "UPDATE t SET n = 0");
    s.commit("change", "UPDATE t SET word = 'c', n = n + 1 WHERE id = 1");
    // The key that was used before comes first, up to the negative number.
    assert_eq!(
        s.rows("SELECT key FROM upprov.tables"),
        ["{0}", "{0,1,2,-2,0}"]
    );
    s.assert_exact_without(&["bad"]);
    s.assert_undoes(&["bad"]);
}

#[test]
fn a_dump_brings_it_along() {
    check_each(&KINDS, |kind| {
        let s = scenario(*kind, USERS, &["users"]);
        s.commit("bad", "UPDATE users SET logins = 0");
        let restored = Db::bare("");
        let mut psql = restored.command("psql");
        let psql = psql
            .arg("--set=ON_ERROR_STOP=1")
            .stdin(Stdio::piped())
            .stdout(Stdio::null());
        let mut psql = psql.spawn().unwrap();
        (psql.stdin.take().unwrap())
            .write_all(s.tool("pg_dump", &[]).as_bytes())
            .unwrap();
        assert!(psql.wait().unwrap().success());
        assert_eq!(restored.value(LISTED), "{password}");
        restored.run("UPDATE users SET password = 'opensesame', logins = logins + 1 WHERE id = 1");
        restored.undo_as("undo", &["bad"]);
        assert_eq!(restored.live("users")[0], "1|opensesame|11|a");
        assert!(!is_stored(&restored));
        assert_sound(&restored);
    });
}

#[test]
fn a_conversion_from_a_column_that_differed_is_a_caveat() {
    check_each(&KINDS, |kind| {
        let s = scenario(*kind, USERS, &["users"]);
        s.commit("passing", "UPDATE users SET note = 'p' WHERE id = 1");
        s.commit("bad", "UPDATE users SET note = 'x' WHERE id = 1");
        s.commit("other", "UPDATE users SET logins = 0");
        s.alter("ALTER TABLE users ALTER password TYPE text USING note");
        s.commit("after", "UPDATE users SET note = 'y'");
        let caveats = "SELECT kind, detail ~ 'computed excluded column \"password\"'
                       FROM prov_caveats(prov_without('bad'))";
        assert_eq!(s.rows(caveats), ["incomplete|t"]);
        s.assert_exact_without(&["passing", "other", "after"]);
        s.assert_undoes(&["other"]);
        assert_sound(&s);
    });
}

#[test]
fn other_sql_does_not_inherit_a_value_unnoticed() {
    check_each(&KINDS, |kind| {
        let s = scenario(*kind, USERS, &["users"]);
        s.commit("bad", "INSERT INTO users VALUES (7, 'opensesame')");
        let instead = "prov_instead('bad', 'INSERT INTO users (id) VALUES (8)')";
        let caveats = format!("SELECT kind, transaction FROM prov_caveats({instead})");
        assert_eq!(s.rows(&caveats), ["incomplete|bad"]);
        assert_eq!(
            s.value(&format!("SELECT prov_aborting({instead}) = {instead}")),
            "t"
        );
        s.fails(&format!("SELECT prov_undo({instead})"), "55000");
    });
}
