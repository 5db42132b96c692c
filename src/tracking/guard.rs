//! Keeps a dump's history out of a database that has one already.

use crate::history::restore;
use crate::pg::catalog::{self, counter, session};
use crate::pg::fmgr::call::sql_functions;
use crate::pg::fmgr::trigger::{self, Answer, Fired};
use crate::pg::fmgr::types::{CText, DumpedRegclass};
use crate::pg::hooks::callback;
use crate::pg::{Error, Oid, Relation, State};
use std::cell::RefCell;

sql_functions![dumped_regclass_in, refuse_merge];

/// The trigger on each table of history.
pub const GUARD: &str = "refuse_merge";

thread_local! {
    /// The tables of history that this session has begun to fill with `INSERT`.
    static FILLING: RefCell<Vec<Oid>> = RefCell::default();
    /// The highest value that each sequence has had since a dump's history was refused.
    static REACHED: RefCell<Vec<(Oid, i64)>> = RefCell::default();
}

fn dumped_regclass_in(CText(name): CText) -> DumpedRegclass {
    DumpedRegclass(catalog::relation_named(&name))
}

fn refuse_merge(fired: Fired) -> Answer {
    let relation = fired.relation();
    let is_filling = FILLING.with_borrow(|filling| filling.contains(&relation.oid()));
    if session::runs_dump() && (!is_filling || trigger::client_is_copying()) {
        refuse_unless_vacant(relation);
        FILLING.with_borrow_mut(|filling| filling.push(relation.oid()));
    }
    Answer::NONE
}

/// Raises an error unless a dump may fill this table of history.
pub fn refuse_unless_vacant(relation: &Relation) {
    if !restore::has_local_history() && !relation.has_rows() {
        return;
    }
    if REACHED.with_borrow(Vec::is_empty) {
        callback::before_each_commit(hold_sequences);
    }
    hold_sequences();
    Error::new(
        State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        "cannot restore history into a database that already has history",
    )
    .detail("Rows that are loaded into a tracked table are recorded as new writes.")
    .hint(
        "To keep the dump's history, restore into a new database: all at once, or the schema and \
         then the data with --disable-triggers. To do without it, leave out schema upprov.",
    )
    .raise()
}

/// The restore goes on after the error, and sets the sequences to the dump's values.
fn hold_sequences() {
    let known = REACHED.take();
    let hold = |sequence| {
        let reached = known.iter().find(|(known, _)| *known == sequence);
        let reached = reached.map_or(0, |(_, value)| *value);
        let found = counter::advance_sequence(sequence, |value| value.max(reached));
        (sequence, found.max(reached))
    };
    REACHED.set(restore::sequences().map(hold).collect());
}
