//! The undos that the paper's model cannot express.

use crate::history::Table;
use crate::history::choices::Choice;
use crate::past::snapshot::{HistorySnapshot, Undo};
use crate::pg::{Error, State};

/// Warns if one bears on `table`, and returns whether it did.
pub fn warn(past: &HistorySnapshot, table: &Table) -> bool {
    let bears = |undo: &&Undo| {
        let wrote =
            || (past.reader.header(undo.by)).is_some_and(|it| it.tables.contains(&table.id));
        undo.choices.iter().any(|choice| match **choice {
            Choice::Without(_) => false,
            Choice::Keeping(kept) => kept == table.id || wrote(),
            _ => wrote(),
        })
    };
    let Some(undo) = past.undos().iter().find(bears) else {
        return false;
    };
    let (table, undo) = (table.name(), past.reader.name(undo.by));
    let message = format!("the annotations of table \"{table}\" may be inexact");
    Error::new(State::ERRCODE_WARNING, message)
        .detail(format!(
            "Undo {undo} did more than switch something off, which they do not show."
        ))
        .hint("prov_what_if and prov_eval take it into account.")
        .warn();
    true
}
