//! Commands: a statement as the client sent it, with all that it caused.
//!
//! Whatever runs belongs to a command, whose [`Footprint`] gathers what it reads and writes. When
//! it ends, [`notes`] writes that down. At most two are open:
//!
//! - the *outer* one is the client's `SELECT` or utility statement, or what the client did not
//!   send itself, such as deferred triggers;
//! - a *statement* that writes is a command of its own, unless values could pass through the outer.

mod footprint;
mod notes;
mod relations;

use crate::history::StatementKind;
use crate::history::buffer::Statement;
use crate::history::context::CommandKind;
use crate::history::flow::Source;
use crate::pg::backend::transaction::{self, Subtransaction};
use crate::pg::catalog::{self, Function};
use crate::pg::hooks::activity::{self, Query, Utility};
use crate::pg::hooks::payload::trigger_depth;
use crate::pg::hooks::plan::{Scanned, Sql};
use crate::pg::{Lock, Oid, Relation};
use crate::statement::code::{self, Code};
use crate::statement::secrets::{self, Object};
use crate::table::TrackedTable;
use footprint::Footprint;
use relations::Role;
use rustc_hash::FxHashMap;
use std::cell::RefCell;

const TOP_LEVEL: Subtransaction = 1;
const MOST_SUSPENDED: usize = 1000;

/// A query or a utility statement that is running.
struct Frame {
    id: usize,
    subtransaction: Subtransaction,
    is_write: bool,
    /// What it depends on if it fails, and a handler takes over.
    causes_of_failure: Vec<Source>,
}

/// A command, and the frame that began it; 0 if none did.
type Open = Option<(usize, Footprint)>;

#[derive(Default)]
struct State {
    /// Outermost first.
    frames: Vec<Frame>,
    outer: Open,
    statement: Open,
    /// Of the triggers that this transaction may have left for later.
    deferred: Code,
    /// What functions read while the next command was planned.
    early_reads: Vec<Source>,
    /// The client's query that is starting.
    starting: Option<usize>,
    /// The code of the client's queries that may be asked for more rows, by later commands.
    suspended: FxHashMap<usize, Code>,
}

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
}

/// Lends the innermost command. `with` must not call the server, which could call back.
fn current<R>(with: impl FnOnce(&mut Footprint) -> R) -> Option<R> {
    STATE.with_borrow_mut(|state| {
        let (_, command) = state.statement.as_mut().or(state.outer.as_mut())?;
        Some(with(command))
    })
}

fn add_code(code: Code, object: Object) {
    let may_be_secret = secrets::are_possible();
    current(|command| {
        command.code = command.code | code;
        if may_be_secret {
            command.hand_values_to(object);
        }
    });
}

fn push(id: usize, is_write: bool) {
    let frame = Frame {
        id,
        subtransaction: transaction::subtransaction(),
        is_write,
        causes_of_failure: Vec::new(),
    };
    STATE.with_borrow_mut(|state| state.frames.push(frame));
}

fn pop(id: usize) {
    STATE.with_borrow_mut(|state| {
        if let Some(at) = state.frames.iter().rposition(|frame| frame.id == id) {
            state.frames.truncate(at);
        }
    });
}

/// Whether no query or utility statement is known to be running.
pub fn is_idle() -> bool {
    STATE.with_borrow(|state| state.frames.is_empty())
}

fn is_clients(sql: Sql) -> bool {
    is_idle() && trigger_depth() == 0 && sql.is_clients()
}

fn new_command(id: usize, kind: CommandKind) -> Open {
    let mut command = Footprint::new(kind);
    command.reads = STATE.with_borrow_mut(|state| std::mem::take(&mut state.early_reads));
    Some((id, command))
}

fn begin_outer(id: usize, kind: CommandKind) {
    let command = new_command(id, kind);
    STATE.with_borrow_mut(|state| state.outer = command);
}

/// For something that runs although no command was seen to begin.
fn ensure_command() {
    if current(|_| ()).is_some() || transaction::is_parallel_worker() {
        return;
    }
    let text = activity::clients_text().filter(|_| activity::is_in_portal());
    let (code, is_procedure) = text.as_deref().map(Code::of_statements).unwrap_or_default();
    let has_secret = text.is_some_and(|text| code.runs && secrets::could_be_in_body(&text));
    let is_triggers = trigger_depth() > 0 && !activity::is_in_portal();
    begin_outer(
        0,
        if is_triggers {
            CommandKind::Triggers
        } else {
            CommandKind::Unseen
        },
    );
    current(|command| {
        (command.code, command.has_secret) = (code, has_secret);
        (command.is_plain, command.is_procedure) = (!code.runs, is_procedure);
        if code.catches_errors || is_triggers {
            command.subtransaction = TOP_LEVEL;
        }
    });
}

