//! Rows as JSON, with their keys.

use crate::history::{Cell, Image, Table, image};
use crate::pg::backend::transaction;
use crate::pg::catalog::codec::{Codec, Encoding};
use crate::pg::catalog::{self, session};
use crate::pg::expr::compiled::{self, Formula};
use crate::pg::storage::rows::RowBuilder;
use crate::pg::storage::type_code;
use crate::pg::{Lock, Memory, Oid, Relation, Value, scratch};
use crate::table::TrackedTable;
use pgrx::pg_sys;
use std::rc::Rc;

/// Columns by their names, each with the text of a JSON value.
#[derive(Default)]
pub struct Object(pub Vec<(Rc<str>, String)>);

impl Object {
    pub fn jsonb<'m>(&self, memory: Memory<'m>) -> Value<'m> {
        let member = |(name, value): &(Rc<str>, String)| format!("{}:{value}", string(name));
        let members: Vec<String> = self.0.iter().map(member).collect();
        jsonb(memory, &format!("{{{}}}", members.join(",")))
    }
}

pub fn jsonb<'m>(memory: Memory<'m>, json: &str) -> Value<'m> {
    Value::parse(memory, pg_sys::JSONBOID, json)
}

fn string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// One row in two states. In an update, `before` and `after` hold only the columns that differ.
pub struct RowChange {
    pub kind: &'static str,
    /// The one that it had before, if it was there.
    pub key: Object,
    pub before: Option<Object>,
    pub after: Option<Object>,
}

impl RowChange {
    pub fn values<'m>(&self, memory: Memory<'m>) -> [Value<'m>; 4] {
        let optional = |own: &Option<Object>| Value::optional(own.as_ref(), |it| it.jsonb(memory));
        [
            Value::text(memory, self.kind),
            self.key.jsonb(memory),
            optional(&self.before),
            optional(&self.after),
        ]
    }
}

struct Column {
    name: Rc<str>,
    /// With `to_json`, and the role that runs it. `None` if the type may be gone or there is no
    /// such role, so that only the stored text can be shown.
    reader: Option<(Codec, Formula, Oid)>,
}

pub struct RowJson {
    pub tracked: Rc<TrackedTable>,
    /// The primary key, or else all of today's columns.
    pub key_columns: Vec<usize>,
    pub has_primary_key: bool,
    pub owner: Oid,
    pub builder: RowBuilder,
    /// `None` for one that is not shown.
    columns: Vec<Option<Column>>,
}

/// A name that no other column has or had.
fn dropped_name(table: &Table, column: usize) -> String {
    let Some(own) = &table.columns[column].dropped_name else {
        return format!("(dropped column {})", column + 1);
    };
    let names =
        (table.columns.iter()).filter_map(|it| it.name.as_ref().or(it.dropped_name.as_ref()));
    match names.filter(|name| *name == own).count() {
        1 => own.clone(),
        _ => format!("{own} (dropped column {})", column + 1),
    }
}

impl RowJson {
    pub fn new(tracked: &Rc<TrackedTable>) -> Self {
        let (relation, table) = (
            Relation::open(tracked.relation, Lock::AlreadyHeld),
            &tracked.table,
        );
        // Who could read a column is not known once it is dropped.
        let sees_dropped = session::owns(tracked.relation);
        let describe = |at: usize| {
            let stored = &table.columns[at];
            let name = match table.name_of(at) {
                _ if stored.conversion.is_some() || table.excluded.contains(&at) => return None,
                Some(name) => name.into(),
                None => sees_dropped
                    .then(|| dropped_name(table, table.successor(at)))?
                    .into(),
            };
            let codec = match &tracked.fields[at] {
                Some(field) => Some(field.codec),
                None if stored.encoding == Encoding::Text => None,
                None => transaction::attempt(|| Codec::named(&stored.type_name, stored.encoding))?,
            };
            let to_json = |codec: Codec| {
                let types = |_| Some((codec.base_type(), Oid::INVALID));
                Some((
                    codec,
                    scratch(|it| compiled::parse(it, "to_json($1)", &types).compile()),
                    type_code::role_for(codec.base_type(), relation.owner())?,
                ))
            };
            Some(Column {
                name,
                reader: codec.and_then(to_json),
            })
        };
        let columns: Vec<Option<Column>> = (0..table.columns.len()).map(describe).collect();
        let primary = (relation.primary_key()).filter(|key| tracked.records_all(key));
        let mut key_columns: Vec<usize> = match &primary {
            Some(key) => (key
                .iter()
                .filter_map(|own| Some(tracked.column_at(*own)?.0)))
            .collect(),
            None => tracked.live_fields().map(|(column, _)| column).collect(),
        };
        key_columns.retain(|column| columns[*column].is_some());
        Self {
            tracked: Rc::clone(tracked),
            key_columns,
            has_primary_key: primary.is_some(),
            owner: relation.owner(),
            builder: RowBuilder::new(&relation),
            columns,
        }
    }

