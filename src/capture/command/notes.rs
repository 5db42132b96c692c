//! Writes down a command that has ended: its text, and the flows from what it read to what it wrote.

use super::footprint::{Footprint, Write};
use super::whole::Whole;
use crate::capture::label::Label;
use crate::capture::side_effects;
use crate::history::buffer::{self, Note};
use crate::history::context::CommandKind;
use crate::history::definition::id_of;
use crate::history::flow::{Flow, NO_TABLE, Sink, Source, Untracked};
use crate::history::{Table, TableId};
use crate::pg::Oid;
use crate::pg::backend::transaction::{self, Subtransaction};
use crate::pg::hooks::plan::Sql;
use std::cell::RefCell;

/// How many queries keep their text while their transaction has written nothing.
const MOST_HELD: usize = 64;

/// A command, ready to be written.
struct Ended {
    condition: Condition,
    first: u32,
    last: u32,
    label: Label,
    subtransaction: Subtransaction,
    writes: Vec<Write>,
    /// Those that have notes, each with the write that it is filed under.
    flows: Vec<(Option<Write>, Flow)>,
    /// Those between tables that have no history.
    timeless: Vec<Flow>,
    whole: Option<Whole>,
    sets_constraints: bool,
}

/// What its transaction must do for a command to be recorded.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Condition {
    None,
    /// A query stays a read unless its transaction writes.
    Writes,
    /// A command that can only fail matters only to what would be rolled back with it.
    WritesHistory,
}

impl Condition {
    fn of(command: &Footprint) -> Self {
        match command {
            _ if !command.could_write() => Self::WritesHistory,
            _ if command.kind == CommandKind::Statement || command.is_procedure => Self::None,
            _ => Self::Writes,
        }
    }

    fn holds(self) -> bool {
        !buffer::is_empty()
            || self != Self::WritesHistory
                && !transaction::is_read_only()
                && (self == Self::None || transaction::has_written())
    }
}

thread_local! {
    /// The commands whose condition does not hold yet.
    static HELD: RefCell<Vec<Ended>> = RefCell::default();
    /// What the commands had read that gave this session's settings their values.
    static SETTING_SOURCES: RefCell<Vec<Source>> = RefCell::default();
}

/// `sql` is missing if the command's text was not seen. One that a routine ran has no record of its own.
pub fn record(command: &mut Footprint, sql: Option<Sql>, has_own_record: bool) {
    for table in &command.untracked_writes {
        side_effects::add(Sink::Untracked(Untracked::clone(table)));
    }
    let is_inherited = pass_through_settings(command);
    let wrote = !command.writes.is_empty();
    let is_of_no_concern = command.is_plain && !command.passes_values()
        || !command.could_write() && !command.could_fail();
    if is_of_no_concern && !command.sets_constraints
        || transaction::is_parallel()
        || transaction::is_read_only() && buffer::is_empty()
    {
        return;
    }
    if command.has_skipped_reads && (wrote || !command.untracked_writes.is_empty())
        || command.code.reads_unseen && command.could_write()
    {
        command.read(Source::Unknown);
    }
    let (flows, timeless) = flows(command, is_inherited);
    let is_timed = wrote || !flows.is_empty() || command.sets_constraints;
    if !is_timed && timeless.is_empty() {
        return;
    }
    let has_own_record = has_own_record && is_timed;
    let ended = Ended {
        condition: Condition::of(command),
        first: command.first,
        last: buffer::next_number(),
        label: Label::current(),
        subtransaction: transaction::subtransaction(),
        writes: command.writes.clone(),
        flows,
        timeless,
        sets_constraints: command.sets_constraints,
        whole: has_own_record.then(|| Whole::of(command, sql)),
    };
    if ended.condition.holds() {
        ended.write();
    } else {
        HELD.with_borrow_mut(|held| hold(held, ended));
    }
}

/// A setting is taken to hold all that any command had read when it set one. Returns
/// whether this command took any of that.
fn pass_through_settings(command: &mut Footprint) -> bool {
    SETTING_SOURCES.with_borrow_mut(|sources| {
        let inherits = command.code.reads_settings && !sources.is_empty();
        if command.code.reads_settings {
            sources
                .iter()
                .for_each(|source| command.read(source.clone()));
        }
        if command.code.writes_settings {
            // A trigger is also given the rows that are written.
            let shown = command.writes.iter().filter(|write| write.shows_rows);
            let written = shown.map(|write| Source::Table {
                id: write.table,
                columns: None,
            });
            let given = command
                .reads
                .iter()
                .cloned()
                .chain(written.filter(|_| command.code.runs));
            given.for_each(|source| source.add_to(sources));
        }
        inherits
    })
}

