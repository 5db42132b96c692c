//! Excluded columns beside large values that updates leave alone, and as such values.

use crate::{KINDS, USERS, is_stored, scenario};
use upprov_tests::cases::check_each;
use upprov_tests::{Scenario, Tracking, assert_sound};

fn with_large_values(kind: Tracking) -> Scenario {
    let setup = format!(
        "{USERS} ALTER TABLE users ALTER password SET STORAGE EXTERNAL, ALTER note SET STORAGE EXTERNAL;
         UPDATE users SET password = repeat(password, 500), note = repeat(note, 5000)"
    );
    scenario(kind, &setup, &["users"])
}

#[test]
fn both_are_left_out_and_both_come_back() {
    check_each(&KINDS, |kind| {
        let s = with_large_values(*kind);
        s.commit("bad", "UPDATE users SET logins = 0");
        s.commit(
            "same",
            "UPDATE users SET password = password || '', logins = logins + 1",
        );
        s.commit(
            "change",
            "UPDATE users SET password = password || 'x' WHERE id = 1",
        );
        s.commit("read", "UPDATE users SET logins = logins + length(note)");
        s.commit(
            "sum",
            "UPDATE users SET logins = logins + (SELECT max(logins + length(note)) FROM users)",
        );
        s.assert_exact_without(&["bad"]);
        s.assert_exact_without(&["same"]);
        assert_eq!(s.caveats(&["change"]), ["incomplete|users|change"]);
        s.assert_undoes(&["bad"]);
        assert!(!is_stored(&s));
        assert_sound(&s);
    });
}

#[test]
fn a_value_that_was_omitted_can_be_excluded() {
    check_each(&KINDS, |kind| {
        let s = with_large_values(*kind);
        let before = s.now();
        s.commit("early", "UPDATE users SET logins = 5 WHERE id = 2");
        s.commit(
            "read",
            "UPDATE users SET logins = logins + length(note) WHERE id = 2",
        );
        s.commit("bad", "UPDATE users SET logins = 0 WHERE id <> 2");
        s.run("SELECT prov_exclude('users', 'note')");
        s.commit(
            "change",
            "UPDATE users SET note = 'new', logins = logins + 1 WHERE id = 1",
        );
        s.assert_exact_or_warned_without(&["early"]);
        s.assert_exact_without(&["bad"]);
        let past = format!("SELECT logins, length(note) FROM prov_as_of(NULL::users, '{before}')");
        assert_eq!(s.bag(&past), ["10|3", "20|5000", "30|5000"]);
        assert_eq!(s.warnings(), []);
        s.assert_undoes(&["bad"]);
        assert_sound(&s);
    });
}
