//! Code that only reads can still decide whether its transaction commits.

use crate::{assert_doubted, function, scenario};
use upprov_tests::cases::check_each;

const GUARD: &str = "IF (SELECT max(n) FROM rate) > 5 THEN RAISE 'too high'; END IF";
const WRITE: &str = "UPDATE item SET n = n + 1";

#[test]
fn a_guard_that_read_a_difference_puts_its_transaction_in_doubt() {
    let deferred = function("late", "trigger", &format!("{GUARD}; RETURN NULL"))
        + "CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON item INITIALLY DEFERRED
           FOR EACH ROW WHEN (new.n > old.n) EXECUTE FUNCTION late()";
    let guard = function("guard", "void", GUARD);
    let cases = [
        (guard.as_str(), format!("SELECT guard(); {WRITE}")),
        (guard.as_str(), format!("{WRITE}; SELECT guard()")),
        ("", format!("DO $$ BEGIN {GUARD}; END $$; {WRITE}")),
        (deferred.as_str(), WRITE.to_owned()),
    ];
    check_each(&cases, |(objects, later)| {
        let s = scenario(objects);
        s.commit("slip", "UPDATE rate SET n = 0");
        s.commit("later", later);
        assert_doubted(&s, "item");
    });
}

#[test]
fn a_guard_that_read_no_difference_is_no_cause() {
    let s = scenario(&function(
        "guard",
        "void",
        "ASSERT EXISTS (SELECT id FROM rate)",
    ));
    s.commit("slip", "UPDATE rate SET n = 0");
    s.commit("later", &format!("SELECT guard(); {WRITE}"));
    s.assert_exact_without(&["slip"]);
}

#[test]
fn a_read_stays_a_read() {
    let s = scenario(&function(
        "guard",
        "void",
        "ASSERT EXISTS (SELECT FROM rate)",
    ));
    s.run("BEGIN; SELECT guard()");
    assert_eq!(
        s.value("SELECT pg_current_xact_id_if_assigned() IS NULL"),
        "t"
    );
    s.run("COMMIT");
    assert_eq!(s.value("SELECT count(*) FROM prov_transactions"), "0");
}
