//! The names of transactions and statements.

use super::snapshot::HistorySnapshot;
use crate::history::Header;
use upprov_algebra::Var;

/// Such as `tx#42.3`.
pub fn statement_name(transaction: i64, statement: u32) -> String {
    format!("{}.{statement}", Var::Tx(transaction as u64).name())
}

/// The reverse.
pub fn parse_statement(name: &str) -> Option<(i64, u32)> {
    let (transaction, statement) = name.rsplit_once('.')?;
    let Var::Tx(id) = Var::from_name(transaction) else {
        return None;
    };
    let (id, statement) = (id as i64, statement.parse().ok()?);
    (statement_name(id, statement) == name).then_some((id, statement))
}

/// The parts that a name stands for or lies in, and the statement if it names one. Each is found
/// through an index.
pub fn look_up(past: &HistorySnapshot, name: &str) -> (Vec<Header>, Option<u32>) {
    let headers = match Var::from_name(name) {
        Var::Tx(id) => past.reader.transaction(id as i64),
        Var::Row(_) => Vec::new(),
        Var::Name(label) => past.reader.labelled(&label),
    };
    match parse_statement(name).filter(|_| headers.is_empty()) {
        Some((id, statement)) => (past.reader.transaction(id), Some(statement)),
        None => (headers, None),
    }
}
