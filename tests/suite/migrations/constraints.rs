//! A `NOT NULL` or a `CHECK` that was added later says nothing of the versions that were gone by then.

use upprov_tests::{Db, Tracking};

/// Without `bad`, `raise` makes a version with NULL and -9, which `fill` ends.
fn caveats_with(
    tracking: Tracking,
    at_first: &str,
    before_fill: &str,
    at_last: &str,
) -> Vec<String> {
    let db = Db::new();
    db.run(
        "CREATE TABLE t (id int PRIMARY KEY, n int, note text); INSERT INTO t VALUES (1, 1, 'a')",
    );
    db.run(at_first);
    db.run(&tracking.sql("t"));
    db.labelled("bad", "UPDATE t SET n = 100");
    db.labelled(
        "raise",
        "UPDATE t SET n = n - 10, note = CASE WHEN n > 50 THEN note END",
    );
    db.run(before_fill);
    db.labelled(
        "fill",
        "UPDATE t SET n = abs(n), note = coalesce(note, 'b')",
    );
    db.run(at_last);
    assert_eq!(db.what_if("t", &["bad"]), ["1|9|b"]);
    db.caveats(&["bad"])
}

#[test]
fn only_the_versions_that_met_a_constraint_are_tested() {
    let add = "ALTER TABLE t ALTER note SET NOT NULL, ADD CONSTRAINT sane CHECK (n > 0)";
    let drop = "ALTER TABLE t ALTER note DROP NOT NULL, DROP CONSTRAINT sane";
    let disguise = "ALTER TABLE t ALTER note TYPE varchar(3); ALTER TABLE t RENAME note TO remark;
                    ALTER TABLE t RENAME CONSTRAINT sane TO sound";
    let both = ["check|t|raise", "not-null|t|raise"];
    for tracking in [Tracking::WithColumn, Tracking::WithoutColumn] {
        let caveats = |first, middle, last| caveats_with(tracking, first, middle, last);
        assert_eq!(caveats("", "", add), [""; 0]);
        assert_eq!(caveats("", add, ""), both);
        assert_eq!(caveats(add, drop, add), both);
        assert_eq!(caveats(add, "", disguise), both);
    }
}
