//! Follows differences through the commands that read them.

use super::caveat::{Caveat, Kind};
use super::spread::Spread;
use crate::history::definition::Definition;
use crate::history::flow::{Flow, NO_TABLE, Sink, Source, Untracked};
use crate::history::reader::Record;
use crate::history::{Class, Header, Order, Shape, TableId, key};
use crate::past::snapshot::HistorySnapshot;
use crate::pg::backend::error;
use crate::pg::storage::spi::Query;
use crate::replay::annotations::Annotations;
use crate::replay::watcher::Step;
use rustc_hash::FxHashMap;
use std::rc::Rc;
use upprov_algebra::Booleans;

/// A flow of which history holds no notes.
struct Timeless {
    table: TableId,
    flow: Flow,
    /// It may have happened at any moment before this one.
    until: i64,
}

pub struct Flows<'a> {
    past: &'a HistorySnapshot,
    /// The notes of reads of what has no history, which have not been followed yet.
    unrecorded: Vec<Record>,
    timeless: Vec<Timeless>,
    has_side_effects: FxHashMap<TableId, bool>,
    known: FxHashMap<(i64, TableId), Rc<Flow>>,
}

fn whole(id: TableId) -> Source {
    Source::Table { id, columns: None }
}

impl<'a> Flows<'a> {
    /// Those from position `from` on.
    pub fn new(past: &'a HistorySnapshot, from: i64) -> Self {
        let without_notes = |(_, flow): (i64, Flow)| {
            let is_between_untracked =
                matches!(flow.source, Source::Untracked(_)) && flow.sink != Sink::Transaction;
            let until = flow.until.or(is_between_untracked.then_some(i64::MAX))?;
            (until > from).then_some(Timeless {
                table: NO_TABLE,
                flow,
                until,
            })
        };
        let mut timeless: Vec<Timeless> = Flow::all_of(NO_TABLE)
            .into_iter()
            .filter_map(without_notes)
            .collect();
        for (table, until) in past.forgotten_after(from) {
            let flows = Flow::all_of(table).into_iter().map(|(_, flow)| flow);
            let all = flows.chain(of_format_1(table));
            timeless.extend(all.map(|flow| Timeless { table, flow, until }));
        }
        Self {
            past,
            unrecorded: past.reader.with_key(key::of_reads(NO_TABLE), from),
            timeless,
            has_side_effects: FxHashMap::default(),
            known: FxHashMap::default(),
        }
    }

    /// Whether a difference in any table could matter, without a note that names that table.
    pub fn are_diffuse(&self) -> bool {
        !self.unrecorded.is_empty() || self.timeless.iter().any(|it| it.until != i64::MAX)
    }

    /// Takes in what a transaction that is switched off, or on again, did outside history.
    pub fn add_flipped(&mut self, header: &Header, is_off: bool, spread: &mut Spread) {
        let (past, start) = (self.past, Order::start_of(header.position));
        spread.taint.add_anything(start);
        let may_have_notes = |table: &TableId| {
            *self.has_side_effects.entry(*table).or_insert_with(|| {
                (Flow::all_of(*table).iter()).any(|(_, flow)| flow.source == Source::Transaction)
            })
        };
        let mut notes = Vec::new();
        if header.tables.iter().any(may_have_notes) {
            past.reader.each_record_of(header, |record| {
                notes.extend((record.body().first == Some(0)).then(|| record.clone()));
            });
        }
        for note in notes {
            match &self.flow_of(&note, NO_TABLE).sink {
                Sink::Untracked(table) => spread.untracked(Some(table), start),
                Sink::Schema(table) if is_off => {
                    spread.caveats.add(schema_caveat(past, *table, header))
                }
                _ => {}
            }
        }
    }

    /// Doubts every command that could have read a difference, until no more follow.
    pub fn follow(&mut self, spread: &mut Spread, world: &mut Annotations<Booleans>) {
        let mut revision = 0;
        while std::mem::replace(&mut revision, spread.taint.revision) != revision {
            while let Some(table) = spread.taint.unread.pop_first() {
                let from = spread.taint.since(&whole(table)).unwrap_or(Order::END);
                for note in self
                    .past
                    .reader
                    .with_key(key::of_reads(table), from.position)
                {
                    self.follow_note(&note, table, spread, world);
                }
            }
            let mut unrecorded = std::mem::take(&mut self.unrecorded);
            unrecorded.retain(|note| !self.follow_note(note, NO_TABLE, spread, world));
            self.unrecorded = unrecorded;
            self.timeless.iter().for_each(|flow| flow.follow(spread));
            follow_reruns(spread);
        }
    }

    /// A note of format 1 has the shape of the statement that read, and says only which table.
    pub fn flow_of(&mut self, note: &Record, read: TableId) -> Rc<Flow> {
        let body = note.body();
        let past = self.past;
        let load = || match body.first {
            Some(_) => allowing_for_views(past, Flow::load(body.shape)),
            None => Flow::new(whole(read), sink_of(&Shape::load(body.shape))),
        };
        let known = self.known.entry((body.shape, read));
        Rc::clone(known.or_insert_with(|| Rc::new(load())))
    }

