//! What-ifs and undos, against a replay on untracked tables.

use crate::{KINDS, USERS, force_undo, is_stored, scenario};
use upprov_tests::cases::check_each;
use upprov_tests::{Tracking, assert_sound, trigger};

const PARTITIONED: &str = "
    CREATE TABLE users (id int PRIMARY KEY, password text NOT NULL DEFAULT 'unset',
                        logins int DEFAULT 0, note text) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF users FOR VALUES FROM (0) TO (3);
    CREATE TABLE high (note text, logins int, password text NOT NULL, id int NOT NULL);
    ALTER TABLE users ATTACH PARTITION high DEFAULT;
    INSERT INTO users SELECT n, 'opensesame' || n, 10 * n, chr(96 + n) FROM generate_series(1, 3) n;";

const KEYLESS: &str = "ALTER TABLE users DROP CONSTRAINT users_pkey;";

/// Each kind of table, with `more` in its setup.
fn each_table(more: &str, check: impl Fn(upprov_tests::Scenario)) {
    let cases = [
        (Tracking::WithColumn, USERS.to_owned()),
        (Tracking::WithoutColumn, USERS.to_owned()),
        (Tracking::WithColumn, format!("{USERS}{KEYLESS}")),
        (Tracking::WithColumn, PARTITIONED.to_owned()),
        (Tracking::WithoutColumn, PARTITIONED.to_owned()),
    ];
    check_each(&cases, |(kind, setup)| {
        check(scenario(*kind, &format!("{setup}{more}"), &["users"]))
    });
}

#[test]
fn the_rest_of_a_statement_stays_exact() {
    each_table("", |s| {
        s.commit(
            "bad",
            "UPDATE users SET logins = 0, id = id + 10 * (id = 2)::int",
        );
        s.commit(
            "change",
            "UPDATE users SET password = 'opensesame', logins = logins + 1 WHERE id = 1",
        );
        s.commit(
            "like",
            "UPDATE users SET password = md5(password), note = note || 'x' WHERE note LIKE 'c%'",
        );
        s.commit("join", "INSERT INTO users VALUES (4, 'opensesame4', 40)");
        assert_eq!(s.statements_of("change"), ["row-local|1"]);
        assert_eq!(
            s.value("SELECT sql FROM prov_statements WHERE transaction = 'change'"),
            "UPDATE users SET logins = (logins + 1), password = ? WHERE (id = 1)"
        );
        s.assert_exact_without(&["bad"]);
        s.assert_exact_without(&["join"]);
        s.assert_undoes(&["bad"]);
        assert!(!is_stored(&s));
    });
}

#[test]
fn a_later_primary_key_may_hold_the_column() {
    check_each(&KINDS, |kind| {
        let s = scenario(*kind, USERS, &["users"]);
        s.alter("ALTER TABLE users DROP CONSTRAINT users_pkey, ADD PRIMARY KEY (password)");
        let before = s.bag("SELECT id, password, logins FROM users");
        s.commit("bad", "UPDATE users SET logins = 0");
        let what_if =
            "SELECT id, password, logins FROM prov_what_if(NULL::users, prov_without('bad'))";
        assert_eq!(s.bag(what_if), before);
        let keys = "SELECT key -> 'id' FROM prov_diff(prov_without('bad')) ORDER BY 1";
        assert_eq!(s.rows(keys), ["1", "2", "3"]);
        match kind {
            Tracking::WithColumn => assert_eq!(s.caveats(&["bad"]), [""; 0]),
            Tracking::WithoutColumn => assert_eq!(s.caveats(&["bad"]), ["incomplete|users|NULL"]),
        }
        force_undo(&s, "bad");
        assert_eq!(s.bag("SELECT id, password, logins FROM users"), before);
        assert!(!is_stored(&s));
    });
}

#[test]
fn commands_that_do_not_use_the_column_run_again() {
    let more = "ALTER TABLE users ALTER password DROP DEFAULT;
                ALTER TABLE users ADD CHECK (password <> '' OR logins < 0)";
    each_table(more, |s| {
        s.commit("bad", "UPDATE users SET logins = 0 WHERE id = 1");
        s.commit(
            "sum",
            "UPDATE users SET logins = logins + (SELECT sum(logins) FROM users)",
        );
        s.commit(
            "change",
            "UPDATE users SET password = 'opensesame' WHERE id = 2",
        );
        s.commit("leave", "DELETE FROM users WHERE id = 3");
        assert_eq!(s.statements_of("sum"), ["re-run|3"]);
        s.assert_exact_without(&["bad"]);
        s.assert_undoes(&["bad"]);
        assert!(!is_stored(&s));
    });
}