fn end_outer(sql: Option<Sql>) {
    let Some((_, mut command)) = STATE.with_borrow_mut(|state| state.outer.take()) else {
        return;
    };
    if is_planning(&command) {
        STATE.with_borrow_mut(|state| state.early_reads = command.reads);
    } else {
        notes::record(&mut command, sql, true);
    }
}

/// Whether all it does is read for the planner, which evaluates some calls.
fn is_planning(command: &Footprint) -> bool {
    command.kind == CommandKind::Unseen && !command.could_write() && !command.code.runs
}

fn is_outer(id: usize) -> bool {
    STATE.with_borrow(|state| state.outer.as_ref().is_some_and(|(own, _)| *own == id))
}

/// A query on catalogs alone is of no concern, and upprov runs such queries at any moment.
fn is_of_concern(query: Query) -> bool {
    let plan = query.plan();
    plan.may_call_user_code()
        || query.fills_new_table()
        || !plan.relations().all(catalog::is_built_in)
}

pub fn query_starts(query: Query) {
    let plan = query.plan();
    if !plan.writes() {
        if is_clients(query.sql()) {
            end_outer(None);
            if plan.may_call_user_code() {
                begin_outer(query.id(), CommandKind::Query);
                push(query.id(), false);
            } else {
                STATE.with_borrow_mut(|state| {
                    state.early_reads.clear();
                    state.starting = Some(query.id());
                });
            }
        }
        return;
    }
    if is_clients(query.sql()) {
        end_outer(None);
    } else {
        ensure_command();
    }
    let stands_alone = STATE.with_borrow(|state| {
        let hides_nothing = |(_, outer): &(usize, Footprint)| {
            !(outer.passes_values() || outer.code.runs && plan.returns_rows())
        };
        state.statement.is_none()
            && state.frames.iter().all(|frame| !frame.is_write)
            && state.outer.as_ref().is_none_or(hides_nothing)
    });
    if stands_alone && trigger_depth() == 0 {
        let command = new_command(query.id(), CommandKind::Statement);
        STATE.with_borrow_mut(|state| state.statement = command);
    }
    push(query.id(), true);
    for target in plan.targets() {
        add_triggers_of(target.relation);
    }
}

fn add_triggers_of(relation: Oid) {
    let code = Code::of_triggers(relation);
    add_code(code, Object::Relation(relation));
    STATE.with_borrow_mut(|state| state.deferred = state.deferred | code);
}

/// A trigger that is running may be one that an earlier command deferred, or one that was not seen.
fn allow_for_trigger() {
    if trigger_depth() > 0 {
        STATE.with_borrow_mut(|state| {
            if let Some((_, command)) = state.statement.as_mut().or(state.outer.as_mut()) {
                if command.kind != CommandKind::Statement {
                    command.code = command.code | state.deferred;
                }
                command.runs_triggers = true;
                if !command.code.runs {
                    command.code = Code::UNKNOWN;
                }
            }
        });
    }
}

pub fn query_started(query: Query) {
    let plan = query.plan();
    if !plan.writes() {
        pop(query.id());
        return STATE.with_borrow_mut(|state| {
            state.starting = None;
            let code = state.outer.as_ref().map(|(_, outer)| outer.code);
            match code.filter(|_| plan.may_call_user_code() && state.frames.len() <= 1) {
                Some(code) if state.suspended.len() < MOST_SUSPENDED => {
                    _ = state.suspended.insert(query.id(), code)
                }
                _ => _ = state.suspended.remove(&query.id()),
            }
        });
    }
    let (is_root, is_plain) = STATE.with_borrow(|state| match &state.statement {
        Some((id, command)) if *id == query.id() => {
            (true, command.is_plain && !command.writes.is_empty())
        }
        _ => (false, false),
    });
    // Any other table that such a statement names is only for the client to see.
    if is_plain {
        return;
    }
    if !query.is_cascade() {
        allow_for_trigger();
    }
    let is_in_handler = current(|command| command.is_in_handler()) == Some(true);
    for target in plan.targets() {
        let role = Role::of(target.relation);
        let shows_rows = target.returns_rows && (!is_root || plan.has_writing_with());
        let is_read = match &role {
            // Rows are told from each other's statements only by table.
            Role::Tracked(tracked) => {
                let root = tracked.table.relation;
                let alike = plan
                    .targets()
                    .filter(|other| catalog::partition_root(other.relation) == root);
                target.meets_rows && shows_rows || plan.has_writing_with() && alike.count() > 1
            }
            _ => target.meets_rows || is_in_handler,
        };
        let whole = Scanned {
            relation: target.relation,
            columns: plan
                .selected_of(target)
                .filter(|_| !plan.has_writing_with() && role.is_written_as_stated()),
            is_member: false,
        };
        current(|command| {
            if is_read {
                command.scan(role.clone(), &whole);
            }
            command.write_without_history(role);
        });
    }
    note_scans(query);
}

