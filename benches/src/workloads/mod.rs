//! The tables and statements that the benchmarks run.

pub mod accounts;
pub mod dataset;
pub mod synthetic;
pub mod tpcc;

use upprov_tests::{Session, literal};

/// The empty valuation, as SQL.
pub const EVERYTHING: &str = "'{}'::jsonb";

/// The valuation that switches one variable off, as SQL.
pub fn without(variable: &str) -> String {
    format!("{}::jsonb", literal(&format!(r#"{{"{variable}": false}}"#)))
}

/// The variable of an input row that no statement has touched yet.
pub fn row_variable(session: &Session, table: &str, predicate: &str) -> String {
    session.value(&format!(
        "SELECT unnest(prov_variables(prov_expand(prov))) FROM {table} WHERE {predicate}"
    ))
}

/// Fails if the server has warned that an answer may be inexact.
#[track_caller]
pub fn assert_exact(session: &Session) {
    assert_eq!(
        session.warnings(),
        [],
        "these workloads have exact what-ifs"
    );
}
