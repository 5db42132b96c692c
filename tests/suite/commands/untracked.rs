//! A difference can pass through a table that has no history.

use crate::{assert_doubted, scenario};
use upprov_tests::Scenario;
use upprov_tests::cases::check_each;

const OBJECTS: &str = "CREATE TABLE stage (n int); CREATE TABLE relay (n int);
    CREATE TABLE lookup (n int); INSERT INTO lookup VALUES (5);
    CREATE MATERIALIZED VIEW rates AS SELECT n FROM rate";

fn after(commands: &[&str]) -> Scenario {
    let s = scenario(OBJECTS);
    s.commit("slip", "UPDATE rate SET n = 0");
    commands.iter().for_each(|sql| s.commit("later", sql));
    s
}

fn take_from(table: &str) -> String {
    format!("UPDATE item SET n = (SELECT max(n) FROM {table})")
}

#[test]
fn what_may_have_received_a_difference_passes_it_on() {
    let cases: [(&[&str], &str); 8] = [
        (&["CREATE TEMP TABLE copy AS SELECT n FROM rate"], "copy"),
        (&["REFRESH MATERIALIZED VIEW rates"], "rates"),
        (&["CREATE TABLE copy AS SELECT n FROM rate"], "copy"),
        (&["INSERT INTO stage SELECT n FROM rate"], "stage"),
        (
            &[
                "INSERT INTO stage SELECT n FROM rate",
                "ALTER TABLE stage RENAME TO copy",
            ],
            "copy",
        ),
        (
            &[
                "INSERT INTO stage SELECT n FROM rate",
                "INSERT INTO relay TABLE stage",
            ],
            "relay",
        ),
        (
            &[
                "CREATE TEMP TABLE copy AS SELECT n FROM rate",
                "INSERT INTO relay TABLE copy",
            ],
            "relay",
        ),
        (
            &[
                "DO $$ BEGIN IF EXISTS (SELECT FROM rate WHERE n > 0) THEN INSERT INTO stage VALUES (1); END IF; END $$",
            ],
            "stage",
        ),
    ];
    check_each(&cases, |(commands, table)| {
        let s = after(commands);
        assert_eq!(s.caveats(&["slip"]), [""; 0]);
        s.commit("last", &take_from(table));
        assert_eq!(s.caveats(&["slip"]), ["by-effect|item|last"]);
        assert_doubted(&s, "item");
    });
}

#[test]
fn so_does_what_the_switched_off_transaction_wrote() {
    let s = scenario(OBJECTS);
    s.commit(
        "slip",
        "INSERT INTO stage VALUES (1); DELETE FROM bystander",
    );
    s.commit("last", &take_from("stage"));
    assert_doubted(&s, "item");
}

#[test]
fn a_table_that_received_none_does_not() {
    let s = after(&["INSERT INTO stage SELECT n FROM rate", &take_from("lookup")]);
    s.assert_exact_without(&["slip"]);
    let s = after(&[&take_from("stage"), "INSERT INTO stage SELECT n FROM rate"]);
    s.assert_exact_without(&["slip"]);
}

#[test]
fn a_routine_may_have_read_one_before_the_library_loaded() {
    let cases = [
        (
            "DROP MATERIALIZED VIEW rates; INSERT INTO stage SELECT n FROM rate",
            "stage",
        ),
        ("REFRESH MATERIALIZED VIEW rates", "rates"),
    ];
    check_each(&cases, |(fill, table)| {
        let s = after(&[fill]);
        s.connect().run(&format!(
            "DO $$ DECLARE v int; BEGIN SELECT max(n) INTO v FROM {table}; UPDATE item SET n = v; END $$"
        ));
        assert_doubted(&s, "item");
    });
}

#[test]
fn tracking_it_later_does_not_clear_it() {
    let s = after(&["INSERT INTO stage SELECT n FROM rate"]);
    s.run("SELECT prov_track('stage')");
    assert_doubted(&s, "stage");
}

#[test]
fn a_slip_can_change_an_untracked_table_without_a_plan() {
    let slips = [
        "TRUNCATE lookup",
        "COPY lookup FROM PROGRAM 'echo 9'",
        "ALTER TABLE lookup ALTER n TYPE int USING n + 1",
    ];
    check_each(&slips, |slip| {
        let s = scenario(OBJECTS);
        s.commit("slip", &format!("UPDATE rate SET n = 0; {slip}"));
        s.commit("last", &take_from("lookup"));
        assert_doubted(&s, "item");
    });
}

#[test]
fn rows_pass_between_the_members_of_an_untracked_family() {
    let fill = "INSERT INTO stage SELECT n FROM rate";
    let joins = [
        "CREATE TABLE whole (n int) PARTITION BY LIST (n); ALTER TABLE whole ATTACH PARTITION stage DEFAULT",
        "CREATE TABLE whole (n int); ALTER TABLE stage INHERIT whole",
    ];
    check_each(&joins, |join| {
        let s = after(&[join, fill, &take_from("whole")]);
        assert_doubted(&s, "item");
    });
    assert_doubted(&after(&[fill, joins[0], &take_from("whole")]), "item");
}
