//! Tries a statement on rows that were deleted before it ran, which no row trigger can have seen.

use crate::{Db, assert_sound, unique_name};

/// `setup` creates and fills a table `t` that has an integer column `id`. In the world where an
/// earlier `DELETE` of some or all rows never ran, `write` must do what it does to an untracked
/// `t`, without a warning. Returns the classes of its statements.
pub fn check_on_deleted_rows(db: &Db, setup: &str, write: impl Fn(&Db)) -> Vec<String> {
    let reset = || db.run(&format!("DROP TABLE IF EXISTS t CASCADE; {setup}"));
    reset();
    let input = db.live("t");
    write(db);
    let replayed = db.live("t");
    assert_ne!(replayed, input, "the statement must change something");

    let mut classes = Vec::new();
    for deleted in ["id % 2 = 1", "true"] {
        reset();
        db.run("SELECT prov_track('t')");
        let label = unique_name("deletion");
        db.labelled(&label, &format!("DELETE FROM t WHERE {deleted}"));
        write(db);
        // Another connection has only the journal to go by.
        let reader = db.connect();
        assert_eq!(reader.what_if("t", &[&label]), replayed, "after {deleted}");
        assert_eq!(reader.warnings(), []);
        assert_sound(&reader);
        classes.extend(reader.rows(&format!(
            "SELECT class FROM prov_statements WHERE transaction <> '{label}'"
        )));
    }
    assert!(!classes.is_empty(), "no statement was recorded");
    classes.sort();
    classes.dedup();
    classes
}
