//! A command as its note holds it.

use super::environment::Environment;
use super::snapshot::HistorySnapshot;
use crate::history::choices::{Script, Span};
use crate::history::context::{CommandKind, Context, Omission, Timing};
use crate::history::flow::NO_TABLE;
use crate::history::reader::Record;
use crate::history::record::Body;
use crate::history::{Cell, Part, corrupt, image};
use crate::pg::backend::settings::UNSET;
use crate::pg::backend::transaction;
use crate::pg::catalog::{self, codec::Codec};
use crate::pg::{Memory, Oid, Value, scratch};
use crate::statement::{excluded, terms};
use std::ops::RangeInclusive;
use std::rc::Rc;

/// The cells before this are the two start times.
const TEXT: usize = 2;

/// A command that has a context note.
#[derive(Clone)]
pub struct Command {
    /// No statement has the last number.
    pub statements: RangeInclusive<u32>,
    pub part: Part,
    /// The number of its definition.
    pub context: i64,
    pub record: Record,
    pub definition: Rc<Context>,
    /// Set if it never ran, but stands in place of others.
    pub script: Option<Rc<Script>>,
}

impl Command {
    /// `None` if the record is not a context note.
    pub fn of(past: &HistorySnapshot, record: &Record) -> Option<Self> {
        let body = record.body();
        // A flow's note has no cells.
        let first = body.first.filter(|_| body.constants.is_some())?;
        Some(Self {
            statements: first..=body.statement,
            part: record.part,
            context: body.shape,
            definition: past.context(body.shape)?,
            record: record.clone(),
            script: None,
        })
    }

    /// For a script of the transaction at `position`, with the start times that it is to see.
    pub fn of_script(
        past: &HistorySnapshot,
        (span, script): (&Span, &Script),
        position: i64,
        clock: [i64; 2],
    ) -> Self {
        let (mut cells, codec) = (Vec::new(), Codec::new(pgrx::pg_sys::TIMESTAMPTZOID));
        (clock.iter()).for_each(|time| image::put_value(&mut cells, &codec, Value::integer(*time)));
        Cell::Null.put(&mut cells);
        cells.extend_from_slice(&script.values);
        let definition = Rc::new(script.context.clone());
        let body = Body {
            part: span.first_part(),
            statement: span.first,
            first: Some(span.first),
            shape: past.add_context(Rc::clone(&definition)),
            rows: 0,
            constants: Some(&cells),
            changes: &[],
        };
        Self {
            statements: span.first..=span.first,
            part: body.part,
            context: body.shape,
            record: Record::made_up(NO_TABLE, position, &body),
            definition,
            script: Some(Rc::new(script.clone())),
        }
    }

    pub fn sets_constraints(&self) -> bool {
        self.definition.timing.is_some()
    }

    /// Whether triggers that earlier commands deferred may have left a trace in it.
    pub fn fired_deferred(&self) -> bool {
        self.definition.kind == CommandKind::Triggers
            || self.definition.timing == Some(Timing::SetAndFired)
    }

    fn cells(&self) -> impl Iterator<Item = Cell<'_>> {
        image::cells(self.record.body().constants.unwrap_or_default())
    }

    /// The start times of its transaction and of itself.
    pub fn clock(&self) -> [i64; 2] {
        let mut cells = self.cells();
        [(); 2].map(|()| match cells.next() {
            Some(Cell::Bytes(bytes)) => Codec::integer(bytes).unwrap_or_else(|| corrupt()),
            _ => corrupt(),
        })
    }

    /// As the client sent it, for messages. `None` if it was omitted.
    pub fn source(&self) -> Option<String> {
        match self.cells().nth(TEXT) {
            Some(Cell::Bytes(text)) => Some(String::from_utf8_lossy(text).into()),
            _ => self.definition.text.clone(),
        }
    }

    /// One for each of its context's types.
    pub fn parameters(&self) -> impl Iterator<Item = Cell<'_>> {
        (self.cells().skip(TEXT + 1)).take(self.definition.parameters.len())
    }

    /// With today's names of tracked tables and columns, and the parameters. An error is the end of
    /// a sentence that starts with "it".
    #[allow(clippy::type_complexity, reason = "a text and its parameters")]
    pub fn sql<'m>(
        &self,
        memory: Memory<'m>,
        environment: &Environment,
    ) -> Result<(String, Vec<(Oid, Value<'m>)>), String> {
        if let Some(omission) = self.definition.omission {
            return Err(omission.to_string());
        } else if let Some(script) = &self.script {
            let renamed = script.sql.iter().map(|own| environment.rename(own.clone()));
            let all = renamed.collect::<Result<Vec<_>, _>>()?;
            if all.iter().any(|own| excluded::could_be_in(own)) {
                return Err("could read or write an excluded column".into());
            }
            // A statement may end in a comment.
            return Ok((all.join("\n;"), Vec::new()));
        }
        let source = self.source().unwrap_or_else(|| corrupt());
        let text = environment.rename(terms::write_within(&source).unwrap_or(&source).into())?;
        // The column was excluded later, and rows no longer show what it held then.
        if excluded::could_be_in(&text) {
            return Err(Omission::Secret.to_string());
        }
        let parameter = |(cell, codec): (Cell, &Codec)| {
            let type_oid = codec.base_type();
            let try_out = || transaction::attempt(|| scratch(|it| _ = cell.decode(it, codec)));
            if codec.may_refuse() && try_out().is_none() {
                let name = catalog::type_name(type_oid);
                return Err(format!(
                    "has a value that type {name} does not accept any more"
                ));
            }
            Ok((type_oid, cell.decode(memory, codec)))
        };
        let parameters = self.parameters().zip(&environment.codecs).map(parameter);
        Ok((text, parameters.collect::<Result<_, _>>()?))
    }

    /// All the settings for a run. A recorded one that did not exist has the value [`UNSET`].
    pub fn settings(&self, environment: &Environment) -> Vec<(String, String)> {
        let text = |cell| match cell {
            Cell::Bytes(value) => String::from_utf8_lossy(value).into(),
            Cell::Null | Cell::Absent => UNSET.into(),
        };
        let values = self
            .cells()
            .skip(TEXT + 1 + self.definition.parameters.len());
        let names = self.definition.recorded_settings.iter().cloned();
        (environment.settings.iter().cloned())
            .chain(names.zip(values.map(text)))
            .collect()
    }
}