    /// `None` for a column that is not shown.
    pub fn name(&self, column: usize) -> Option<&Rc<str>> {
        self.columns[column].as_ref().map(|own| &own.name)
    }

    /// One value, as `to_json` writes it.
    pub fn cell(&self, column: usize, cell: Cell) -> String {
        let (Cell::Bytes(bytes), Some(own)) = (cell, &self.columns[column]) else {
            return "null".into();
        };
        let Some((codec, to_json, role)) = &own.reader else {
            return string(&String::from_utf8_lossy(bytes));
        };
        let write = || scratch(|it| to_json.evaluate(it, |_| codec.decode(it, bytes)).as_text());
        let json = match codec.base_type() {
            pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID => {
                return Codec::integer(bytes).unwrap_or_default().to_string();
            }
            own if catalog::is_built_in(own) => write(),
            // A cast to JSON can be a user's code.
            _ => session::as_owner(*role, write),
        };
        // The type `json` takes escapes that `jsonb` does not.
        let is_refused = || transaction::attempt(|| scratch(|it| _ = jsonb(it, &json))).is_none();
        match json.contains("\\u") && is_refused() {
            true => string(&json),
            false => json,
        }
    }

    fn object(&self, image: &Image, columns: impl Iterator<Item = usize>) -> Object {
        let cells: Vec<Cell> = image.cells().collect();
        let member = |column: usize| {
            let cell = Some(cells[column]).filter(|cell| *cell != Cell::Absent)?;
            Some((Rc::clone(self.name(column)?), self.cell(column, cell)))
        };
        Object(columns.filter_map(member).collect())
    }

    fn with_virtual_columns(&self, image: &Image) -> Image {
        if self.builder.keeps_stored_rows() {
            return image.clone();
        }
        let mut patch = Vec::new();
        scratch(|memory| {
            let values = (self.builder).complete(memory, self.tracked.values(memory, image, None));
            for field in &self.tracked.fields {
                match field.as_ref().filter(|own| own.attribute.is_virtual) {
                    Some(own) => {
                        let value = values[own.attribute.number as usize - 1];
                        image::put_value(&mut patch, &own.codec, value)
                    }
                    None => Cell::Absent.put(&mut patch),
                }
            }
        });
        image.patched(&patch)
    }

    pub fn key(&self, image: &Image) -> Object {
        let image = self.with_virtual_columns(image);
        self.object(&image, self.key_columns.iter().copied())
    }

    /// With today's columns.
    pub fn row(&self, image: &Image) -> Object {
        let columns = self.tracked.live_fields().map(|(column, _)| column);
        self.object(&self.with_virtual_columns(image), columns)
    }

    /// With the first `width` columns, as far as the images have them. One of those is there.
    pub fn change(&self, before: Option<&Image>, after: Option<&Image>, width: usize) -> RowChange {
        let key = self.key(before.or(after).expect("a change has a row"));
        let [before, after] =
            [before, after].map(|own| own.map(|it| self.with_virtual_columns(it)));
        let (kind, mut columns): (_, Vec<usize>) = match (&before, &after) {
            (Some(before), Some(after)) => ("update", before.differences(after).collect()),
            (Some(_), None) => ("delete", (0..self.columns.len()).collect()),
            (None, _) => ("insert", (0..self.columns.len()).collect()),
        };
        columns.retain(|column| *column < width);
        let object = |image: Image| self.object(&image, columns.iter().copied());
        RowChange {
            kind,
            key,
            before: before.map(object),
            after: after.map(object),
        }
    }
}
