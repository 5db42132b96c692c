//! What tells a row from its equals, and follows it through its versions: its anchor. A table keeps
//! that in the column `prov`, or has it derived from history and a key.

use crate::history::filing::Key;
use crate::history::table::Column;
use crate::pg::catalog::Attribute;
use crate::pg::catalog::codec::Encoding;
use crate::pg::storage::reference;
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Memory, Oid, Relation, Value, catalog};
use upprov_algebra::{Anchor, prov_value};

/// The name by which SQL reaches a row's identity.
pub const IDENTITY: &str = "prov";

/// Where the rows of one relation keep their identity.
#[derive(Clone, Copy)]
pub struct Identity(i16);

impl Identity {
    pub fn of(relation: Oid) -> Option<Self> {
        catalog::column_number(relation, IDENTITY).map(Self)
    }

    pub fn attribute(self) -> i16 {
        self.0
    }

    /// `None` if a write with triggers off left it NULL.
    #[inline]
    pub fn value(self, row: &Tuple) -> Option<Value<'_>> {
        row.get(self.0).present()
    }

    /// Empty if the row has none.
    pub fn prov_value(self, row: &Tuple) -> Vec<u8> {
        self.value(row).map(Value::as_bytes).unwrap_or_default()
    }

    #[inline]
    pub fn anchor(self, row: &Tuple) -> Option<Anchor> {
        self.value(row)?.with_bytes(prov_value::anchor_of)
    }

    /// Gives a row that is being built its identity.
    pub fn put<'m>(self, memory: Memory<'m>, values: &mut [Value<'m>], bytes: Option<&[u8]>) {
        let bytes = bytes.filter(|bytes| !bytes.is_empty());
        values[self.0 as usize - 1] = Value::optional(bytes, |bytes| Value::bytes(memory, bytes));
    }
}

/// The columns of `relation` that history records as cells.
pub fn recorded_columns(relation: &Relation, has_column: bool) -> Vec<Column> {
    let attributes = relation.attributes();
    let recorded = attributes
        .iter()
        .filter(|it| !has_column || it.name != IDENTITY);
    recorded.map(|it| Column::describe(relation, it)).collect()
}

/// What is best to file the rows of a table without the column by. Without a key, that is all
/// values whose bytes no rename can change.
pub fn key_of(relation: &Relation, columns: &[Column]) -> Key {
    key_among(relation, columns, |_, own| own.encoding != Encoding::Text)
}

/// The same, but it also tells apart the rows that differ only in values whose renames history follows.
pub fn telling_key_of(relation: &Relation, columns: &[Column]) -> Key {
    key_among(relation, columns, |attribute, _| {
        reference::Shape::of(attribute.type_oid).is_none()
    })
}

fn key_among(
    relation: &Relation,
    columns: &[Column],
    is_lasting: fn(&Attribute, &Column) -> bool,
) -> Key {
    let mut attributes = relation.attributes();
    attributes.retain(|own| !own.is_virtual);
    let declared = relation.identifying_columns();
    let place = |name: &String| {
        columns
            .iter()
            .position(|own| own.name.as_ref() == Some(name))
    };
    let in_key = (attributes.iter()).filter(|own| {
        declared
            .as_ref()
            .is_none_or(|(key, _)| key.contains(&own.number))
    });
    let mut chosen: Vec<(usize, bool)> = in_key
        .filter_map(|own| place(&own.name).map(|at| (at, is_lasting(own, &columns[at]))))
        .collect();
    if declared.is_none() && chosen.iter().any(|(_, is_lasting)| *is_lasting) {
        chosen.retain(|(_, is_lasting)| *is_lasting);
    }
    chosen.sort_unstable();
    let is_unique = declared.is_some_and(|(key, is_strict)| is_strict && key.len() == chosen.len());
    Key::new(chosen.into_iter().map(|(at, _)| at).collect(), is_unique)
}

/// SQL that gives each row of `table` its first identity. `label` is an expression over the row.
pub fn sql_to_add(table: &str, upexpr: &str, label: &str) -> String {
    format!(
        "ALTER TABLE {table} ADD COLUMN prov {upexpr};
         {};
         ALTER TABLE {table} ALTER COLUMN prov SET DEFAULT upprov.unstamped()",
        sql_to_number(table, upexpr, label)
    )
}

/// The same for a table that has the column.
pub fn sql_to_number(table: &str, upexpr: &str, label: &str) -> String {
    format!("ALTER TABLE {table} ALTER COLUMN prov TYPE {upexpr} USING upprov.stamp_input({label})")
}

/// The same for a table whose rows get theirs later.
pub fn sql_to_add_empty(table: &str, upexpr: &str) -> String {
    format!(
        "ALTER TABLE {table} ADD COLUMN prov {upexpr};
         ALTER TABLE {table} ALTER COLUMN prov SET DEFAULT upprov.unstamped()"
    )
}

pub fn sql_to_remove(table: &str) -> String {
    format!("ALTER TABLE {table} DROP COLUMN IF EXISTS prov")
}
