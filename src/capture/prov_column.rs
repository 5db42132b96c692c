//! Keeps the `prov` column current.

use super::running::{self, SeenBy, Stamped};
use super::{label, start};
use crate::history::reason::ByEffectReason;
use crate::history::{StatementKind, buffer, clock};
use crate::pg::fmgr::call::sql_functions;
use crate::pg::fmgr::trigger::{self, Answer, Fired};
use crate::pg::fmgr::types::{Upexpr, UpexprValue};
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Error, Oid, State, Value, catalog};
use crate::table::TrackedTable;
use crate::table::identity::Identity;
use crate::tracking::adoption::table_of;
use rustc_hash::FxHashSet;
use std::cell::RefCell;
use upprov_algebra::{Anchor, Var, prov_value};

sql_functions![stamp_row, stamp_update];

thread_local! {
    /// The anchors of rows on their way in, where a later trigger could put another in their place.
    static ISSUED: RefCell<FxHashSet<(u64, u64)>> = RefCell::default();
}

/// Whether an inserted row has an anchor that it was given here.
pub fn was_issued(tracked: &TrackedTable, anchor: Anchor) -> bool {
    !tracked.is_overridable
        || ISSUED.with_borrow_mut(|issued| issued.remove(&(anchor.row, anchor.version)))
}

/// Of a table whose trigger says that it has one.
pub fn column(tracked: &TrackedTable) -> Identity {
    tracked.identity.unwrap_or_else(|| {
        let message = format!(
            "table \"{}\" is tracked without the column",
            tracked.table.name()
        );
        Error::new(State::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .hint("Drop its trigger \"~upprov_stamp\".")
            .raise()
    })
}

pub fn forget_issued() {
    ISSUED.take();
}

fn refuse_unless_anchored(written: Option<Value>, table: Oid) {
    if written.is_some_and(|written| written.with_bytes(prov_value::anchor_of).is_none()) {
        let message = format!(
            "cannot write a value to column \"prov\" of table \"{}\"",
            catalog::short_name(table)
        );
        Error::new(State::ERRCODE_GENERATED_ALWAYS, message)
            .detail("upprov maintains that column, and ignores only NULL and anchored values.")
            .hint(
                "If the value was meant for a column that was added after prov, \
                 give the statement a column list.",
            )
            .raise();
    }
}

fn next_version(old: Option<Value>, by: &Var) -> Vec<u8> {
    let mut out = Vec::with_capacity(32);
    match old.filter(|old| old.with_bytes(prov_value::anchor_of).is_some()) {
        Some(old) => old.with_bytes(|old| prov_value::next(&mut out, old, by)),
        // The row was written with triggers off, and enters history now.
        None => prov_value::bare(
            &mut out,
            Anchor {
                row: clock::next_row(),
                version: 1,
            },
        ),
    }
    out
}

fn stamp_update(old: Option<UpexprValue>, written: Option<UpexprValue>) -> Option<Upexpr> {
    running::innermost(|running| {
        refuse_unless_anchored(written.map(|written| written.0), running.statement.relation);
        Upexpr(next_version(old.map(|old| old.0), &running.variable))
    })
}

fn stamp_row(fired: Fired) -> Answer {
    let (tracked, (old, new)) = (table_of(&fired), fired.rows());
    let written = new.and_then(|new| column(&tracked).value(new));
    refuse_unless_anchored(written, tracked.table.relation);
    let is_copy = trigger::is_copying_row();
    let stamp_by = |variable: &Var, last: &mut Option<Stamped>| match old {
        Some(old) => updated(&tracked, old, variable, last),
        None => inserted(&tracked, written, variable, last.take()),
    };
    let stamped = running::current(tracked.table.id, |running| {
        let shape = &running.statement.shape.shape;
        if is_copy
            && running.origin == SeenBy::Trigger
            && shape.command == StatementKind::Insert
            && shape.reason() == Some(&ByEffectReason::Unplanned)
        {
            running.statement.reshape(start::unplanned_shape(
                &tracked,
                StatementKind::Insert,
                true,
            ));
        }
        stamp_by(&running.variable, &mut running.stamped)
    });
    let prov_value =
        stamped.unwrap_or_else(|| stamp_by(&buffer::variable(label::current_part()), &mut None));
    fired.with_column(
        column(&tracked).attribute(),
        Value::bytes(fired.memory, &prov_value),
    )
}

fn updated(tracked: &TrackedTable, old: &Tuple, by: &Var, last: &mut Option<Stamped>) -> Vec<u8> {
    let prov_value = next_version(column(tracked).value(old), by);
    if tracked.relation != tracked.table.relation {
        *last = Some(Stamped {
            relation: tracked.relation,
            place: old.place(),
            prov_value: prov_value.clone(),
        });
    }
    prov_value
}

/// A row that arrives from another partition keeps its identity.
fn inserted(
    tracked: &TrackedTable,
    written: Option<Value>,
    by: &Var,
    last: Option<Stamped>,
) -> Vec<u8> {
    let is_moving = |last: &Stamped| {
        written.is_some_and(|written| written.with_bytes(|written| written == last.prov_value))
            && trigger::was_moved(last.relation, last.place)
    };
    let prov_value = last
        .filter(is_moving)
        .map(|moving| moving.prov_value)
        .unwrap_or_else(|| {
            let mut out = Vec::with_capacity(32);
            prov_value::first(&mut out, by, clock::next_row());
            out
        });
    if tracked.is_overridable {
        ISSUED.with_borrow_mut(|issued| {
            issued.extend(
                prov_value::anchor_of(&prov_value).map(|anchor| (anchor.row, anchor.version)),
            )
        });
    }
    prov_value
}
