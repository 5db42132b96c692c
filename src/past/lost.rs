//! What to say of a large value that only the table held, once that has gone.

use crate::history::{Image, Table};
use crate::pg::{Error, State};

pub fn describe(table: &Table, row: u64, column: usize) -> String {
    let column = match table.name_of(column) {
        Some(name) => format!("column \"{name}\""),
        None => "a dropped column".into(),
    };
    format!(
        "history does not hold the large value that row#{row} had in {column}, \
         and the table may no longer have it"
    )
}

pub fn warn(table: &Table, row: u64, column: usize) {
    let message = format!("the past of table \"{}\" may be inexact", table.name());
    let detail = format!("Caveat incomplete: {}.", describe(table, row, column));
    (Error::new(State::ERRCODE_WARNING, message).detail(detail)).warn();
}

/// The first column that history still follows, and that one of these versions has lost.
pub fn first_in<'a>(table: &Table, versions: impl IntoIterator<Item = &'a Image>) -> Option<usize> {
    let mut lost = versions.into_iter().flat_map(|image| image.lost());
    lost.find(|column| table.follows(*column))
}
