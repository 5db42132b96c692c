//! Hooks and triggers: classify each statement, keep the `prov` column current, and hand the facts
//! to the journal.

pub mod adoption;
mod classify;
mod command;
mod commit;
pub mod ddl;
mod draft;
pub mod equipment;
pub mod label;
mod recall;
mod restore;
mod running;
mod side_effects;
mod stamps;
mod start;
mod template;
pub mod track;
mod tracked;
mod triggers;
mod truncation;

use crate::journal::{self, Layout, layout, pending};
use crate::pg::Oid;
use crate::pg::activity::{self, Listener, Query, Utility};
use crate::pg::catalog::Function;
use crate::pg::executor::{self, Observer, Started};
use crate::pg::modification::Modification;
use crate::pg::planner::{Note, Planned};
use crate::pg::transaction::{self, Events, Subtransaction};

thread_local! {
    /// True until a query starts, or a transaction ends, with the library loaded.
    static JUST_LOADED: std::cell::Cell<bool> = const { std::cell::Cell::new(true) };
}

struct Capture;

pub fn install() {
    label::install();
    executor::install::<Capture>();
    activity::listen::<Capture>();
    transaction::listen::<Capture>();
}

impl Observer for Capture {
    fn planned<'m>(statement: &Planned<'m>) -> Option<Note<'m>> {
        classify::note(statement)
    }

    fn started(statement: &Started) -> Option<u32> {
        start::planned(statement)
    }

    fn ended(ticket: u32) {
        running::end(ticket);
        pending::relieve();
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
    if truncation::is_running() && command::is_idle() && executor::trigger_depth() == 0 {
        truncation::finish();
    }
}

/// A statement that was recorded from its plan can do without some of upprov's triggers.
fn spare_triggers(modification: Modification) {
    let Some(layout) = Layout::of(modification.relation()) else {
        return;
    };
    let own = (layout.table.id, modification.command());
    if running::innermost(|running| (running.statement.table, running.statement.command))
        != Some(own)
    {
        return;
    }
    if layout.begins_alone {
        modification.skip_before_statement_triggers();
    }
    if let Some(stamper) = layout.stamper.filter(|_| modification.is_update()) {
        modification.compute_instead_of_triggers(layout.prov, stamper);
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
        stamps::forget_issued();
        pending::discard();
        journal::forget_tail();
    }

    fn subtransaction_committed(child: Subtransaction, parent: Subtransaction) {
        pending::release(child, parent);
    }

    fn subtransaction_aborted(child: Subtransaction) {
        command::roll_back(child);
        side_effects::roll_back(child);
        truncation::roll_back(child);
        running::roll_back(child);
        pending::roll_back(child);
    }

    fn relation_changed(relation: Option<Oid>) {
        command::relation_changed(relation);
        journal::definition::forget_numbers();
        if layout::invalidate(relation) {
            template::forget_texts();
        }
    }
}