/// Past the limit, the last one takes on the flows of those that follow. Later commands depend on
/// one that sets constraints, so that keeps its text.
fn hold(held: &mut Vec<Ended>, ended: Ended) {
    let merges = held.len() > MOST_HELD && !ended.sets_constraints;
    let Some(last) = held.last_mut().filter(|it| merges && !it.sets_constraints) else {
        return held.push(ended);
    };
    (last.last, last.whole) = (ended.last, None);
    last.condition = last.condition.min(ended.condition);
    last.subtransaction = last.subtransaction.min(ended.subtransaction);
    for (write, flow) in ended.flows {
        if last.flows.iter().all(|(_, known)| *known != flow) {
            last.flows.push((write, flow));
        }
    }
    for flow in ended.timeless {
        if !last.timeless.contains(&flow) {
            last.timeless.push(flow);
        }
    }
}

fn flows(command: &Footprint, is_inherited: bool) -> (Vec<(Option<Write>, Flow)>, Vec<Flow>) {
    let (code, first) = (command.code, command.writes.first().copied());
    let own = match code {
        _ if code.may_write => Sink::Anywhere,
        _ if code.runs => Sink::Transaction,
        _ => Sink::Own,
    };
    let mut sinks: Vec<(Option<Write>, Sink)> = (command.writes.iter())
        .map(|write| (Some(*write), own.clone()))
        .collect();
    if code.may_write {
        sinks.extend(first.is_none().then_some((None, Sink::Anywhere)));
    } else if code.may_write_untracked {
        sinks.push((first, Sink::AnyUntracked));
    } else {
        let tables = command.untracked_writes.iter();
        sinks.extend(tables.map(|table| (first, Sink::Untracked(Untracked::clone(table)))));
    }
    if first.is_none() && !code.may_write && command.could_fail() {
        sinks.push((None, Sink::Transaction));
    }
    let unseen = Some(Source::AnyUntracked).filter(|_| {
        command.kind == CommandKind::Unseen
            && code.runs
            && !(first.is_none() && command.reads.is_empty())
    });
    let (mut timed, mut timeless) = (Vec::new(), Vec::new());
    for source in command.reads.iter().chain(&unseen) {
        for (write, sink) in &sinks {
            let flow = Flow {
                is_inherited,
                ..Flow::new(source.clone(), sink.clone())
            };
            match (source, sink) {
                (Source::Untracked(from), Sink::Untracked(to)) if from == to => {}
                (_, Sink::Transaction) => timed.push((*write, flow)),
                (Source::Untracked(_), _) if write.is_none() => timeless.push(flow),
                _ => timed.push((*write, flow)),
            }
        }
    }
    (timed, timeless)
}

impl Ended {
    fn write(mut self) {
        if buffer::is_empty() && !Table::exists() {
            return;
        }
        for flow in &self.timeless {
            id_of(NO_TABLE, flow);
        }
        let whole = self.whole.take();
        let note = |write: Option<Write>, id_of: &dyn Fn(TableId) -> i64| {
            let table = write.map_or(NO_TABLE, |write| write.table);
            Note {
                part: write.map_or_else(|| self.label.part(), |write| write.part),
                table,
                relation: write.map_or(Oid::INVALID, |write| write.relation),
                statements: write.map_or(self.first, |write| write.first)..=self.last,
                definition: id_of(table),
            }
        };
        for (write, flow) in &self.flows {
            let note = note(*write, &|table| id_of(table, flow));
            buffer::add_note(note, flow.source.key(), None);
        }
        if let Some(Whole { context, cells }) = whole {
            let note = Note {
                statements: self.first..=self.last,
                ..note(self.writes.first().copied(), &|_| context.id())
            };
            buffer::add_note(note, None, Some(cells));
        }
        buffer::relieve();
    }
}

pub fn before_commit() {
    for ended in HELD.take() {
        if ended.condition.holds() {
            ended.write();
        }
    }
}

/// With 0, the whole transaction has ended.
pub fn roll_back(subtransaction: Subtransaction) {
    // A backend that is told to exit aborts its transaction without unwinding.
    HELD.with(|held| {
        if let Ok(mut held) = held.try_borrow_mut() {
            held.retain(|ended| ended.subtransaction < subtransaction);
        }
    });
}
