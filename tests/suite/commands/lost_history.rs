//! Removing one table's history leaves the doubt that passed through it.

use crate::{assert_doubted, scenario};
use upprov_tests::cases::check_each;

const COPY: &str = "UPDATE item SET n = (SELECT max(n) FROM rate)";

#[test]
fn of_the_table_that_was_written() {
    let s = scenario("");
    s.commit("slip", "UPDATE rate SET n = 0");
    s.commit("unrelated", "INSERT INTO bystander VALUES (1)");
    s.commit("copy", COPY);
    s.run("SELECT prov_forget('item', clock_timestamp())");
    assert_eq!(s.caveats(&["slip"]), ["incomplete|item|NULL"]);
    assert_doubted(&s, "item");
    assert_eq!(s.caveats(&["unrelated"]), [""; 0]);
}

#[test]
fn of_a_table_on_the_way() {
    let losses = [
        "SELECT prov_forget('item', clock_timestamp())",
        "SELECT prov_untrack('item')",
        "DROP TABLE item",
    ];
    check_each(&losses, |loss| {
        let s = scenario("");
        s.commit("slip", "UPDATE rate SET n = 0");
        s.commit("copy", COPY);
        s.commit("last", "INSERT INTO bystander SELECT n FROM item");
        s.run(loss);
        assert_doubted(&s, "bystander");
    });
}

#[test]
fn of_a_table_that_is_read_afterwards() {
    let losses = [
        "SELECT prov_forget('rate', clock_timestamp())",
        "SELECT prov_untrack('rate')",
    ];
    check_each(&losses, |loss| {
        let s = scenario("");
        s.commit("slip", "UPDATE rate SET n = 0; DELETE FROM bystander");
        s.run(loss);
        s.commit("copy", COPY);
        assert_doubted(&s, "item");
    });
}
