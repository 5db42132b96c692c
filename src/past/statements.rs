//! Recorded statements and rows, as text for people.

use super::command::Command;
use super::snapshot::HistorySnapshot;
use super::undo_text;
use crate::history::definition::Definition;
use crate::history::reader::Record;
use crate::history::reason::ByEffectReason;
use crate::history::record::Body;
use crate::history::shape::{Departure, Formula, Input};
use crate::history::{Cell, Class, Header, Image, Part, Shape, StatementKind, TableId, image};
use crate::pg::backend::quoting::{quote_literal, quote_name};
use crate::pg::backend::transaction;
use crate::pg::catalog::codec::{Codec, Encoding};
use crate::pg::catalog::{self, session};
use crate::pg::expr::deparse::ASSIGNED;
use crate::statement::secrets::{self, Object};
use crate::statement::tokens;
use crate::table::TrackedTable;
use crate::table::identity::IDENTITY;
use crate::table::tracked::Field;
use pgrx::pg_sys;
use std::collections::{BTreeMap, BTreeSet};

const SHOWN_ROWS: usize = 10;

/// How much of a by-effect statement's text, and of each parameter in it, is kept.
pub const SOURCE_CHARACTERS: usize = 2000;
const PARAMETER_CHARACTERS: usize = 200;

/// One statement, gathered from its records.
pub struct Summary {
    pub table: TableId,
    pub shape: i64,
    pub rows: u64,
    first: Option<Record>,
    /// The command that it belongs to, if that has a note.
    pub command: Option<Command>,
    /// The first statement of that command, or else its own number.
    pub cause: u32,
}

impl Summary {
    pub fn class(&self, shape: &Shape) -> &'static str {
        let is_whole = |command: &Command| command.definition.is_whole();
        match &shape.class {
            Class::Hyperplane => "hyperplane",
            Class::RowLocal => "row-local",
            Class::ByEffect(ByEffectReason::TriggersDisabled) => "by-effect",
            Class::ByEffect(_) if self.command.as_ref().is_some_and(is_whole) => "re-run",
            Class::ByEffect(_) => "by-effect",
        }
    }

    /// Why it is not row-local, and why its command cannot be run again either.
    pub fn class_reason(&self, shape: &Shape) -> Option<String> {
        let reason = shape.reason()?;
        let context = self.command.as_ref().map(|own| &own.definition);
        let omission = context
            .filter(|own| !own.is_whole())
            .and_then(|own| own.omission);
        let more = omission.map(|own| format!("; its command {own}"));
        Some(format!("{reason}{}", more.unwrap_or_default()))
    }
}

/// The statements of one part, by their numbers.
pub fn summaries(past: &HistorySnapshot, header: &Header) -> BTreeMap<u32, Summary> {
    first_summaries(past, header, usize::MAX)
}

/// The same for at most so many.
pub fn first_summaries(
    past: &HistorySnapshot,
    header: &Header,
    most: usize,
) -> BTreeMap<u32, Summary> {
    let (mut all, mut commands) = (BTreeMap::new(), Vec::new());
    past.reader.each_record_of(header, |record| {
        let body = record.body();
        let is_later = |(last, _): (&u32, _)| body.first.unwrap_or(body.statement) > *last;
        if all.len() >= most && all.last_key_value().is_some_and(is_later) {
            return;
        }
        if body.is_note() {
            return commands.extend(Command::of(past, record));
        }
        let summary = all.entry(body.statement).or_insert(Summary {
            table: record.table,
            shape: body.shape,
            rows: 0,
            first: None,
            command: None,
            cause: body.statement,
        });
        summary.rows += body.rows;
        if body.constants.is_some() {
            summary.first = Some(record.clone());
        }
        // Its rows may have shown that the statement is not what it first seemed.
        if !body.changes.is_empty() {
            summary.shape = body.shape;
        }
        if all.len() > most {
            all.pop_last();
        }
    });
    // A command that changed the label has its note in the part that it began with.
    let (mut elsewhere, parts) = (
        BTreeSet::new(),
        past.reader.transaction(header.part.transaction),
    );
    for other in parts.iter().filter(|other| other.part != header.part) {
        past.reader
            .each_record_of(other, |record| match record.body() {
                body if body.is_note() => commands.extend(Command::of(past, record)),
                body => _ = elsewhere.insert(body.statement),
            });
    }
    for command in commands {
        let own = all
            .range(command.statements.clone())
            .map(|(number, _)| number);
        let first = own
            .take(1)
            .chain(elsewhere.range(command.statements.clone()).next());
        let first = first.min().copied().unwrap_or_default();
        for (_, summary) in all.range_mut(command.statements.clone()) {
            // One that another ran is part of that.
            summary.cause = summary.cause.min(first);
            if summary.command.is_none() || command.part == header.part {
                summary.command = Some(command.clone());
            }
        }
    }
    all
}

