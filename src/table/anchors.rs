//! The anchor of a live row, whichever way its table is tracked.

use super::TrackedTable;
use crate::history::by_key::mark::Site;
use crate::history::filing::Filing;
use crate::history::{Cell, Reader, Version, image};
use crate::pg::scratch;
use crate::pg::storage::tuple::Tuple;
use upprov_algebra::{Anchor, prov_value};

impl TrackedTable {
    pub fn site(&self, row: &Tuple) -> Site {
        Site {
            storage: self.storage,
            place: row.place().number(),
        }
    }

    /// `None` for a table that has the column.
    pub fn filing(&self, row: &Tuple) -> Option<Filing> {
        let (key, mut cells) = (self.table.key.as_ref()?, Vec::with_capacity(32));
        let fields = &self.fields[..key.columns.last().map_or(0, |last| last + 1)];
        scratch(|_| {
            for (column, field) in fields.iter().enumerate() {
                match field.as_ref().filter(|_| key.columns.contains(&column)) {
                    Some(own) => {
                        image::put_value(&mut cells, &own.codec, row.get(own.attribute.number))
                    }
                    None => Cell::Absent.put(&mut cells),
                }
            }
        });
        Some(key.file(&self.table.first_rows, &cells))
    }

    /// Of a row that `reader`'s snapshot sees. `None` if a write with triggers off left it without.
    #[inline]
    pub fn anchor(&self, reader: &Reader, row: &Tuple) -> Option<Anchor> {
        self.anchor_if(reader, row, |_| true)
    }

    /// The same, but it may also be `None` if `reader` has never given the row's number, nor been
    /// asked for its history. That spares a scan a look-up for each row.
    #[inline]
    pub fn known_anchor(&self, reader: &Reader, row: &Tuple) -> Option<Anchor> {
        self.anchor_if(reader, row, |filing| reader.has_met(filing))
    }

    /// Makes sure that [`Self::known_anchor`] knows this row.
    pub fn look_out_for(&self, reader: &Reader, row: u64) {
        if self.identity.is_none() {
            reader.last_of(&self.table, row);
        }
    }

    /// The anchor of a live row whose number is known, in a table without the column.
    pub fn stamp(&self, reader: &Reader, row: u64) -> Vec<u8> {
        let version = reader
            .last_of(&self.table, row)
            .map_or(0, |(version, _)| version);
        let mut prov_value = Vec::new();
        prov_value::bare(&mut prov_value, Anchor { row, version });
        prov_value
    }

    #[inline]
    fn anchor_if(
        &self,
        reader: &Reader,
        row: &Tuple,
        is_wanted: impl Fn(Filing) -> bool,
    ) -> Option<Anchor> {
        if let Some(identity) = self.identity {
            return identity.anchor(row);
        }
        let filing = self.filing(row).filter(|filing| is_wanted(*filing))?;
        Some(reader.live_anchor(&self.table, (filing, self.site(row)), || self.image(row)))
    }

    /// The column's value, if the table has it and the row has one.
    pub fn stored_prov_value(&self, row: &Tuple) -> Vec<u8> {
        self.identity
            .map(|own| own.prov_value(row))
            .unwrap_or_default()
    }

    pub fn version(&self, reader: &Reader, row: &Tuple) -> Version {
        let mut prov_value = self.stored_prov_value(row);
        if self.identity.is_none()
            && let Some(anchor) = self.anchor(reader, row)
        {
            prov_value::bare(&mut prov_value, anchor);
        }
        Version {
            image: self.image(row),
            prov_value,
        }
    }
}
