//! The rows that have had a key, which is given as JSON.

use super::json::{self, RowJson};
use super::row_set::RowSet;
use super::snapshot::HistorySnapshot;
use crate::history::record::StoredChange;
use crate::history::{Cell, Image, Version};
use crate::pg::backend::error;
use crate::pg::backend::quoting::quote_name;
use crate::pg::catalog::codec::Encoding;
use crate::pg::catalog::{self, session};
use crate::pg::expr::compiled::{self, Formula};
use crate::pg::expr::equality;
use crate::pg::storage::{search, type_code};
use crate::pg::{Error, Oid, State, Value, scratch};
use crate::table::scan;
use crate::table::tracked::Field;
use pgrx::pg_sys::{self, JSONBOID, TEXTOID};

/// How a stored value is compared with the wanted one, unless they have the same bytes.
enum Test {
    Bytes,
    Operator(Formula),
    /// For JSON, and for a type without `=`: the value as `jsonb` prints it.
    Json(String),
}

struct Wanted<'a> {
    column: usize,
    field: &'a Field,
    bytes: Option<Vec<u8>>,
    test: Test,
}

pub struct RowKey<'a> {
    json: &'a RowJson,
    /// The quickest tests come first.
    wanted: Vec<Wanted<'a>>,
}

/// The text of an expression in which `$1` is the key and `$2` a column's name.
fn ask(sql: &str, key: Value, name: &str) -> Option<String> {
    scratch(|memory| {
        let types = |number: usize| Some(([JSONBOID, TEXTOID][number - 1], Oid::INVALID));
        let formula = compiled::parse(memory, sql, &types).compile();
        let answer = formula.evaluate(memory, |number| {
            [key, Value::text(memory, name)][number - 1]
        });
        answer.present().map(Value::as_text)
    })
}

fn normalized(text: &str) -> String {
    scratch(|memory| json::jsonb(memory, text).print(JSONBOID)).unwrap_or_default()
}

/// Whether equal values have the same bytes.
fn is_bytewise(field: &Field) -> bool {
    match field.codec.base_type() {
        pg_sys::FLOAT4OID | pg_sys::FLOAT8OID => false,
        TEXTOID | pg_sys::VARCHAROID => catalog::is_deterministic(field.attribute.collation),
        pg_sys::UUIDOID | pg_sys::BYTEAOID => true,
        own => field.codec.encoding == Encoding::Integer || catalog::is_enum(own),
    }
}

impl<'a> Wanted<'a> {
    fn new(json: &'a RowJson, (column, field): (usize, &'a Field), key: Value) -> Self {
        let name = &field.attribute.name;
        let (bytes, test) = if [pg_sys::JSONOID, JSONBOID].contains(&field.codec.base_type()) {
            let text = ask("($1 -> $2)::text", key, name);
            (None, Test::Json(text.unwrap_or_default()))
        } else {
            // Reading a value can run the checks of a domain. With no role for those, it is like
            // any literal of the caller's.
            let role = type_code::role_for(field.attribute.type_oid, json.owner);
            let read = || match role {
                Some(role) => session::as_owner(role, || Self::read(json, field, key)),
                None => Self::read(json, field, key),
            };
            let bytes = error::reword(read, |state, cause| {
                let message = format!("the key has an invalid value for column \"{name}\"");
                Error::new(state, message).detail(format!("Reading it failed with: {cause}."))
            });
            let shown = || json.cell(column, bytes.as_deref().map_or(Cell::Null, Cell::Bytes));
            let test = match is_bytewise(field) || bytes.is_none() {
                true => Test::Bytes,
                false => equality::formula(&field.attribute)
                    .map_or_else(|| Test::Json(normalized(&shown())), Test::Operator),
            };
            (bytes, test)
        };
        Self {
            column,
            field,
            bytes,
            test,
        }
    }

    /// A string or a number is the type's text form. An array or an object is what `to_json` gives.
    fn read(json: &RowJson, field: &Field, key: Value) -> Option<Vec<u8>> {
        let (name, codec) = (&field.attribute.name, field.codec);
        let (text, kind) = (
            ask("$1 ->> $2", key, name)?,
            ask("jsonb_typeof($1 -> $2)", key, name)?,
        );
        scratch(|memory| {
            let bytes = |value: Value| value.present().map(|it| codec.encode(it, <[u8]>::to_vec));
            if kind != "array" && kind != "object" {
                return bytes(Value::parse(memory, codec.base_type(), &text));
            }
            let sql = format!(
                "(jsonb_populate_record($3, jsonb_build_object($2, $1 -> $2))).{}",
                quote_name(name)
            );
            let all = [JSONBOID, TEXTOID, catalog::row_type(json.tracked.relation)];
            let types = |number: usize| Some((all[number - 1], Oid::INVALID));
            let formula = compiled::parse(memory, &sql, &types).compile();
            let nulls = json.tracked.values(memory, &Image::new(&[]), None);
            let inputs = [
                key,
                Value::text(memory, name),
                json.builder.composite(memory, nulls),
            ];
            bytes(formula.evaluate(memory, |number| inputs[number - 1]))
        })
    }

    fn cell(&self) -> Cell<'_> {
        self.bytes.as_deref().map_or(Cell::Null, Cell::Bytes)
    }

    fn is(&self, json: &RowJson, cell: Cell) -> bool {
        match &self.test {
            Test::Json(wanted) => normalized(&json.cell(self.column, cell)) == *wanted,
            _ if cell == self.cell() => true,
            Test::Bytes => false,
            Test::Operator(equals) => scratch(|memory| {
                let value =
                    |at: usize| [cell, self.cell()][at - 1].decode(memory, &self.field.codec);
                equals.evaluate(memory, value).is_true()
            }),
        }
    }
}

