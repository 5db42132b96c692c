//! Older versions of rows, with the columns that the table has got since.

use super::conversion::{Conversion, Converted, Lack, Rule};
use super::{Cell, Image, Table, filing, fills};

impl Conversion {
    pub fn has_lost_input(&self, image: &Image) -> bool {
        image.lost().any(|column| self.inputs.contains(&column)) && self.unseen_inputs().is_empty()
    }

    /// For an excluded column, those from which it got the values that history lacks.
    pub fn unseen_inputs(&self) -> &[usize] {
        match (&self.rule, &self.inputs[..]) {
            (Rule::Same, [_, others @ ..]) => others,
            _ => &[],
        }
    }

    pub fn inputs_of(&self, image: &Image) -> Image {
        Image::from_cells(self.inputs.iter().map(|column| image.cell(*column)))
    }
}

/// `image` with another outcome of the conversion of `column`.
pub fn with_converted(image: &Image, column: usize, converted: &Converted) -> Image {
    let with = |value_and_mark| with_cells(&[image], column, value_and_mark);
    match converted {
        Ok(Some(bytes)) => with([Cell::Bytes(bytes), Cell::Null]),
        Ok(None) => with([Cell::Null; 2]),
        Err(Lack::Lost) => with([Cell::Absent, Cell::Null]).losing(column, None),
        Err(lack) => with([Cell::Null, lack.mark()]),
    }
}

/// `image` with the outcome that `source` has.
fn with_same(image: &Image, column: usize, source: &Image) -> Image {
    let same = [source.cell(column), source.cell(column + 1)];
    with_cells(&[image, source], column, same)
}

/// The first of `sources`, with those two cells.
fn with_cells(sources: &[&Image], column: usize, value_and_mark: [Cell; 2]) -> Image {
    let cells = sources[0].cells().enumerate();
    Image::derived(
        sources,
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
        self.completed(row, Image::new(stored))
    }

    pub(super) fn completed(&self, row: u64, stored: Image) -> Image {
        let count = stored.cells().count();
        if count >= self.columns.len() {
            return stored;
        }
        let added = self.columns[count..]
            .iter()
            .map(|column| column.fill.as_deref().map_or(Cell::Null, Cell::Bytes));
        let filled = Image::derived(&[&stored], stored.cells().chain(added));
        let later = self.conversions().filter(|(column, _)| *column >= count);
        later.fold(filled, |image, (column, conversion)| {
            self.converted(row, column, conversion, &image)
        })
    }

    /// Computes the lost columns whose inputs have been found.
    pub(super) fn convert_lost(&self, row: u64, image: Image) -> Image {
        self.conversions().fold(image, |image, (column, how)| {
            let is_computed = image.is_lost(column) && image.cell(column + 1) != Cell::Absent;
            if is_computed && !how.has_lost_input(&image) {
                self.converted(row, column, how, &image)
            } else {
                image
            }
        })
    }

    /// For a version that was completed when only its slot was known, and not yet its row.
    pub fn put_kept(&self, row: u64, image: &mut Image) {
        for (column, conversion) in self.conversions().skip_while(|(_, it)| !it.is_kept) {
            if image.cell(column + 1) != Cell::Absent {
                *image = self.converted(row, column, conversion, image);
            }
        }
    }

    /// `target` was made from `source` when the table had `width` columns. Brings the columns that
    /// were converted since up to date.
    pub fn reconvert(&self, row: u64, source: &Image, target: Image, width: usize) -> Image {
        let later = self.conversions().filter(|(column, _)| *column >= width);
        later.fold(target, |image, (column, conversion)| {
            if image.differs_in(source, &conversion.inputs) || self.varies(source, &image, column) {
                self.converted(row, column, conversion, &image)
            } else {
                with_same(&image, column, source)
            }
        })
    }

    /// `target` was made from `source` at position `at`, and so leaves alone what was drawn later.
    pub fn keep_drawn(&self, source: &Image, target: Image, at: i64) -> Image {
        let is_later = |(_, it): &(usize, &Conversion)| matches!(it.rule, Rule::Drawn { position, .. } if position > at);
        (self.conversions().filter(is_later)).fold(target, |image, (column, _)| {
            with_same(&image, column, source)
        })
    }

    /// Whether two versions could differ in a column that one of them has lost. Only a computed one
    /// can, by its inputs.
    pub(super) fn varies(&self, one: &Image, other: &Image, column: usize) -> bool {
        let how = (self.columns.get(column + 1)).and_then(|mark| mark.conversion.as_ref());
        let differs = |input: &usize| match one.is_lost(*input) || other.is_lost(*input) {
            true => self.varies(one, other, *input),
            false => one.cell(*input) != other.cell(*input),
        };
        (one.has_lost() || other.has_lost())
            && one.cell(column + 1) != Cell::Absent
            && how.is_some_and(|how| how.inputs.iter().any(differs))
    }

    fn converted(&self, row: u64, column: usize, how: &Conversion, image: &Image) -> Image {
        let converted = match how.has_lost_input(image) {
            true => Err(Lack::Lost),
            false => self.convert(row, column, how, &how.inputs_of(image)),
        };
        with_converted(image, column, &converted)
    }

    fn convert(&self, row: u64, column: usize, how: &Conversion, inputs: &Image) -> Converted {
        let is_kept = how.is_kept && (filing::is_computed(row) || !filing::is_slot(row));
        let kept = is_kept.then(|| fills::find(self.id, row, column, inputs.bytes()));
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

    /// The converted columns that have no value in this version, and then the lost ones that the
    /// history still follows.
    pub fn lacks<'a>(&'a self, image: &'a Image) -> impl Iterator<Item = (usize, Lack)> + 'a {
        let lack = |(column, _)| Some((column, Lack::of(image.cell(column + 1))?));
        let lost = image.lost().filter(|it| self.follows(*it));
        (self.conversions().filter_map(lack)).chain(lost.map(|column| (column, Lack::Lost)))
    }
}
