//! Writes down a command that has ended: its text, and the flows from what it read to what it wrote.

use super::footprint::{Footprint, Write};
use crate::capture::label::Label;
use crate::capture::side_effects;
use crate::engine::vetting;
use crate::journal::TableId;
use crate::journal::context::{CommandKind, Context, Omission};
use crate::journal::definition::{self, id_of};
use crate::journal::flow::{Flow, NO_TABLE, Sink, Source, Untracked};
use crate::journal::image::{self, Cell};
use crate::journal::pending::{self, Note};
use crate::journal::shape::ConstantType;
use crate::pg::codec::Codec;
use crate::pg::plan::Sql;
use crate::pg::transaction::{self, Subtransaction};
use crate::pg::{Oid, Value, catalog, scratch, session, settings};
use crate::statement::secrets;
use pgrx::pg_sys;
use std::cell::RefCell;

/// The most bytes of a command's text and parameters that are kept.
const LONGEST: usize = 1 << 20;
/// How many queries keep their text while their transaction has written nothing.
const MOST_HELD: usize = 64;

/// Beside [`vetting::SETTINGS`], those that decide what a text means and which triggers it fires.
const SETTINGS: [&str; 5] = [
    "search_path",
    "standard_conforming_strings",
    "transform_null_equals",
    "session_replication_role",
    "row_security",
];

/// A command, ready to be written.
struct Ended {
    first: u32,
    last: u32,
    label: Label,
    subtransaction: Subtransaction,
    writes: Vec<Write>,
    /// Those that have notes, each with the write that it is filed under.
    flows: Vec<(Option<Write>, Flow)>,
    /// Those between tables that have no history.
    timeless: Vec<Flow>,
    whole: Option<(Context, Vec<u8>)>,
}

#[derive(Default)]
struct State {
    /// Queries that could have written. They are recorded only if their transaction does.
    held: Vec<Ended>,
    /// Whether this session has put anything that it read in a temporary table.
    has_fed_temporary: bool,
}

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
}

/// `sql` is missing if the command's text was not seen, or is that of its routine.
pub fn record(command: &mut Footprint, sql: Option<Sql>, has_own_record: bool) {
    for table in &command.untracked_writes {
        side_effects::add(Sink::Untracked(Untracked::clone(table)));
    }
    let has_fed_temporary = STATE.with_borrow_mut(|state| {
        state.has_fed_temporary |= command.writes_temporary && !command.reads.is_empty();
        state.has_fed_temporary
    });
    let wrote = !command.writes.is_empty();
    if command.is_plain && !command.passes_values()
        || !command.could_write()
        || transaction::cannot_write() && !wrote
    {
        return;
    }
    if command.reads_temporary && (wrote || has_fed_temporary)
        || command.has_skipped_reads && wrote
        || command.code.reads_history
    {
        command.read(Source::Unknown);
    }
    let (flows, timeless) = flows(command);
    let is_timed = wrote || !flows.is_empty();
    if !is_timed && timeless.is_empty() || !definition::has_home() {
        return;
    }
    let ended = Ended {
        first: command.first,
        last: pending::next_number(),
        label: Label::current(),
        subtransaction: transaction::subtransaction(),
        writes: command.writes.clone(),
        flows,
        timeless,
        whole: (is_timed && has_own_record).then(|| scratch(|_| whole(command, sql))),
    };
    let is_statement = matches!(command.kind, CommandKind::Statement | CommandKind::Utility);
    if is_statement || transaction_writes() {
        ended.write();
    } else {
        STATE.with_borrow_mut(|state| hold(&mut state.held, ended));
    }
}

fn transaction_writes() -> bool {
    transaction::has_written() || !pending::is_empty()
}

