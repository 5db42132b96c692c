//! Hooks and triggers: classify each statement, keep the `prov` column current, and hand the facts
//! to the journal.

mod classify;
mod ddl;
mod draft;
pub mod equipment;
pub mod label;
mod running;
mod stamps;
mod start;
mod template;
pub mod track;
mod triggers;

use crate::journal::{layout, pending};
use crate::pg::Oid;
use crate::pg::executor::{self, Observer, Plan, Started};
use crate::pg::planner::{Note, Planned};
use crate::pg::projection::Update;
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

    fn update_started(update: Update) {
        stamps::stamp_in_plan(update);
    }
}

impl Events for Capture {
    fn before_commit() {
        pending::commit();
    }

    fn ended() {
        JUST_LOADED.set(false);
        running::roll_back(0);
        stamps::forget_issued();
        pending::discard();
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
