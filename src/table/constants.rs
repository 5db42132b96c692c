//! How a statement's constants are stored: like a column of their type, if the table has one.

use super::TrackedTable;
use crate::history::shape::ConstantType;
use crate::pg::catalog::codec::Codec;
use crate::pg::{Oid, catalog};

impl ConstantType {
    pub fn of(tracked: &TrackedTable, type_oid: Oid) -> Self {
        let codec = Codec::new(type_oid);
        let same = tracked.live_fields().find(|(_, field)| {
            field.codec.base_type() == codec.base_type() && !catalog::is_built_in(codec.base_type())
        });
        Self {
            column: same.map(|(column, _)| column),
            ..Self::named(&codec)
        }
    }

    pub fn named(codec: &Codec) -> Self {
        Self {
            name: catalog::type_name(codec.base_type()),
            encoding: codec.encoding,
            column: None,
        }
    }

    /// `None`, or an error, if the type is gone.
    pub fn codec(&self, tracked: &TrackedTable) -> Option<Codec> {
        match self
            .column
            .and_then(|column| tracked.fields.get(column)?.as_ref())
        {
            Some(field) => Codec::stored(field.codec.base_type(), self.encoding),
            None => Codec::named(&self.name, self.encoding),
        }
    }
}
