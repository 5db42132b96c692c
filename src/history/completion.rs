//! Older versions of rows, with the columns that the table has got since.

use super::conversion::{Conversion, Converted, Lack, Rule};
use super::{Cell, Image, Table, fills, image};

impl Conversion {
    pub fn inputs_of(&self, image: &Image) -> Image {
        Image::from_cells(self.inputs.iter().map(|column| image.cell(*column)))
    }
}

/// `image` with another outcome of the conversion of `column`.
pub fn with_converted(image: &Image, column: usize, converted: &Converted) -> Image {
    match converted {
        Ok(Some(bytes)) => with_cells(image, column, [Cell::Bytes(bytes), Cell::Null]),
        Ok(None) => with_cells(image, column, [Cell::Null; 2]),
        Err(lack) => with_cells(image, column, [Cell::Null, lack.mark()]),
    }
}

fn with_cells(image: &Image, column: usize, value_and_mark: [Cell; 2]) -> Image {
    let cells = image.cells().enumerate();
    Image::from_cells(
        cells.map(|(at, own)| *value_and_mark.get(at.wrapping_sub(column)).unwrap_or(&own)),
    )
}

impl Table {
    /// The converted columns, oldest first.
    pub fn conversions(&self) -> impl Iterator<Item = (usize, &Conversion)> {
        let marks = self.columns.iter().enumerate();
        marks.filter_map(|(mark, it)| Some((mark.checked_sub(1)?, it.conversion.as_deref()?)))
    }

    /// The number of columns up to the last mark, or zero.
    pub fn converted_width(&self) -> usize {
        self.conversions().last().map_or(0, |(last, _)| last + 2)
    }

    /// The column itself, or the last that has replaced it.
    pub fn successor(&self, mut column: usize) -> usize {
        for (next, conversion) in self.conversions() {
            if conversion.replaces == Some(column) {
                column = next;
            }
        }
        column
    }

    /// The name of a column, or of the one that has replaced it.
    pub fn name_of(&self, column: usize) -> Option<&str> {
        self.columns[self.successor(column)].name.as_deref()
    }

    /// The column itself, or the oldest that it has replaced without changing a stored value.
    pub fn first_with_bytes_of(&self, mut column: usize) -> usize {
        while let Some(conversion) = self
            .columns
            .get(column + 1)
            .and_then(|it| it.conversion.as_ref())
            && let Some(old) = conversion.replaces
            && conversion.rule == Rule::Same
            && conversion.inputs == [old]
        {
            column = old;
        }
        column
    }

    /// A stored version of `row`, with the columns that were added since.
    pub fn complete(&self, row: u64, stored: &[u8]) -> Image {
        let count = image::cells(stored).count();
        if count >= self.columns.len() {
            return Image::new(stored);
        }
        let added = self.columns[count..]
            .iter()
            .map(|column| column.fill.as_deref().map_or(Cell::Null, Cell::Bytes));
        let filled = Image::from_cells(image::cells(stored).chain(added));
        let later = self.conversions().filter(|(column, _)| *column >= count);
        later.fold(filled, |image, (column, conversion)| {
            let converted = self.convert(row, column, conversion, &conversion.inputs_of(&image));
            with_converted(&image, column, &converted)
        })
    }

    /// `target` was made from `source` when the table had `width` columns. Brings the columns that
    /// were converted since up to date.
    pub fn reconvert(&self, row: u64, source: &Image, target: Image, width: usize) -> Image {
        let later = self.conversions().filter(|(column, _)| *column >= width);
        later.fold(target, |image, (column, conversion)| {
            let inputs = conversion.inputs_of(&image);
            if inputs == conversion.inputs_of(source) {
                let same = [source.cell(column), source.cell(column + 1)];
                return with_cells(&image, column, same);
            }
            let converted = self.convert(row, column, conversion, &inputs);
            with_converted(&image, column, &converted)
        })
    }

    /// `target` was made from `source` at position `at`, and so leaves alone what was drawn later.
    pub fn keep_drawn(&self, source: &Image, target: Image, at: i64) -> Image {
        let is_later = |(_, it): &(usize, &Conversion)| matches!(it.rule, Rule::Drawn { position, .. } if position > at);
        (self.conversions().filter(is_later)).fold(target, |image, (column, _)| {
            with_cells(
                &image,
                column,
                [source.cell(column), source.cell(column + 1)],
            )
        })
    }

    fn convert(&self, row: u64, column: usize, how: &Conversion, inputs: &Image) -> Converted {
        let kept = (how.is_kept).then(|| fills::find(self.id, row, column, inputs.bytes()));
        if let Some(Some(value)) = kept {
            return Ok(value);
        }
        match (&how.rule, inputs.cell(0)) {
            (Rule::Same, Cell::Bytes(bytes)) => Ok(Some(bytes.into())),
            (Rule::Same, _) => Ok(None),
            (Rule::Computed(expression), _) => expression.evaluate(inputs.bytes()),
            (Rule::Drawn { .. }, _) => Err(Lack::Undrawn),
            (Rule::Unknown, _) => Err(Lack::Unknown),
        }
    }

    /// The converted columns that have no value in this version.
    pub fn lacks<'a>(&'a self, image: &'a Image) -> impl Iterator<Item = (usize, Lack)> + 'a {
        let lack = |(column, _)| Some((column, Lack::of(image.cell(column + 1))?));
        self.conversions().filter_map(lack)
    }
}
