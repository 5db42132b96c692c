//! Hooks and triggers: classify each statement, keep the `prov` column current, and hand the facts
//! to the journal.

pub mod adoption;
mod classify;
pub mod ddl;
mod draft;
pub mod equipment;
pub mod label;
mod recall;
mod restore;
mod running;
mod stamps;
mod start;
mod template;
pub mod track;
mod tracked;
mod triggers;

use crate::journal::{self, Layout, layout, pending};
use crate::pg::Oid;
use crate::pg::executor::{self, Observer, Plan, Started};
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
    transaction::listen::<Capture>();
}

impl Observer for Capture {
    fn planned(statement: &Planned) -> Option<Note> {
        classify::note(statement)
    }

    fn starting(plan: &Plan) {
        JUST_LOADED.set(false);
        running::query_starts(plan);
    }

    fn started(statement: &Started) -> Option<u32> {
        start::planned(statement)
    }

    fn ended(ticket: u32) {
        running::end(ticket);
        pending::relieve();
    }

    fn modification_ready(modification: Modification) {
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
}

impl Events for Capture {
    fn before_commit(is_preparing: bool) {
        pending::commit(is_preparing);
    }

    fn ended() {
        JUST_LOADED.set(false);
        running::roll_back(0);
        stamps::forget_issued();
        pending::discard();
        journal::forget_tail();
    }

    fn subtransaction_committed(child: Subtransaction, parent: Subtransaction) {
        pending::release(child, parent);
    }

    fn subtransaction_aborted(child: Subtransaction) {
        running::roll_back(child);
        pending::roll_back(child);
    }

    fn relation_changed(relation: Option<Oid>) {
        if layout::invalidate(relation) {
            template::forget_texts();
        }
    }
}