/// Past the limit, the last one takes on the flows of all that follow.
fn hold(held: &mut Vec<Ended>, ended: Ended) {
    let Some(last) = held.get_mut(MOST_HELD) else {
        return held.push(ended);
    };
    (last.last, last.whole) = (ended.last, None);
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

fn flows(command: &Footprint) -> (Vec<(Option<Write>, Flow)>, Vec<Flow>) {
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
    let unseen = Some(Source::AnyUntracked).filter(|_| {
        command.kind == CommandKind::Unseen
            && code.runs
            && !(first.is_none() && command.reads.is_empty())
    });
    let (mut timed, mut timeless) = (Vec::new(), Vec::new());
    for source in command.reads.iter().chain(&unseen) {
        for (write, sink) in &sinks {
            let flow = Flow {
                source: source.clone(),
                sink: sink.clone(),
            };
            match (source, sink) {
                (Source::Untracked(from), Sink::Untracked(to)) if from == to => {}
                (Source::Untracked(_), _) if write.is_none() => timeless.push(flow),
                _ => timed.push((*write, flow)),
            }
        }
    }
    (timed, timeless)
}

/// The command's context, and its cells: the two start times, the text, and the parameters.
fn whole(command: &mut Footprint, sql: Option<Sql>) -> (Context, Vec<u8>) {
    let mut cells = Vec::with_capacity(256);
    for time in transaction::start_times() {
        let codec = Codec::new(pg_sys::TIMESTAMPTZOID);
        image::put_value(&mut cells, &codec, Value::integer(time));
    }
    let times = cells.len();
    let parameters = sql
        .ok_or(Omission::NoText)
        .and_then(|sql| put_text(command, sql, &mut cells))
        .inspect_err(|_| cells.truncate(times));
    let names = SETTINGS.iter().chain(&vetting::SETTINGS);
    let context = Context {
        kind: command.kind,
        omission: parameters.as_ref().err().copied(),
        role: session::role_name().to_string(),
        settings: names
            .map(|name| (name.to_string(), settings::get(name)))
            .collect(),
        parameters: parameters.unwrap_or_default(),
    };
    (context, cells)
}

fn put_text(
    command: &mut Footprint,
    sql: Sql,
    cells: &mut Vec<u8>,
) -> Result<Vec<ConstantType>, Omission> {
    let text = sql.text();
    if command.has_committed {
        return Err(Omission::Commits);
    } else if text.len() > LONGEST {
        return Err(Omission::TooLong);
    } else if command.examine_for_secrets() || secrets::could_be_in(&text) {
        return Err(Omission::Secret);
    }
    Cell::Bytes(text.as_bytes()).put(cells);
    let put = |number| {
        let (type_oid, value) = sql
            .parameter(number)
            .filter(|(type_oid, _)| !catalog::is_pseudo_type(*type_oid))
            .ok_or(Omission::UntypedParameter)?;
        let codec = Codec::new(type_oid);
        image::put_value(cells, &codec, value);
        (cells.len() <= LONGEST)
            .then(|| ConstantType::named(&codec))
            .ok_or(Omission::TooLong)
    };
    (1..=sql.parameter_count()).map(put).collect()
}

impl Ended {
    fn write(self) {
        for flow in &self.timeless {
            id_of(NO_TABLE, flow);
        }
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
            pending::add_note(note, flow.source.key(), None);
        }
        if let Some((context, cells)) = &self.whole {
            let note = Note {
                statements: self.first..=self.last,
                ..note(self.writes.first().copied(), &|table| id_of(table, context))
            };
            pending::add_note(note, None, Some(cells.clone()));
        }
    }
}

pub fn before_commit() {
    let held = STATE.with_borrow_mut(|state| std::mem::take(&mut state.held));
    if !held.is_empty() && transaction_writes() && definition::has_home() {
        held.into_iter().for_each(Ended::write);
    }
}

/// With 0, the whole transaction has ended.
pub fn roll_back(subtransaction: Subtransaction) {
    // A backend that is told to exit aborts its transaction without unwinding.
    STATE.with(|state| {
        if let Ok(mut state) = state.try_borrow_mut() {
            state
                .held
                .retain(|held| held.subtransaction < subtransaction);
        }
    });
}