#[test]
fn triggers_that_do_not_use_it_are_fired_again() {
    let double = "NEW.note := NEW.logins * 2; RETURN NEW";
    each_table(
        &trigger("double", "BEFORE UPDATE ON users FOR EACH ROW", double),
        |s| {
            s.commit("bad", "UPDATE users SET logins = 0");
            s.commit(
                "change",
                "UPDATE users SET password = 'opensesame', logins = logins + 1 WHERE id = 1",
            );
            s.assert_exact_without(&["bad"]);
            s.assert_undoes(&["bad"]);
            assert!(!is_stored(&s));
        },
    );
}

#[test]
fn a_switched_off_assignment_is_a_caveat_and_is_not_undone() {
    each_table("", |s| {
        s.commit(
            "same",
            "UPDATE users SET password = 'opensesame2', note = 'z' WHERE id = 2",
        );
        s.commit(
            "bad",
            "UPDATE users SET password = 'new', logins = 0 WHERE id = 1",
        );
        s.assert_exact_without(&["same"]);
        assert_eq!(s.caveats(&["bad"]), ["incomplete|users|bad"]);
        assert_eq!(s.what_if("users", &["bad"])[0], "1|new|10|a");
        s.fails("SELECT * FROM prov_undo(prov_without('bad'))", "55000");
        force_undo(&s, "bad");
        assert_eq!(s.live("users")[0], "1|new|10|a");
        assert_sound(&s);
    });
}

#[test]
fn so_is_one_that_meets_other_rows() {
    check_each(&["logins = 0", "logins = 10"], |condition| {
        let s = scenario(Tracking::WithColumn, USERS, &["users"]);
        s.commit("bad", "UPDATE users SET logins = 0 WHERE id = 1");
        s.commit(
            "lock",
            &format!("UPDATE users SET password = '' WHERE {condition}"),
        );
        assert_eq!(s.caveats(&["bad"]), ["incomplete|users|lock"]);
    });
}

#[test]
fn a_statement_that_reads_it_is_by_effect() {
    check_each(&KINDS, |kind| {
        let s = scenario(
            *kind,
            &format!("{USERS} CREATE TABLE log (id int)"),
            &["users", "log"],
        );
        s.commit("other", "UPDATE users SET logins = 0 WHERE id = 2");
        s.commit("note", "UPDATE users SET note = 'z' WHERE id = 1");
        s.commit("bad", "UPDATE users SET logins = 0 WHERE id = 1");
        s.commit(
            "login",
            "UPDATE users SET logins = logins + 1 WHERE id = 1 AND password = 'opensesame1'",
        );
        assert_eq!(s.statements_of("login"), ["by-effect|1"]);
        s.assert_exact_without(&["other", "note"]);
        assert_eq!(s.caveats(&["bad"]), ["by-effect|users|login"]);
        s.commit("change", "UPDATE users SET password = 'new' WHERE id = 3");
        s.commit(
            "find",
            "INSERT INTO log SELECT id FROM users WHERE password = 'new'",
        );
        s.assert_exact_or_warned_without(&["change"]);
    });
}

#[test]
fn a_row_that_comes_back_has_the_defaults() {
    each_table("", |s| {
        let before = s.now();
        s.commit("bad", "DELETE FROM users WHERE id = 3");
        assert_eq!(s.caveats(&["bad"]), ["incomplete|users|NULL"]);
        assert_eq!(s.what_if("users", &["bad"])[2], "3|unset|30|c");
        s.notices();
        let past = format!("SELECT password FROM prov_as_of(NULL::users, '{before}') WHERE id = 3");
        assert_eq!(s.value(&past), "unset");
        assert!(s.warnings()[0].mentions("excluded column \"password\""));
        force_undo(&s, "bad");
        assert_eq!(s.live("users")[2], "3|unset|30|c");
        assert!(!is_stored(&s));
        assert_sound(&s);
    });
}

