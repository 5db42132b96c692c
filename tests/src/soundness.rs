//! The check that ends most tests.

use crate::Session;

/// Checks that some table is tracked, and that `prov_verify` finds nothing in any.
#[track_caller]
pub fn assert_sound(session: &Session) {
    let tables = session.rows("SELECT relation::oid FROM prov_tables");
    assert!(!tables.is_empty(), "no table is tracked");
    for table in tables {
        let problems = session.rows(&format!(
            "SELECT {table}::regclass, problem FROM prov_verify({table}) LIMIT 10"
        ));
        assert!(problems.is_empty(), "prov_verify found {problems:#?}");
    }
}