    /// Whether there is no more to learn from it.
    fn follow_note(
        &mut self,
        note: &Record,
        read: TableId,
        spread: &mut Spread,
        world: &mut Annotations<Booleans>,
    ) -> bool {
        error::check_interrupts();
        let (past, body, flow) = (self.past, note.body(), self.flow_of(note, read));
        let since = spread.taint.since(&flow.source);
        if since.is_none_or(|since| since >= note.order()) {
            return false;
        } else if !world.statement(body.part, body.statement) {
            return true;
        }
        let mut is_consequence = false;
        if let Source::Table { id, .. } = flow.source {
            is_consequence = spread.is_uncertain(id, note.order());
            if !flow.is_inherited && spread.commands.want(id, note.order()) {
                return true;
            } else if !is_consequence && spread.commands.has_settled(id, note.order()) {
                return false;
            }
        }
        let step = Step {
            order: Order {
                position: note.position,
                statement: body.first.unwrap_or(body.statement),
            },
            part: body.part,
            row: 0,
        };
        let is_alone = note.table == NO_TABLE || body.statement - step.order.statement <= 1;
        let lead = if is_alone {
            ""
        } else {
            "is part of a command that "
        };
        let what = || {
            format!(
                "{lead}read {}",
                describe(past, &flow.source, is_consequence)
            )
        };
        let doubt = |spread: &mut Spread| match &flow.sink {
            Sink::Own => spread.doubt(Kind::ByEffect, note.table, note.table, step, &what),
            Sink::Transaction => spread.transaction(note.table, step, &what),
            Sink::Anywhere => spread.user_code(note.table, step, &what),
            Sink::Untracked(table) => spread.untracked(Some(table), step.order),
            Sink::AnyUntracked => spread.untracked(None, step.order),
            Sink::Removed(_) | Sink::Schema(_) => {}
        };
        // Release 0.1.0 listed each consequence, and its history keeps its answers.
        match is_consequence && body.first.is_some() {
            true => spread.spreading(doubt),
            false => doubt(spread),
        }
        true
    }
}

/// A re-run can read tables that its notes do not name, and is only as certain as those.
fn follow_reruns(spread: &mut Spread) {
    let mut reruns = std::mem::take(&mut spread.commands.reruns);
    reruns.retain(|(step, tables)| {
        let mut all = tables.iter().copied();
        let Some(id) = all.find(|table| spread.is_uncertain(*table, step.order)) else {
            return true;
        };
        let past = spread.past;
        let what = || format!("ran code that read {}", describe(past, &whole(id), true));
        spread.spreading(|spread| spread.user_code(id, *step, &what));
        false
    });
    spread.commands.reruns = reruns;
}

impl Timeless {
    /// If it could have carried a difference, its sink differs from the same moment on.
    fn follow(&self, spread: &mut Spread) {
        let since = spread.taint.since(&self.flow.source);
        let Some(since) = since.filter(|since| since.position < self.until) else {
            return;
        };
        let source = describe(spread.past, &self.flow.source, false);
        let detail = if self.table == NO_TABLE {
            format!("a command that could write this table may have read {source}")
        } else {
            format!("a forgotten command may have read {source}")
        };
        match &self.flow.sink {
            Sink::Own | Sink::Transaction => spread.incomplete(Some(self.table), since, &detail),
            Sink::Anywhere => spread.incomplete(None, since, &detail),
            Sink::Untracked(table) => spread.untracked(Some(table), since),
            Sink::AnyUntracked => spread.untracked(None, since),
            Sink::Removed(table) => spread.taint.add_rows(*table, since),
            Sink::Schema(_) => {}
        }
    }
}

fn schema_caveat(past: &HistorySnapshot, table: TableId, header: &Header) -> Caveat {
    let relation = past.table(table).map(|table| table.relation);
    let detail = match relation {
        Some(_) => {
            "it also changed the definition of this table, which no what-if or undo reverses"
        }
        None => {
            "it also replaced a function, view or rule, or changed a table that is no longer tracked"
        }
    };
    Caveat::new(
        Kind::Schema,
        relation,
        Some(header.variable().name()),
        detail.into(),
    )
}

/// What was read before the library loaded may also have been a materialized view.
fn allowing_for_views(past: &HistorySnapshot, flow: Flow) -> Flow {
    let views = || Query::new("SELECT FROM pg_class WHERE relkind = 'm' LIMIT 1").collect(|_| ());
    if flow.source == Source::AnyUntracked && !past.snapshot().run(views).is_empty() {
        Flow {
            source: Source::Unknown,
            ..flow
        }
    } else {
        flow
    }
}

fn sink_of(shape: &Shape) -> Sink {
    if shape.runs_user_code {
        Sink::Anywhere
    } else {
        Sink::Own
    }
}

/// Once its notes are forgotten, nothing tells what a by-effect statement of format 1 read.
fn of_format_1(table: TableId) -> Option<Flow> {
    let may_have_read =
        |shape: &Shape| shape.may_hold_secrets && matches!(shape.class, Class::ByEffect(_));
    Shape::all_of(table)
        .iter()
        .any(|(_, shape)| may_have_read(shape))
        .then_some(Flow::new(Source::Unknown, Sink::Own))
}

fn describe(past: &HistorySnapshot, source: &Source, is_uncertain: bool) -> String {
    match source {
        Source::Table { id, .. } => match past.table(*id) {
            Some(table) if is_uncertain => {
                format!(
                    "table {}, which another caveat leaves uncertain",
                    table.name()
                )
            }
            Some(table) => format!("table {}, which is different in that world", table.name()),
            None => "a table whose history has been removed".into(),
        },
        Source::Untracked(Untracked { name, .. }) => {
            format!("table {name}, which is not tracked and may hold a value that differs")
        }
        Source::AnyUntracked => "unknown tables before the library was loaded".into(),
        Source::Unknown | Source::Transaction => {
            "something without history, such as a temporary table, a materialized view or a cursor"
                .into()
        }
    }
}
