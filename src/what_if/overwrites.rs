//! The cells of one table in which a later constant replaced a value that differed.

use super::passage::{read_statement, statement_bytes};
use crate::history::image::cells;
use crate::history::{Cell, Image};
use crate::pg::storage::rows::Spool;
use crate::replay::overwrite::Overwrite;

/// A list that can outgrow memory.
#[derive(Default)]
pub struct Overwrites(Option<Spool>);

impl Overwrites {
    /// Adds those of a row that ends as `row`.
    pub fn push(&mut self, row: &Image, all: &[Overwrite]) {
        let mut bytes = Vec::with_capacity(256);
        Cell::Bytes(row.bytes()).put(&mut bytes);
        for own in all {
            let flags = usize::from(own.is_write_back) << 1 | usize::from(own.is_known);
            Cell::Bytes(&statement_bytes(own.order, own.part)).put(&mut bytes);
            Cell::Bytes(&(own.column << 2 | flags).to_ne_bytes()).put(&mut bytes);
            Cell::Bytes(own.cells.bytes()).put(&mut bytes);
        }
        (self.0.get_or_insert_with(Spool::of_bytes)).push_bytes(&bytes);
    }

    /// Shows `visit` each, with its row as that ends in the hypothetical world.
    pub fn each(&self, mut visit: impl FnMut(&Image, Overwrite)) {
        let Some(spool) = &self.0 else {
            return;
        };
        spool.each_bytes(|bytes| {
            let mut parts = cells(bytes).filter_map(|cell| match cell {
                Cell::Bytes(bytes) => Some(bytes),
                Cell::Null | Cell::Absent => None,
            });
            let row = Image::new(parts.next().unwrap_or_default());
            for [statement, tagged, cells] in parts.collect::<Vec<_>>().as_chunks().0 {
                let (order, part) = read_statement(statement);
                let tagged = usize::from_ne_bytes(tagged.as_chunks().0[0]);
                let own = Overwrite {
                    order,
                    part,
                    column: tagged >> 2,
                    is_write_back: tagged & 2 != 0,
                    is_known: tagged & 1 != 0,
                    cells: Image::new(cells),
                };
                visit(&row, own);
            }
        });
    }
}
