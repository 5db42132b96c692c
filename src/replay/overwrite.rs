//! A constant that replaces a value which differs between the two worlds.

use crate::history::shape::Given;
use crate::history::{Image, Order, Part};
use crate::table::TrackedTable;
use pgrx::pg_sys::{DATEOID, TIMESTAMPOID, TIMESTAMPTZOID, TSVECTOROID};
use std::rc::Rc;

pub struct Overwrite {
    pub order: Order,
    pub part: Part,
    /// One that the table has today.
    pub column: usize,
    pub is_write_back: bool,
    /// Whether it is in today's world too, so that an earlier undo has told of it.
    pub is_known: bool,
    /// Three cells: what the column really held, what it would have held, and the constant.
    pub cells: Image,
}

/// What a statement really did to a row. Only the cells of its given columns count.
pub struct Written {
    pub order: Order,
    pub part: Part,
    pub given: Rc<Given>,
    pub was: Image,
    /// Before any trigger.
    pub assigned: Image,
    pub stored: Image,
}

impl Overwrite {
    pub fn kind(&self) -> &'static str {
        if self.is_write_back {
            "write-back"
        } else {
            "overwrite"
        }
    }
}

impl Written {
    pub fn is_write_back(&self, column: usize) -> bool {
        self.given.can_write_back
            && self.given.columns.contains(&column)
            && self.assigned.cell(column) == self.was.cell(column)
    }

    /// Takes the write-backs of `ignored` out of what the statement has `assigned` to `version`.
    pub fn ignore(ignored: Option<&Self>, version: &Image, assigned: Image) -> Image {
        let Some(it) = ignored else {
            return assigned;
        };
        let cells = (version.cells().zip(assigned.cells())).enumerate();
        Image::derived(
            &[version, &assigned],
            cells.map(|(column, (own, new))| {
                let is_left = own != new && it.is_write_back(column) && new == it.was.cell(column);
                if is_left { own } else { new }
            }),
        )
    }

    /// If `column` differs in `version`, and the constant matters.
    pub fn overwrite(
        &self,
        tracked: &TrackedTable,
        column: usize,
        version: &Image,
    ) -> Option<Overwrite> {
        let is_write_back = self.is_write_back(column);
        let column = tracked.table.successor(column);
        let field = tracked.fields[column]
            .as_ref()
            .filter(|it| !it.is_excluded)?;
        let cells = [&self.was, version, &self.assigned].map(|row| row.cell(column));
        // A trigger that sets one of these types stamps the row, whatever it was sent.
        let is_stamped = self.stored.cell(column) != cells[2]
            && [TIMESTAMPTZOID, TIMESTAMPOID, DATEOID, TSVECTOROID]
                .contains(&field.codec.base_type());
        (cells[0] != cells[1] && !is_stamped).then(|| Overwrite {
            order: self.order,
            part: self.part,
            column,
            is_write_back,
            is_known: false,
            cells: Image::from_cells(cells),
        })
    }
}
