//! The commands that are open, and the queries and utility statements that run in them.

use super::footprint::Footprint;
use super::notes;
use crate::history::context::{Access, CommandKind};
use crate::history::flow::Source;
use crate::pg::Oid;
use crate::pg::backend::transaction::{self, Subtransaction};
use crate::pg::hooks::activity;
use crate::pg::hooks::payload::trigger_depth;
use crate::pg::hooks::plan::Sql;
use crate::statement::code::Code;
use crate::statement::objects::description::Object;
use crate::statement::secrets;
use rustc_hash::FxHashMap;
use std::cell::RefCell;

const TOP_LEVEL: Subtransaction = 1;

/// A query or a utility statement that is running.
pub struct Frame {
    pub id: usize,
    pub subtransaction: Subtransaction,
    pub is_write: bool,
    /// What it depends on if it fails, and a handler takes over.
    pub causes_of_failure: Vec<Source>,
}

/// A command, and the frame that began it; 0 if none did.
pub type Open = Option<(usize, Footprint)>;

#[derive(Default)]
pub struct State {
    /// Outermost first.
    pub frames: Vec<Frame>,
    pub outer: Open,
    pub statement: Open,
    /// Of the triggers that this transaction may have left for later.
    pub deferred: Code,
    /// The writes that may have left them.
    pub deferring: Vec<Object>,
    /// What functions read while the next command was planned.
    pub early_reads: Vec<Source>,
    /// The client's query that is starting.
    pub starting: Option<usize>,
    /// The code of the client's queries that may be asked for more rows, by later commands.
    pub suspended: FxHashMap<usize, Code>,
}

thread_local! {
    pub static STATE: RefCell<State> = RefCell::default();
}

/// Lends the innermost command. `with` must not call the server, which could call back.
pub fn current<R>(with: impl FnOnce(&mut Footprint) -> R) -> Option<R> {
    STATE.with_borrow_mut(|state| {
        let (_, command) = state.statement.as_mut().or(state.outer.as_mut())?;
        Some(with(command))
    })
}

pub fn add_code(code: Code, object: Object) {
    current(|command| {
        command.add_code(code);
        command.meet(object);
    });
}

pub fn push(id: usize, is_write: bool) {
    let frame = Frame {
        id,
        subtransaction: transaction::subtransaction(),
        is_write,
        causes_of_failure: Vec::new(),
    };
    STATE.with_borrow_mut(|state| state.frames.push(frame));
}

pub fn pop(id: usize) {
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

pub fn is_clients(sql: Sql) -> bool {
    is_idle() && trigger_depth() == 0 && sql.is_clients()
}

pub fn new_command(id: usize, kind: CommandKind) -> Open {
    let mut command = Footprint::new(kind);
    command.reads = STATE.with_borrow_mut(|state| std::mem::take(&mut state.early_reads));
    Some((id, command))
}

pub fn begin_outer(id: usize, kind: CommandKind) {
    let command = new_command(id, kind);
    STATE.with_borrow_mut(|state| state.outer = command);
}

/// For something that runs although no command was seen to begin.
pub fn ensure_command() {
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

pub fn end_outer(sql: Option<Sql>) {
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
pub fn is_planning(command: &Footprint) -> bool {
    command.kind == CommandKind::Unseen && !command.could_write() && !command.code.runs
}

pub fn is_outer(id: usize) -> bool {
    STATE.with_borrow(|state| state.outer.as_ref().is_some_and(|(own, _)| *own == id))
}

pub fn add_triggers_of(relation: Oid, access: Access) {
    let (code, object) = (
        Code::of_triggers(relation),
        Object::Relation(relation, access),
    );
    add_code(code, object);
    STATE.with_borrow_mut(|state| {
        state.deferred = state.deferred | code;
        if code.runs && !state.deferring.contains(&object) {
            state.deferring.push(object);
        }
    });
}

/// A trigger that is running may be one that an earlier command deferred, or one that was not seen.
pub fn allow_for_trigger() {
    if trigger_depth() > 0 {
        STATE.with_borrow_mut(|state| {
            if let Some((_, command)) = state.statement.as_mut().or(state.outer.as_mut()) {
                if command.kind != CommandKind::Statement {
                    command.code = command.code | state.deferred;
                }
                if command.kind == CommandKind::Triggers {
                    state.deferring.iter().for_each(|it| command.meet(*it));
                }
                command.runs_triggers = true;
                if !command.code.runs {
                    command.code = Code::UNKNOWN;
                }
            }
        });
    }
}

/// `SET CONSTRAINTS` may fire any trigger that was deferred, if only in another world.
pub fn set_constraints() {
    let deferring = STATE.with_borrow(|state| state.deferring.clone());
    current(|command| {
        command.sets_constraints = true;
        deferring.into_iter().for_each(|it| command.meet(it));
    });
}

/// Whether a value of the running commands could reach pgcrypto or an excluded column.
pub fn has_secret() -> bool {
    let is_secret = |(_, command): &mut (usize, Footprint)| command.examine_for_secrets();
    secrets::are_possible() && set_aside(|open| open.iter_mut().flatten().any(is_secret))
}

/// Runs queries of upprov's own that write nothing, as no part of the running commands.
pub fn unobserved<R>(body: impl FnOnce() -> R) -> R {
    set_aside(|_| body())
}

/// Lends the open commands to `body`, whose queries find none.
fn set_aside<R>(body: impl FnOnce(&mut [Open; 2]) -> R) -> R {
    let mut open = STATE.with_borrow_mut(|state| [state.outer.take(), state.statement.take()]);
    struct PutBack<'a>(&'a mut [Open; 2]);
    impl Drop for PutBack<'_> {
        fn drop(&mut self) {
            STATE.with_borrow_mut(|state| [state.outer, state.statement] = std::mem::take(self.0));
        }
    }
    let open = PutBack(&mut open);
    body(open.0)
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
            state.deferring.clear();
            state.early_reads.clear();
            state.suspended.clear();
        }
        state.starting = None;
    });
}