fn note_scans(query: Query) {
    for scanned in query.plan().scanned() {
        let role = Role::of(scanned.relation);
        current(|command| command.scan(role, &scanned));
    }
}

/// For writes that no plan names.
fn note_writes(relations: impl IntoIterator<Item = Oid>) {
    for role in relations.into_iter().map(Role::of) {
        current(|command| command.write_without_history(role));
    }
}

pub fn write_ended(query: Query) {
    note_writes(query.new_table());
    pop(query.id());
    let ended = STATE.with_borrow_mut(|state| {
        let (_, command) = state.statement.take_if(|(id, _)| *id == query.id())?;
        // Its text may name the routine's variables, so that is what must be recorded.
        let routine = state.outer.as_mut().filter(|(_, outer)| outer.code.runs);
        let is_in_routine = routine.is_some();
        if let Some((_, routine)) = routine {
            routine.adopt(&command);
        }
        Some((command, is_in_routine))
    });
    if let Some((mut command, is_in_routine)) = ended {
        notes::record(&mut command, Some(query.sql()), !is_in_routine);
    }
}

pub fn read_starts(query: Query) {
    let plan = query.plan();
    if !is_of_concern(query) {
        return;
    }
    if is_clients(query.sql()) {
        if !plan.may_call_user_code() && !is_outer(query.id()) {
            return;
        }
        if !is_outer(query.id()) {
            end_outer(None);
            begin_outer(query.id(), CommandKind::Query);
        }
        push(query.id(), false);
    } else if query.is_foreign_key_check() {
        // One that fails ends the transaction, which a what-if tests for itself.
        if current(|command| command.is_in_handler()) != Some(true) {
            return;
        }
    } else {
        ensure_command();
        allow_for_trigger();
    }
    let code = STATE.with_borrow(|state| state.suspended.get(&query.id()).copied());
    let is_needed = current(|command| {
        command.code = command.code | code.unwrap_or_default();
        let is_needed =
            command.has_consequences() || is_planning(command) || query.fills_new_table();
        command.has_skipped_reads |= !is_needed;
        // The queries of a function are not seen where a worker calls it.
        if is_needed && plan.is_parallel() && plan.may_call_user_code() {
            command.read(Source::Unknown);
        }
        is_needed
    });
    if is_needed == Some(true) {
        note_scans(query);
    }
}

pub fn read_ended(query: Query) {
    note_writes(query.new_table());
    pop(query.id());
    if is_outer(query.id()) {
        end_outer(Some(query.sql()));
    }
}

pub fn utility_starts(utility: Utility) {
    if is_clients(utility.sql) {
        end_outer(None);
        begin_outer(utility.id(), CommandKind::Utility);
        current(|command| command.is_procedure = utility.is_procedure());
    } else {
        ensure_command();
    }
    push(utility.id(), false);
    if let Some((language, text)) = utility.block() {
        let code = Code::of_block(language.as_deref(), &text);
        let has_secret =
            code == Code::UNKNOWN && secrets::are_possible() || secrets::could_be_in_body(&text);
        current(|command| {
            command.code = command.code | code;
            command.has_secret |= has_secret;
        });
    }
}

pub fn utility_ended(utility: Utility) {
    note_writes(utility.written_tables());
    pop(utility.id());
    if is_idle() && is_outer(utility.id()) {
        end_outer(Some(utility.sql));
    }
}

pub fn function_used(function: Function) {
    // A query whose functions are all built in has no command, unless it sets a setting.
    if let Some(id) = STATE.with_borrow(|state| state.starting)
        && current(|_| ()).is_none()
        && Code::of_function(function).writes_settings
    {
        begin_outer(id, CommandKind::Query);
    }
    if current(|_| ()).is_some() {
        add_code(Code::of_function(function), Object::Function(function.0));
    }
}

/// Whether the code that issues a statement now can tell how many rows it meets.
pub fn counts_rows() -> bool {
    allow_for_trigger();
    current(|command| command.code.counts_rows) == Some(true)
}

