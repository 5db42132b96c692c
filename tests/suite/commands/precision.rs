//! A command that could not have seen a difference raises no alarm.

use crate::{function, scenario};
use upprov_tests::cases::check_each;
use upprov_tests::trigger;

#[test]
fn reads_of_other_columns_and_of_other_tables() {
    let commands = [
        "UPDATE item SET n = (SELECT max(n) FROM rate)",
        "INSERT INTO item SELECT id + 10, n FROM rate",
        "DO $$ DECLARE v int; BEGIN SELECT max(n) INTO v FROM rate; UPDATE item SET n = v; END $$",
        "DO $$ BEGIN UPDATE rate SET n = n + 1; DELETE FROM item WHERE id = 1; END $$",
        "DO $$ BEGIN UPDATE rate SET n = n + 1; IF FOUND THEN DELETE FROM item; END IF; END $$",
        "UPDATE item SET n = 0 RETURNING (SELECT max(tag) FROM rate)",
        "SELECT longest(); DELETE FROM item WHERE id = 1",
        "WITH new AS (INSERT INTO rate VALUES (9, 9) RETURNING id) INSERT INTO item TABLE new",
    ];
    check_each(&commands, |sql| {
        let s = scenario(&function(
            "longest",
            "text",
            "RETURN (SELECT max(tag) FROM rate)",
        ));
        s.commit("slip", "UPDATE rate SET tag = 'oops'");
        s.commit("later", sql);
        s.assert_exact_without(&["slip"]);
        s.assert_undoes(&["slip"]);
    });
}

#[test]
fn a_trigger_that_counts_rows_which_are_the_same() {
    let total = "UPDATE rate SET n = n + 1 WHERE id = NEW.id;
                 IF NOT FOUND THEN INSERT INTO rate VALUES (NEW.id, 1); END IF; RETURN NULL";
    let s = scenario(&trigger(
        "total",
        "AFTER UPDATE ON item FOR EACH ROW",
        total,
    ));
    s.commit("slip", "DELETE FROM rate WHERE id = 2");
    s.commit("later", "UPDATE item SET n = 0 WHERE id = 1");
    s.assert_exact_without(&["slip"]);
}

#[test]
fn a_foreign_keys_check_is_no_read() {
    let s = scenario("ALTER TABLE item ADD FOREIGN KEY (id) REFERENCES rate");
    s.commit("slip", "INSERT INTO rate VALUES (4, 0)");
    s.commit(
        "later",
        "INSERT INTO rate VALUES (3, 0); INSERT INTO item VALUES (3, 0)",
    );
    s.assert_exact_without(&["slip"]);
}
