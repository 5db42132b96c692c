//! The checks that end most tests: tables agree with their history.

use crate::{Session, literal};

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

impl Session {
    /// `prov_verify` finds nothing, and the empty valuation gives the live table.
    #[track_caller]
    pub fn assert_consistent(&self, table: &str) {
        let problems = self.rows(&format!("SELECT * FROM prov_verify({})", literal(table)));
        assert!(problems.is_empty(), "{table}: {problems:#?}");
        assert_eq!(
            self.bag(&format!(
                "SELECT * FROM prov_what_if(NULL::{table}, '{{}}')"
            )),
            self.bag(&format!("SELECT * FROM {table}")),
            "the empty valuation (left) is not the live {table}"
        );
        let untrue =
            format!("SELECT * FROM {table} r WHERE prov_eval(r.prov,  '{{}}') IS NOT TRUE");
        assert_eq!(self.rows(&untrue), [""; 0], "{untrue}");
    }
}
