//! The statements whose rows may still arrive, and the tables that they read.

use super::stamps::Stamped;
use crate::journal::pending::{self, Statement};
use crate::journal::{Layout, TableId};
use crate::pg::executor::{self, Plan};
use crate::pg::transaction::{self, CommandId, Subtransaction};
use crate::pg::{Oid, session, trigger};
use std::cell::RefCell;
use upprov_algebra::Var;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Plan,
    /// Its rows arrive after it has ended, with those of the statement that started the cascade.
    Cascade,
    /// Only a trigger saw it begin, and nothing sees it end.
    Trigger,
}

pub struct Running {
    pub statement: Statement,
    pub origin: Origin,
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
    /// What the client's statement reads, which its triggers may pass on.
    outer_reads: Vec<Oid>,
    /// The truncation of a whole partitioned table, and the partitions whose rows are yet to come.
    truncation: Option<(Statement, Vec<Oid>)>,
    /// What triggers and functions have read since the client's statement began.
    nested_reads: Vec<TableId>,
    /// Which table's statement has been noted to read which, since then.
    noted: Vec<(TableId, TableId)>,
}

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
}

impl State {
    fn note_read(noted: &mut Vec<(TableId, TableId)>, statement: &Statement, table: TableId) {
        if !noted.contains(&(statement.table, table)) {
            noted.push((statement.table, table));
            pending::add_read(statement, table);
        }
    }

    fn reset(&mut self) {
        self.unplanned = None;
        self.truncation = None;
        self.outer_reads.clear();
        self.late.clear();
        self.nested_reads.clear();
        self.noted.clear();
    }
}

fn tracked_tables(plan: &Plan, counts: impl Fn(TableId, bool) -> bool) -> Vec<TableId> {
    plan.relations()
        .filter_map(|(relation, is_target)| {
            Some(Layout::of(relation)?.table.id).filter(|table| counts(*table, is_target))
        })
        .collect()
}

/// What a trigger or a function reads is seen here, and laid to the statements that it runs under.
pub fn query_starts(plan: &Plan) {
    let is_nested = STATE.with_borrow_mut(|state| {
        let is_nested = !state.open.is_empty()
            || executor::trigger_depth() > 0
            || state.unplanned.is_some() && trigger::client_is_copying();
        if !is_nested {
            state.reset();
            state.outer_reads.extend(
                plan.relations()
                    .filter(|(_, is_target)| plan.writes() && !is_target)
                    .map(|(relation, _)| relation),
            );
        }
        is_nested
    });
    if !is_nested || session::in_referential_action() {
        return;
    }
    let read = tracked_tables(plan, |_, is_target| {
        !is_target || plan.returns_changed_rows()
    });
    STATE.with_borrow_mut(|state| {
        for table in read {
            if !state.nested_reads.contains(&table) {
                state.nested_reads.push(table);
            }
            state
                .open
                .iter()
                .chain(&state.unplanned)
                .for_each(|running| State::note_read(&mut state.noted, &running.statement, table));
        }
    });
}

pub fn is_inside_statement() -> bool {
    STATE.with_borrow(|state| !state.open.is_empty())
}

pub fn begin(statement: Statement, origin: Origin, plan: Option<&Plan>) {
    let by_effect = plan.filter(|_| !statement.shape.shape.is_exact());
    let read = by_effect.map(|plan| {
        tracked_tables(plan, |table, is_target| {
            !is_target || table != statement.table
        })
    });
    let (variable, trigger_depth) = (pending::variable(statement.part), executor::trigger_depth());
    let outer = if trigger_depth > usize::from(origin == Origin::Trigger) {
        STATE.with_borrow_mut(|state| std::mem::take(&mut state.outer_reads))
    } else {
        Vec::new()
    };
    let outer: Vec<TableId> = outer
        .into_iter()
        .filter_map(|relation| Some(Layout::of(relation)?.table.id))
        .collect();
    STATE.with_borrow_mut(|state| {
        state.nested_reads.extend(outer);
        if origin == Origin::Trigger && trigger_depth <= 1 && state.open.is_empty() {
            state.reset();
        }
        let inherited = if origin == Origin::Cascade {
            &[][..]
        } else {
            &state.nested_reads
        };
        read.iter()
            .flatten()
            .chain(inherited)
            .for_each(|table| State::note_read(&mut state.noted, &statement, *table));
        let running = Running {
            statement,
            origin,
            variable,
            stamped: None,
            trigger_depth,
            subtransaction: transaction::subtransaction(),
        };
        if origin == Origin::Trigger {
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
            if ended.origin == Origin::Cascade {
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
            state.truncation = None;
            state.noted.clear();
        }
    });
}

/// From a statement trigger: whether its statement has been recorded from its plan.
pub fn is_planned(table: TableId) -> bool {
    let depth = executor::trigger_depth();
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

pub fn begin_truncation(statement: Statement, partitions: Vec<Oid>) {
    STATE.with_borrow_mut(|state| state.truncation = Some((statement, partitions)));
}

/// The truncation of the whole table, if that is why `partition` is being emptied.
pub fn join_truncation(partition: Oid) -> Option<Statement> {
    STATE.with_borrow_mut(|state| {
        let (statement, partitions) = state.truncation.as_mut()?;
        partitions.swap_remove(
            partitions
                .iter()
                .position(|waiting| *waiting == partition)?,
        );
        Some(statement.clone())
    })
}