impl<'a> RowKey<'a> {
    /// Refuses a `jsonb` that has other columns than the table's key.
    pub fn new(json: &'a RowJson, key: Value) -> Self {
        let (tracked, table) = (&json.tracked, json.tracked.table.name());
        let fields = || {
            let field = |column: &usize| Some((*column, tracked.fields[*column].as_ref()?));
            json.key_columns.iter().filter_map(field)
        };
        let refuse = |state, message: String| -> ! {
            let member = |(_, own): (usize, &Field)| {
                format!("{}: ...", serde_json::Value::from(&*own.attribute.name))
            };
            let example = fields().map(member).collect::<Vec<_>>().join(", ");
            let rule = match json.has_primary_key {
                true => "Give the columns of its primary key",
                false => "The table has no primary key, so give all its columns",
            };
            let hint = format!("{rule}: {{{example}}}.");
            Error::new(state, message).hint(hint).raise()
        };
        let invalid = State::ERRCODE_INVALID_PARAMETER_VALUE;
        if ask("jsonb_typeof($1)", key, "").as_deref() != Some("object") {
            refuse(
                invalid,
                format!("a key of table \"{table}\" must be a JSON object"),
            );
        }
        let names = ask(
            "jsonb_path_query_array($1, '$.keyvalue().key')::text",
            key,
            "",
        );
        let given: Vec<String> =
            serde_json::from_str(&names.unwrap_or_default()).unwrap_or_default();
        for name in &given {
            if tracked.table.column_named(name).is_none() {
                let message = format!("column \"{name}\" of table \"{table}\" does not exist");
                refuse(State::ERRCODE_UNDEFINED_COLUMN, message);
            } else if fields().all(|(_, own)| own.attribute.name != *name) {
                let message = format!("column \"{name}\" is not in the key of table \"{table}\"");
                refuse(invalid, message);
            }
        }
        // A virtual column follows from the others.
        let stored = || fields().filter(|(_, own)| !own.attribute.is_virtual);
        if let Some((_, own)) = stored().find(|(_, own)| !given.contains(&own.attribute.name)) {
            let name = &own.attribute.name;
            refuse(
                invalid,
                format!("the key lacks column \"{name}\" of table \"{table}\""),
            );
        }
        let mut wanted: Vec<_> = stored().map(|own| Wanted::new(json, own, key)).collect();
        wanted.sort_by_key(|own| !matches!(own.test, Test::Bytes));
        Self { json, wanted }
    }

    pub fn is_of(&self, image: &Image) -> bool {
        (self.wanted.iter()).all(|own| own.is(self.json, image.cell(own.column)))
    }

    /// The same, whatever values a record has omitted.
    fn could_be_of(&self, image: &Image) -> bool {
        (self.wanted.iter())
            .all(|own| image.is_lost(own.column) || own.is(self.json, image.cell(own.column)))
    }

    /// Sorted. It holds each row with history that has had the key, and maybe some others.
    pub fn rows_in_history(&self, past: &HistorySnapshot) -> Vec<u64> {
        let (table, mut rows) = (&self.json.tracked.table, RowSet::default());
        let wanted = |column: usize| self.wanted.iter().find(|own| own.column == column);
        let is_known = |own: &usize| wanted(*own).is_some_and(|it| matches!(it.test, Test::Bytes));
        // Such a key has filed all of the table's history.
        let filed_by = (table.key.as_ref()).filter(|key| {
            key.is_unique && key.earlier.is_empty() && key.columns.iter().all(is_known)
        });
        if let Some(key) = filed_by {
            let cells =
                (0..table.columns.len()).map(|at| wanted(at).map_or(Cell::Null, Wanted::cell));
            let filing = key.file(&table.first_rows, Image::from_cells(cells).bytes());
            rows.extend(past.reader.rows_filed(table, filing));
            return rows.into_sorted();
        }
        past.reader.each_record(table.id, |record, _| {
            let has_key = |change: &StoredChange| {
                let (old, new) = change.images(table);
                old.iter().chain(&new).any(|image| self.could_be_of(image))
            };
            // Finding a change's row can take a look-up.
            let is_wanted: Vec<bool> = record.body().changes().map(|it| has_key(&it)).collect();
            if is_wanted.contains(&true) {
                let own = past.reader.changes(table, record).zip(is_wanted);
                rows.extend(own.filter_map(|(change, is_wanted)| is_wanted.then_some(change.row)));
            }
        });
        rows.into_sorted()
    }

    /// Shows `visit` the rows that have it today.
    pub fn each_live(&self, past: &HistorySnapshot, mut visit: impl FnMut(Version)) {
        let tracked = &self.json.tracked;
        scratch(|memory| {
            let values = (self.wanted.iter()).map(|own| {
                (
                    &own.field.attribute,
                    own.cell().decode(memory, &own.field.codec),
                )
            });
            let conditions = search::having(memory, tracked.relation, values);
            scan::each_wanted(tracked, past.snapshot(), conditions, |leaf, row| {
                if self.is_of(&leaf.image(row)) {
                    visit(leaf.version(&past.reader, row));
                }
            });
        });
    }
}
