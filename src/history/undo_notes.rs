//! The notes in which an undo keeps its choices and its re-runs.

use super::buffer::{self, Note, Statement};
use super::definition::{self, Definition};
use super::{Cell, Header, Reader, TableId, corrupt, image};

/// Adds a note to one of an undo's statements. Its `marker` tells what the bytes are.
pub(super) fn add_note(statement: &Statement, marker: &impl Definition, bytes: &[u8]) {
    let number = buffer::next_number();
    let note = Note {
        part: statement.part,
        table: statement.table,
        relation: statement.relation,
        statements: number..=number,
        definition: definition::id_of(statement.table, marker),
    };
    let mut cells = Vec::new();
    Cell::Bytes(bytes).put(&mut cells);
    buffer::add_note(note, None, Some(cells));
}

/// Shows `visit` the notes of a part's undos that have the marker `M`, each with its table and number.
pub(super) fn each_note<M: Definition>(
    reader: &Reader,
    header: &Header,
    mut visit: impl FnMut(TableId, u32, &[u8]),
) {
    let markers = header.tables.iter().flat_map(|own| M::all_of(*own));
    let markers: Vec<i64> = markers.map(|(id, _)| id).collect();
    if markers.is_empty() {
        return;
    }
    reader.each_record_of(header, |record| {
        let body = record.body();
        if body.is_note() && markers.contains(&body.shape) {
            match image::cell(body.constants.unwrap_or_default(), 0) {
                Cell::Bytes(bytes) => visit(record.table, body.statement, bytes),
                Cell::Null | Cell::Absent => corrupt(),
            }
        }
    });
}
