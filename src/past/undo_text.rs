//! An undo, as the call that made it.

use super::snapshot::{HistorySnapshot, Undo};
use super::spans;
use crate::history::choices::Choice;
use crate::history::undos::Subject;
use crate::pg::backend::quoting::quote_literal;
use crate::pg::catalog;

const SHOWN_UNDONE: usize = 20;

/// `show` gives what the caller may see of a statement that was put in place of others.
pub fn call(past: &HistorySnapshot, undo: &Undo, show: impl Fn(&str) -> Option<String>) -> String {
    let name = |subject: &Subject| match subject {
        Subject::Transaction(part) => past.reader.name(*part),
        Subject::Row(row) => past.row_variable(*row).name(),
    };
    let subjects = undo.subjects.iter().take(SHOWN_UNDONE + 1);
    let mut off: Vec<String> = subjects.map(|own| quote_literal(&name(own))).collect();
    let mut calls = Vec::new();
    for choice in &undo.choices {
        match &**choice {
            Choice::Without(span) if off.len() <= SHOWN_UNDONE => {
                off.push(quote_literal(&spans::name_of(past, span)));
            }
            Choice::Instead(span, script) => {
                let shown = script
                    .sql
                    .iter()
                    .map(|own| Some(quote_literal(&show(own)?)));
                let sql = shown
                    .collect::<Option<Vec<_>>>()
                    .filter(|all| !all.is_empty());
                let sql = sql.map_or("/* its SQL is not shown */".into(), |all| all.join(", "));
                let name = quote_literal(&spans::name_of(past, span));
                calls.push(format!("prov_instead({name}, {sql})"));
            }
            Choice::Keeping(table) => calls.extend(past.table(*table).map(|own| {
                let name = quote_literal(&catalog::visible_name(own.relation));
                format!("prov_keeping({name})")
            })),
            Choice::Without(_) | Choice::IgnoringWriteBacks => {}
        }
    }
    let more = if off.len() > SHOWN_UNDONE {
        " /* and more */"
    } else {
        ""
    };
    off.truncate(SHOWN_UNDONE);
    off.dedup();
    if !off.is_empty() {
        calls.insert(0, format!("prov_without({}{more})", off.join(", ")));
    }
    let mut valuation = calls.join(" || ");
    if undo
        .choices
        .iter()
        .any(|own| **own == Choice::IgnoringWriteBacks)
    {
        valuation = format!("prov_ignoring_write_backs({valuation})");
    }
    format!("SELECT * FROM prov_undo({valuation})")
}