/// Whether a value of the running commands could reach pgcrypto.
pub fn has_secret() -> bool {
    if !secrets::are_possible() {
        return false;
    }
    // Looking runs queries, which must find no command borrowed.
    let mut open = STATE.with_borrow_mut(|state| [state.outer.take(), state.statement.take()]);
    struct PutBack<'a>(&'a mut [Open; 2]);
    impl Drop for PutBack<'_> {
        fn drop(&mut self) {
            STATE.with_borrow_mut(|state| [state.outer, state.statement] = std::mem::take(self.0));
        }
    }
    let open = PutBack(&mut open);
    (open.0.iter_mut().flatten()).any(|(_, command)| command.examine_for_secrets())
}

/// Adds a statement on a tracked table to the command that is running.
pub fn add_statement(tracked: &TrackedTable, statement: &Statement, is_planned: bool) {
    if !is_planned {
        ensure_command();
        add_triggers_of(tracked.relation);
    }
    let shape = &statement.shape.shape;
    let is_in_handler = current(|command| command.is_in_handler()) == Some(true);
    let decisive = is_in_handler
        .then(|| what_could_fail(tracked, statement))
        .flatten();
    if is_in_handler && decisive.is_none() && shape.matches_rows() {
        STATE.with_borrow_mut(|state| {
            let frame = state.frames.last_mut().into_iter();
            frame.for_each(|frame| {
                frame
                    .causes_of_failure
                    .push(relations::columns_of(tracked, None))
            });
        });
    }
    let takes_unseen_value = shape.takes_unseen_value();
    current(|command| {
        command.write(statement);
        decisive.into_iter().for_each(|source| command.read(source));
        if takes_unseen_value
            && (command.kind == CommandKind::Statement || command.reads.is_empty())
        {
            command.read(Source::Unknown);
        }
    });
}

/// What a statement inside a handler depends on, even if it succeeds here. A what-if evaluates a plain
/// one and so meets its other errors, but it tests keys only at the end.
fn what_could_fail(tracked: &TrackedTable, statement: &Statement) -> Option<Source> {
    let (shape, relation) = (
        &statement.shape.shape,
        Relation::open(tracked.relation, Lock::AlreadyHeld),
    );
    let keys = relation.unique_columns();
    if shape.command == StatementKind::Insert {
        return (keys != Some(Vec::new())).then(|| relations::columns_of(tracked, keys.as_deref()));
    }
    let is_written = |number: &i16| {
        (tracked.column_at(*number)).is_none_or(|(column, _)| shape.writes.contains(&column))
    };
    let tests_no_key = shape.is_plain()
        && keys.is_some_and(|keys| !keys.iter().any(is_written))
        && relation
            .triggers()
            .iter()
            .all(|it| it.function.is_internal());
    (!tests_no_key).then(|| relations::columns_of(tracked, None))
}

pub fn before_commit() {
    if !activity::is_in_portal() {
        end_outer(None);
    } else if let Some((id, mut routine)) = STATE.with_borrow_mut(|state| state.outer.take()) {
        routine.has_committed = true;
        notes::record(&mut routine, None, true);
        STATE.with_borrow_mut(|state| state.outer = Some((id, routine)));
    }
    notes::before_commit();
}

/// With 0, the whole transaction has ended, in whichever way. A portal that is still active then is
/// a procedure's, which goes on.
pub fn roll_back(subtransaction: Subtransaction) {
    notes::roll_back(subtransaction);
    let goes_on = activity::is_in_portal() || subtransaction > 0 && trigger_depth() > 0;
    // A backend that is told to exit aborts its transaction without unwinding.
    STATE.with(|state| {
        let Ok(mut state) = state.try_borrow_mut() else {
            return;
        };
        let State {
            frames,
            outer,
            statement,
            ..
        } = &mut *state;
        let is_over = |frame: &mut Frame| {
            frame.subtransaction >= subtransaction
                && (subtransaction > 0 || !goes_on || frame.is_write)
        };
        let causes: Vec<Source> = frames
            .extract_if(.., is_over)
            .flat_map(|frame| frame.causes_of_failure)
            .collect();
        statement.take_if(|(_, command)| command.subtransaction >= subtransaction);
        outer.take_if(|(_, command)| command.subtransaction >= subtransaction && !goes_on);
        for (_, command) in outer.iter_mut().chain(statement) {
            command.roll_back(subtransaction);
            causes.iter().for_each(|cause| command.read(cause.clone()));
            if subtransaction == 0 {
                command.carry_over();
            }
        }
        if subtransaction == 0 {
            state.deferred = Code::default();
            state.early_reads.clear();
            state.suspended.clear();
        }
        state.starting = None;
    });
}

pub fn relation_changed(relation: Option<Oid>) {
    relations::forget(relation);
    code::forget();
    secrets::forget_relations();
}