#[test]
fn only_an_undo_draws_from_a_sequence_and_none_invents_a_value() {
    let setup =
        format!("{USERS} ALTER TABLE users ALTER password DROP DEFAULT, ADD n serial UNIQUE");
    let s = scenario(Tracking::WithColumn, &setup, &["users"]);
    s.run("SELECT prov_exclude('users', 'n')");
    s.commit("bad", "DELETE FROM users WHERE id > 1");
    assert_eq!(
        s.caveats(&["bad"]),
        ["incomplete|users|NULL", "not-null|users|NULL"]
    );
    assert_eq!(s.value("SELECT last_value FROM users_n_seq"), "3");
    let refusal = s.fails(
        "SELECT prov_undo(prov_without('bad'), force => true)",
        "23502",
    );
    assert!(refusal.hint.contains("a default"), "{refusal:?}");
    s.run("ALTER TABLE users ALTER password SET DEFAULT gen_random_uuid()");
    force_undo(&s, "bad");
    assert_eq!(
        s.rows("SELECT count(DISTINCT password), count(DISTINCT n) FROM users"),
        ["3|3"]
    );
    assert_sound(&s);
}

#[test]
fn every_way_to_look_shows_todays_value() {
    each_table("", |s| {
        let before = s.now();
        s.commit("bad", "UPDATE users SET logins = 0 WHERE id <> 2");
        s.commit("change", "UPDATE users SET password = 'new' WHERE id = 3");
        let expected = ["opensesame1|10", "opensesame2|20", "new|30"];
        let all = |source: &str| {
            s.rows(&format!(
                "SELECT password, logins FROM {source} ORDER BY id"
            ))
        };
        assert_eq!(
            all(&format!("prov_as_of(NULL::users, '{before}')")),
            expected
        );
        for enter in [
            "prov_enter(prov_without('bad'))".into(),
            format!("prov_enter_as_of('{before}')"),
        ] {
            s.run(&format!("BEGIN; SELECT {enter}"));
            assert_eq!(all("users"), expected);
            s.run("COMMIT");
        }
        let versions = "SELECT \"row\" ? 'password', \"row\" -> 'logins'
                        FROM users u, prov_history(u.prov) WHERE id = 3 ORDER BY version";
        assert_eq!(s.rows(versions), ["f|30", "f|0", "f|0"]);
        let changes = "SELECT old, new FROM prov_changes('change')";
        assert_eq!(s.rows(changes), ["{}|{}"]);
        assert_eq!(s.warnings(), []);
    });
}

#[test]
fn noise_that_is_generated_or_stamped_costs_no_exactness() {
    let setup = format!(
        "{USERS} ALTER TABLE users ADD seen timestamptz, ADD twice int GENERATED ALWAYS AS (logins * 2) STORED; {}",
        trigger(
            "stamp",
            "BEFORE UPDATE ON users FOR EACH ROW",
            "NEW.seen := now(); RETURN NEW"
        )
    );
    check_each(&KINDS, |kind| {
        let s = scenario(*kind, &setup, &["users"]);
        s.run("SELECT prov_exclude('users', 'seen', 'twice')");
        s.commit("bad", "UPDATE users SET logins = 0 WHERE id = 1");
        s.commit("login", "UPDATE users SET logins = logins + 1");
        assert_eq!(s.caveats(&["bad"]), ["incomplete|users|bad"]);
        let (expected, seen) = (
            s.what_if("users", &["bad"]),
            s.value("SELECT max(seen) FROM users"),
        );
        assert_eq!(expected[0], format!("1|opensesame1|11|a|{seen}|22"));
        force_undo(&s, "bad");
        assert_eq!(s.live("users"), expected);
    });
}

#[test]
fn earlier_history_keeps_its_answers() {
    check_each(&KINDS, |kind| {
        let s = scenario(*kind, USERS, &["users"]);
        s.commit("bad", "UPDATE users SET logins = 0");
        s.commit(
            "by_note",
            "UPDATE users SET logins = logins + 1 WHERE note = 'a'",
        );
        s.commit(
            "sum",
            "UPDATE users SET logins = logins + (SELECT max(logins) FROM users)",
        );
        s.commit("old", "UPDATE users SET note = 'old' WHERE id = 2");
        s.run("SELECT prov_exclude('users', 'note')");
        s.commit(
            "new",
            "UPDATE users SET note = 'new', logins = logins * 2 WHERE id = 1",
        );
        s.assert_exact_without(&["bad"]);
        assert_eq!(s.caveats(&["old"]), ["incomplete|users|old"]);
        s.assert_undoes(&["bad"]);
    });
}