/// Finds the text of statements, reading a transaction once for a run of its statements.
#[derive(Default)]
pub struct Texts {
    last: Option<(Part, BTreeMap<u32, Summary>)>,
}

impl Texts {
    pub fn get(&mut self, past: &HistorySnapshot, part: Part, number: u32) -> Option<String> {
        if self.last.as_ref().is_none_or(|(last, _)| *last != part) {
            self.last = Some((part, summaries(past, &past.reader.header(part)?)));
        }
        let summary = self
            .last
            .as_ref()?
            .1
            .get(&number)
            .filter(|summary| past.may_read(summary.table))?;
        Some(statement(
            past,
            &past.tracked(summary.table),
            &Shape::load(summary.shape),
            summary,
        ))
    }
}

pub fn shortened(text: &str, characters: usize) -> String {
    text.char_indices()
        .nth(characters)
        .map_or_else(|| text.into(), |(end, _)| format!("{}...", &text[..end]))
}

/// A statement's text with its parameters in it. `value` gives the printed form of one that is bound.
pub fn with_parameters(text: &str, value: impl Fn(usize) -> Option<Option<String>>) -> String {
    let literal = |value: String| quote_literal(&shortened(&value, PARAMETER_CHARACTERS));
    tokens::substitute(&shortened(text, SOURCE_CHARACTERS), |number| {
        Some(value(number)?.map_or("NULL".into(), literal))
    })
}

/// The same for a command.
fn command_text(command: &Command) -> Option<String> {
    let cells: Vec<Cell> = command.parameters().collect();
    let value = |number: usize| {
        let kind = command.definition.parameters.get(number.checked_sub(1)?)?;
        let Cell::Bytes(bytes) = cells[number - 1] else {
            return Some(None);
        };
        // Only a built-in type is sure to be there still.
        match kind.encoding {
            Encoding::Text => Some(Some(String::from_utf8_lossy(bytes).into())),
            encoding => Some(Some(Codec::named(&kind.name, encoding)?.print(bytes))),
        }
    };
    Some(with_parameters(&command.source()?, value))
}

pub fn row(tracked: &TrackedTable, image: &Image) -> String {
    let show = |(column, field): (usize, &Field)| match image.cell(column) {
        _ if field.is_excluded => "?".into(),
        Cell::Bytes(bytes) => shortened(&field.codec.print(bytes), 64),
        Cell::Null | Cell::Absent => "null".into(),
    };
    format!(
        "({})",
        tracked
            .live_fields()
            .map(show)
            .collect::<Vec<_>>()
            .join(", ")
    )
}

fn literal(cell: Cell, codec: Option<Codec>) -> String {
    let (Cell::Bytes(bytes), Some(codec)) = (cell, codec) else {
        return if cell == Cell::Null { "NULL" } else { "?" }.into();
    };
    let text = codec.print(bytes);
    match codec.base_type() {
        pg_sys::BOOLOID => (text == "t").to_string(),
        pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID | pg_sys::NUMERICOID
            if text.ends_with(|last: char| last.is_ascii_digit()) =>
        {
            text
        }
        _ => quote_literal(&text),
    }
}

