//! Hooks and triggers: classify each statement, keep the `prov` column current, and hand the facts
//! to history.

mod by_key;
pub mod command;
mod commit;
pub mod label;
mod prov_column;
mod running;
pub mod side_effects;
pub mod start;
mod triggers;
mod truncation;

use crate::history::{self, buffer};
use crate::pg::Oid;
use crate::pg::backend::transaction::{self, Events, Subtransaction};
use crate::pg::catalog::Function;
use crate::pg::hooks::activity::{self, Listener, Query, Utility};
use crate::pg::hooks::copy::CopyStatement;
use crate::pg::hooks::modification::Modification;
use crate::pg::hooks::payload::{self, Observer, PlanPayload, Started};
use crate::pg::hooks::planner::{self, Planned, Planner};
use crate::pg::storage::heap;
use crate::statement::{classify, template};
use crate::table::{TrackedTable, tracked};

thread_local! {
    /// True until a query starts, or a transaction ends, with the library loaded.
    static JUST_LOADED: std::cell::Cell<bool> = const { std::cell::Cell::new(true) };
}

pub use running::is_inside_statement;

struct Capture;

pub fn install() {
    label::install();
    command::install();
    planner::install::<Capture>();
    payload::install::<Capture>();
    activity::listen::<Capture>();
    transaction::listen::<Capture>();
}

impl Planner for Capture {
    fn planned<'m>(statement: &Planned<'m>) -> Option<PlanPayload<'m>> {
        classify::note(statement)
    }
}

impl Observer for Capture {
    fn started(statement: &Started) -> Option<u32> {
        start::planned(statement)
    }

    fn ended(ticket: u32) {
        running::end(ticket);
        buffer::relieve();
    }
}

impl Listener for Capture {
    fn query_starts(query: Query) {
        JUST_LOADED.set(false);
        running::query_starts();
        finish_unseen_truncation();
        command::query_starts(query);
    }

    fn query_started(query: Query) {
        command::query_started(query);
        if let Some(modification) = Modification::of(query) {
            spare_triggers(modification);
        }
    }

    fn read_starts(query: Query) {
        command::read_starts(query);
    }

    fn read_ended(query: Query) {
        command::read_ended(query);
    }

    fn write_ended(query: Query) {
        command::write_ended(query);
        commit::catch_up();
    }

    fn utility_starts(utility: Utility) {
        finish_unseen_truncation();
        command::utility_starts(utility);
    }

    fn copy_starts(utility: Utility, copy: CopyStatement) {
        command::copy_starts(utility, copy);
    }

    fn utility_ended(utility: Utility) {
        if utility.is_truncate() {
            truncation::finish();
        }
        command::utility_ended(utility);
        commit::catch_up();
    }

    fn function_used(function: Function) {
        command::function_used(function);
    }
}

/// No hook sees the end of a `TRUNCATE` whose trigger loaded the library.
fn finish_unseen_truncation() {
    if truncation::is_running() && command::is_idle() && payload::trigger_depth() == 0 {
        truncation::finish();
    }
}

/// A statement that was recorded from its plan can do without some of upprov's triggers.
fn spare_triggers(modification: Modification) {
    let Some(tracked) = TrackedTable::of(modification.relation()) else {
        return;
    };
    let own = (tracked.table.id, modification.command());
    if running::innermost(|running| (running.statement.table, running.statement.command))
        != Some(own)
    {
        return;
    }
    if tracked.begins_alone {
        modification.skip_before_statement_triggers();
    }
    if let Some((stamper, identity)) = tracked.stamper.zip(tracked.identity)
        && modification.is_update()
    {
        modification.compute_instead_of_triggers(identity.attribute(), stamper);
    }
}

impl Events for Capture {
    fn before_commit(is_preparing: bool) {
        commit::write_history(is_preparing);
    }

    fn ended() {
        JUST_LOADED.set(false);
        commit::transaction_ended();
        command::roll_back(0);
        side_effects::roll_back(0);
        truncation::roll_back(0);
        running::roll_back(0);
        prov_column::forget_issued();
        buffer::discard();
        history::forget_pending_list();
        history::conversion::forget_compiled();
    }

    fn subtransaction_committed(child: Subtransaction, parent: Subtransaction) {
        buffer::release(child, parent);
    }

    fn subtransaction_aborted(child: Subtransaction) {
        command::roll_back(child);
        side_effects::roll_back(child);
        truncation::roll_back(child);
        running::roll_back(child);
        buffer::roll_back(child);
    }

    fn relation_changed(relation: Option<Oid>) {
        heap::invalidate(relation);
        command::relation_changed(relation);
        history::definition::forget_numbers();
        history::conversion::forget_compiled();
        if tracked::invalidate(relation) {
            template::forget_texts();
        }
    }
}
