//! The statements whose rows may still arrive.

use crate::history::TableId;
use crate::history::buffer::{self, Statement};
use crate::pg::Oid;
use crate::pg::backend::transaction::{self, CommandId, Subtransaction};
use crate::pg::fmgr::trigger;
use crate::pg::hooks::payload;
use crate::pg::storage::tuple::Place;
use std::cell::RefCell;
use upprov_algebra::Var;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SeenBy {
    Plan,
    /// Its rows arrive after it has ended, with those of the statement that started the cascade.
    Cascade,
    /// Only a trigger saw it begin, and nothing sees it end.
    Trigger,
}

pub struct Running {
    pub statement: Statement,
    pub origin: SeenBy,
    pub variable: Var,
    pub stamped: Option<Stamped>,
    trigger_depth: usize,
    subtransaction: Subtransaction,
}

#[derive(Default)]
struct State {
    /// Outermost first.
    open: Vec<Running>,
    /// The last statement that had no plan.
    unplanned: Option<Running>,
    /// Cascades that have ended, in the order of their commands.
    late: Vec<(Statement, Subtransaction)>,
}

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
}

impl State {
    fn reset(&mut self) {
        self.unplanned = None;
        self.late.clear();
    }
}

/// No more rows can arrive for earlier statements once one starts that none of them caused.
#[inline]
pub fn query_starts() {
    STATE.with_borrow_mut(|state| {
        let is_nested = !state.open.is_empty()
            || payload::trigger_depth() > 0
            || state.unplanned.is_some() && trigger::client_is_copying();
        if !is_nested {
            state.reset();
        }
    });
}

pub fn is_inside_statement() -> bool {
    STATE.with_borrow(|state| !state.open.is_empty())
}

pub fn begin(statement: Statement, origin: SeenBy) {
    let (variable, trigger_depth) = (buffer::variable(statement.part), payload::trigger_depth());
    STATE.with_borrow_mut(|state| {
        if origin == SeenBy::Trigger && trigger_depth <= 1 && state.open.is_empty() {
            state.reset();
        }
        let running = Running {
            statement,
            origin,
            variable,
            stamped: None,
            trigger_depth,
            subtransaction: transaction::subtransaction(),
        };
        if origin == SeenBy::Trigger {
            state.unplanned = Some(running)
        } else {
            state.open.push(running)
        }
    });
}

pub fn end(ticket: u32) {
    STATE.with_borrow_mut(|state| {
        if let Some(at) = state
            .open
            .iter()
            .rposition(|running| running.statement.number == ticket)
        {
            let ended = state.open.remove(at);
            if ended.origin == SeenBy::Cascade {
                let at = state
                    .late
                    .partition_point(|(earlier, _)| earlier.command <= ended.statement.command);
                state
                    .late
                    .insert(at, (ended.statement, ended.subtransaction));
            }
        }
    });
}

pub fn roll_back(subtransaction: Subtransaction) {
    // A backend that is told to exit aborts its transaction without unwinding.
    STATE.with(|state| {
        if let Ok(mut state) = state.try_borrow_mut() {
            state
                .open
                .retain(|running| running.subtransaction < subtransaction);
            state
                .unplanned
                .take_if(|running| running.subtransaction >= subtransaction);
            while state
                .late
                .pop_if(|(_, own)| *own >= subtransaction)
                .is_some()
            {}
        }
    });
}

/// From a statement trigger: whether its statement has been recorded from its plan.
pub fn is_planned(table: TableId) -> bool {
    let depth = payload::trigger_depth();
    STATE.with_borrow(|state| {
        state
            .open
            .iter()
            .rev()
            .any(|running| running.statement.table == table && running.trigger_depth + 1 == depth)
    })
}

pub fn innermost<R>(with: impl FnOnce(&Running) -> R) -> Option<R> {
    STATE.with_borrow(|state| state.open.last().map(with))
}

/// From a `BEFORE` row trigger: lends the statement that is changing the row.
pub fn current<R>(table: TableId, with: impl FnOnce(&mut Running) -> R) -> Option<R> {
    STATE.with_borrow_mut(|state| {
        let candidates = state
            .open
            .last_mut()
            .into_iter()
            .chain(&mut state.unplanned);
        candidates
            .filter(|running| running.statement.table == table)
            .max_by_key(|running| running.statement.number)
            .map(with)
    })
}

/// From an `AFTER` row trigger: lends the statement that changed the row.
pub fn by_command<R>(
    table: TableId,
    command: CommandId,
    with: impl FnOnce(&mut Statement) -> R,
) -> Option<R> {
    STATE.with_borrow_mut(|state| {
        let first_late = state
            .late
            .partition_point(|(statement, _)| statement.command < command);
        let late = state.late[first_late..]
            .iter_mut()
            .map(|(statement, _)| statement)
            .take_while(|statement| statement.command == command);
        let mut all = state
            .open
            .iter_mut()
            .rev()
            .chain(&mut state.unplanned)
            .map(|running| &mut running.statement)
            .chain(late);
        all.find(|statement| (statement.table, statement.command) == (table, command))
            .map(with)
    })
}

/// A statement's last update of a partition's row, in case it turns into a move.
pub struct Stamped {
    pub relation: Oid,
    pub place: Place,
    pub prov_value: Vec<u8>,
}