/// The statement with its constants. One that is replayed is written from its shape, so it follows
/// renames; a by-effect one is shown as it came.
pub fn statement(
    past: &HistorySnapshot,
    tracked: &TrackedTable,
    shape: &Shape,
    summary: &Summary,
) -> String {
    let first = summary.first.as_ref().map(Record::body);
    let constants = first
        .as_ref()
        .and_then(|body| body.constants)
        .unwrap_or_default();
    // The owner could read any statement's text anyway, from a trigger.
    let may_see_source = image::cell(constants, shape.constants.len() + 1) == Cell::Absent
        || session::owns(tracked.relation);
    match image::cell(constants, shape.constants.len()) {
        Cell::Bytes(source) if may_see_source => {
            return without_secrets(tracked, shape, String::from_utf8_lossy(source).into());
        }
        Cell::Null if may_see_source => {
            let text = summary.command.as_ref().and_then(command_text);
            return text.unwrap_or_else(|| "/* history holds no text of it */".into());
        }
        Cell::Bytes(_) | Cell::Null => {
            return "/* names other tables, so only this one's owner may read it */".into();
        }
        Cell::Absent => {}
    }
    let table = catalog::visible_name(tracked.relation);
    let name = |column: usize| {
        (tracked.table.name_of(column)).map_or("\"(dropped column)\"".into(), quote_name)
    };
    let constant = |index: usize| {
        let kind = shape.constants.get(index)?;
        let show = || literal(image::cell(constants, index), kind.codec(tracked));
        let may_be_gone = kind.name.contains('.') && !kind.name.starts_with("pg_catalog.");
        Some(if may_be_gone {
            transaction::attempt(show).unwrap_or("?".into())
        } else {
            show()
        })
    };
    let show = |formula: &Formula| {
        let is_secret = shape.may_hold_secrets && secrets::could_have_been_in(&formula.sql);
        tokens::substitute(&formula.shown, |number| match Input::of_parameter(number) {
            Input::Column(column) => Some(name(column)),
            Input::Constant(_) if is_secret => Some("?".into()),
            Input::Constant(index) => constant(index),
        })
    };
    let conditions: Vec<String> = shape.conditions.iter().map(show).collect();
    let predicate = if conditions.is_empty() {
        String::new()
    } else {
        format!(" WHERE {}", conditions.join(" AND "))
    };
    match (shape.command, &shape.class) {
        (StatementKind::Insert, _) => insertion(tracked, &table, summary),
        (StatementKind::Truncate, _) if shape.departure == Some(Departure::Attached) => {
            format!("/* a partition is attached, with its rows of {table}{predicate} */")
        }
        (StatementKind::Truncate, _) if shape.departure.is_some() => {
            format!("/* a partition is dropped or detached */ DELETE FROM {table}{predicate}")
        }
        (StatementKind::Truncate, _) => format!("TRUNCATE {table}{predicate}"),
        (StatementKind::Undo, _) => undo(past, tracked, first),
        (StatementKind::Mixed, _) => format!("/* a write to {table} */"),
        (StatementKind::Update, Class::ByEffect(_)) if shape.assignments.is_empty() => {
            format!("UPDATE {table} /* the rest is not known */")
        }
        (StatementKind::Update, _) => {
            let is_left_out = |column: &&usize| {
                tracked.loses_assignments_to(**column)
                    && shape.assignments.iter().all(|(own, _)| own != *column)
            };
            let left_out = shape.writes.iter().filter(is_left_out);
            let assignments: Vec<String> = shape
                .assignments
                .iter()
                .map(|(column, formula)| {
                    if formula.sql.starts_with(ASSIGNED) {
                        show(formula)
                    } else {
                        format!("{} = {}", name(*column), show(formula))
                    }
                })
                .chain(left_out.map(|column| format!("{} = ?", name(*column))))
                .collect();
            format!(
                "UPDATE {table} SET {}{predicate}",
                if assignments.is_empty() {
                    format!("{IDENTITY} = {IDENTITY}")
                } else {
                    assignments.join(", ")
                }
            )
        }
        (StatementKind::Delete, _) => format!("DELETE FROM {table}{predicate}"),
    }
}

/// Format 1 kept a statement's text whatever was in it, and may have cut it before the call.
fn without_secrets(tracked: &TrackedTable, shape: &Shape, source: String) -> String {
    let could_hold_one = || {
        secrets::could_have_been_in(&source)
            || secrets::could_be_reached_from(Object::Relation(tracked.relation))
            || secrets::has_pgcrypto() && source.contains("...")
    };
    if shape.may_hold_secrets && could_hold_one() {
        tokens::without_literals(&source)
    } else {
        source
    }
}

fn insertion(tracked: &TrackedTable, table: &str, summary: &Summary) -> String {
    let fields = || {
        tracked
            .live_fields()
            .filter(|(_, field)| !field.attribute.is_virtual)
    };
    let changes = summary
        .first
        .iter()
        .flat_map(|record| record.body().changes());
    let values = |image: Image| {
        format!(
            "({})",
            fields()
                .map(|(column, field)| literal(image.cell(column), Some(field.codec)))
                .collect::<Vec<_>>()
                .join(", ")
        )
    };
    let rows: Vec<String> = changes
        .take(SHOWN_ROWS)
        .filter_map(|change| change.images(&tracked.table).1)
        .map(values)
        .collect();
    let columns: Vec<String> = fields()
        .map(|(_, field)| quote_name(&field.attribute.name))
        .collect();
    let more = match summary.rows.saturating_sub(rows.len() as u64) {
        0 if rows.is_empty() => "/* no rows */".into(),
        0 => String::new(),
        more => format!(" /* and {more} more */"),
    };
    format!(
        "INSERT INTO {table} ({}) VALUES {}{more}",
        columns.join(", "),
        rows.join(", ")
    )
}

fn undo(past: &HistorySnapshot, tracked: &TrackedTable, first: Option<Body>) -> String {
    let own = past.undos().iter().rfind(|undo| {
        (first.as_ref())
            .is_some_and(|it| undo.by == it.part && undo.order.statement <= it.statement)
    });
    // It may name other tables.
    let show =
        |sql: &str| session::owns(tracked.relation).then(|| shortened(sql, SOURCE_CHARACTERS));
    own.map_or("/* an undo */".into(), |own| {
        undo_text::call(past, own, show)
    })
}
