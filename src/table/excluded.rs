//! The columns of a row that history does not keep.

use super::TrackedTable;
use super::tracked::Field;
use crate::history::{Cell, Image, image};
use crate::pg::scratch;
use crate::pg::storage::tuple::Tuple;

impl Field {
    /// Whether it is excluded and generated, so that it can differ where no version shows that.
    pub fn is_derived_unseen(&self) -> bool {
        self.is_excluded && self.attribute.is_generated()
    }
}

impl TrackedTable {
    pub fn excluded_fields(&self) -> impl Iterator<Item = (usize, &Field)> {
        self.live_fields().filter(|(_, field)| field.is_excluded)
    }

    /// Whether history holds all these attributes. A key that was made after an exclusion can have
    /// others, and is then of no use for finding or naming a row.
    pub fn records_all(&self, numbers: &[i16]) -> bool {
        !(self.excluded_fields()).any(|(_, field)| numbers.contains(&field.attribute.number))
    }

    /// Whether a column is excluded, and still there, perhaps under a new type. A generated one
    /// does not count, since nothing is assigned to it.
    pub fn loses_assignments_to(&self, column: usize) -> bool {
        let is_it = |field: &Field| {
            self.table.name_of(column) == Some(&field.attribute.name)
                && !field.attribute.is_generated()
        };
        self.table.excluded.contains(&column) && self.excluded_fields().any(|(_, it)| is_it(it))
    }

    /// What [`Self::image`] leaves out, with all other cells absent.
    pub fn excluded_cells(&self, row: &Tuple) -> Image {
        let mut cells = Vec::new();
        for field in &self.fields {
            match field
                .as_ref()
                .filter(|it| it.is_excluded && !it.attribute.is_virtual)
            {
                Some(it) => scratch(|_| {
                    image::put_value(&mut cells, &it.codec, row.get(it.attribute.number))
                }),
                None => Cell::Absent.put(&mut cells),
            }
        }
        Image::new(&cells)
    }

    /// With the excluded columns, so never for storing.
    pub fn whole_image(&self, row: &Tuple) -> Image {
        match self.table.excluded.is_empty() {
            true => self.image(row),
            false => self.image(row).patched(self.excluded_cells(row).bytes()),
        }
    }

    /// The excluded columns that an update changed, other than generated ones.
    #[inline]
    pub(super) fn changed_excluded(&self, old: &Tuple, new: &Tuple) -> Vec<usize> {
        let is_changed = |field: &Field| {
            let [old, new] = [old, new].map(|row| row.get(field.attribute.number).present());
            match (old, new) {
                (Some(old), Some(new)) => !scratch(|_| match field.codec.is_variable() {
                    true => old.has_same_contents(new),
                    false => {
                        (field.codec).encode(old, <[u8]>::to_vec)
                            == (field.codec).encode(new, <[u8]>::to_vec)
                    }
                }),
                _ => old.is_some() != new.is_some(),
            }
        };
        let mut columns = self.table.excluded.clone();
        columns.retain(|column| {
            let field = self.fields[*column].as_ref();
            field.is_some_and(|field| !field.attribute.is_generated() && is_changed(field))
        });
        columns
    }
}
