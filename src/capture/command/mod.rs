//! Commands: a statement as the client sent it, with all that it caused.
//!
//! Whatever runs belongs to a command, whose [`Footprint`] gathers what it reads and writes. When
//! it ends, [`notes`] writes that down. At most two are open:
//!
//! - the *outer* one is the client's `SELECT` or utility statement, or what the client did not
//!   send itself, such as deferred triggers;
//! - a *statement* that writes is a command of its own, unless values could pass through the outer.
//!   All the queries that rules make of a client's statement are one.

mod copy;
mod footprint;
mod notes;
mod open;
mod relations;
mod session;
mod whole;

pub use open::{before_commit, has_secret, is_idle, roll_back, unobserved};
pub use session::{Session, install};

use crate::history::StatementKind;
use crate::history::buffer::Statement;
use crate::history::context::{Access, CommandKind};
use crate::history::flow::Source;
use crate::pg::catalog::{self, Function};
use crate::pg::hooks::activity::{Query, Utility};
use crate::pg::hooks::copy::CopyStatement;
use crate::pg::hooks::payload::trigger_depth;
use crate::pg::hooks::plan::{Scanned, Sql, Target};
use crate::pg::{Lock, Oid, Relation};
use crate::statement::code::{self, Code};
use crate::statement::objects::closure;
use crate::statement::objects::description::Object;
use crate::statement::{excluded, secrets};
use crate::table::TrackedTable;
use footprint::Footprint;
use open::{
    STATE, add_code, add_triggers_of, allow_for_trigger, begin_outer, current, end_outer,
    ensure_command, is_clients, is_outer, is_planning, new_command, pop, push, set_constraints,
};
use relations::Role;

const MOST_SUSPENDED: usize = 1000;

/// A query on catalogs alone is of no concern, and upprov runs such queries at any moment.
fn is_of_concern(query: Query) -> bool {
    let plan = query.plan();
    plan.may_call_user_code()
        || query.fills_new_table()
        || !plan.relations().all(catalog::is_built_in)
}

/// Whether a tool's trigger runs it, for the tool's own ends.
fn is_tools(query: Query) -> bool {
    let is_tools = |target: Target| matches!(Role::of(target.relation), Role::Tools);
    trigger_depth() > 0 && query.plan().writes() && query.plan().targets().all(is_tools)
}

pub fn query_starts(query: Query) {
    let plan = query.plan();
    if is_tools(query) {
        return;
    }
    copy::query_starts(plan);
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
    let rank = if is_clients(query.sql()) {
        end_outer(None);
        query.sql().rank()
    } else {
        ensure_command();
        None
    };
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
        if rank.is_some_and(|rank| rank.is_first) {
            current(|command| (command.spans_rules, command.is_plain) = (true, false));
        }
    } else if rank.is_some() {
        STATE.with_borrow_mut(|state| {
            if let Some((id, _)) = state.statement.as_mut().filter(|(_, it)| it.spans_rules) {
                *id = query.id();
            }
        });
    }
    push(query.id(), true);
    for target in plan.targets() {
        let accesses = [
            (target.may_insert, Access::Insert),
            (target.may_update, Access::Update),
            (target.may_delete, Access::Delete),
        ];
        for (_, access) in accesses.into_iter().filter(|(may, _)| *may) {
            add_triggers_of(target.relation, access);
        }
    }
}

pub fn query_started(query: Query) {
    let plan = query.plan();
    if is_tools(query) {
        return;
    }
    // The statements of its functions are yet to come, and may be handed the same values.
    if plan.may_call_user_code()
        && current(|command| command.has_secret) == Some(false)
        && excluded::exist()
        && unobserved(|| excluded::could_be_in(&query.sql().text()))
    {
        current(|command| command.has_secret = true);
    }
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
    for view in query.plan().views() {
        current(|command| command.meet(Object::Relation(view, Access::Read)));
    }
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
    let spans_rules = is_idle() && current(|command| command.spans_rules) == Some(true);
    let sql = match spans_rules.then(|| query.sql().rank()).flatten() {
        Some(rank) if !rank.is_last => return,
        Some(rank) => rank.statement,
        None => query.sql(),
    };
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
        notes::record(&mut command, Some(sql), !is_in_routine);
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
        command.has_skipped_reads |= !is_needed && plan.relations().next().is_some();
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
    if utility.is_set_constraints() {
        set_constraints();
    }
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

pub fn copy_starts(utility: Utility, copy: CopyStatement) {
    if is_outer(utility.id()) {
        copy::starts(copy);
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

/// Whether the statement that is starting is a command, whose note will hold its text.
pub fn keeps_text(sql: Sql, text: &str) -> bool {
    let is_alone = STATE.with_borrow(|state| {
        let is_new = |(_, command): &(usize, Footprint)| command.writes.is_empty();
        state.outer.is_none()
            && state.frames.len() == 1
            && state.statement.as_ref().is_some_and(is_new)
    });
    is_alone && whole::keeps(sql, text)
}

/// Whether the code that issues a statement now can tell how many rows it meets.
pub fn counts_rows() -> bool {
    allow_for_trigger();
    current(|command| command.code.counts_rows) == Some(true)
}

/// Adds a statement on a tracked table to the command that is running.
pub fn add_statement(tracked: &TrackedTable, statement: &Statement, is_planned: bool) {
    if !is_planned {
        ensure_command();
        let accesses: &[Access] = match statement.shape.shape.command {
            StatementKind::Insert => &[Access::Insert],
            StatementKind::Update => &[Access::Update],
            StatementKind::Delete | StatementKind::Truncate => &[Access::Delete],
            _ => &[Access::Insert, Access::Update, Access::Delete],
        };
        (accesses.iter()).for_each(|access| add_triggers_of(tracked.relation, *access));
    }
    let shape = &statement.shape.shape;
    // A partition comes or goes in every world, so no row can make that fail.
    let is_in_handler =
        shape.departure.is_none() && current(|command| command.is_in_handler()) == Some(true);
    let code = current(|command| command.code).unwrap_or(Code::UNKNOWN);
    let decisive = is_in_handler
        .then(|| what_could_fail(tracked, statement, code))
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

/// What decides whether a statement that succeeds here would have entered a handler of `code`.
fn what_could_fail(tracked: &TrackedTable, statement: &Statement, code: Code) -> Option<Source> {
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
    let is_safe = shape.is_plain()
        && code.catches_errors
        && !code.catches_data_errors
        && keys.is_some_and(|keys| !keys.iter().any(is_written))
        && relation
            .triggers()
            .iter()
            .all(|it| it.function.is_internal());
    (!is_safe).then(|| relations::columns_of(tracked, None))
}

pub fn relation_changed(relation: Option<Oid>) {
    relations::forget(relation);
    closure::relation_changed(relation);
    code::forget();
    secrets::forget_relations();
}
