//! Keeps the `prov` column current.

use super::running::{self, Origin};
use super::tracked::layout_of;
use super::{label, start};
use crate::journal::reason::Reason;
use crate::journal::{Command, Layout, clock, pending};
use crate::pg::call::sql_functions;
use crate::pg::trigger::{self, Answer, Fired};
use crate::pg::tuple::{Place, Tuple};
use crate::pg::types::{Upexpr, UpexprValue};
use crate::pg::{Error, Oid, State, Value, catalog};
use rustc_hash::FxHashSet;
use std::cell::RefCell;
use upprov_algebra::{Anchor, Var, stamp};

sql_functions![stamp_row, stamp_update];

/// A statement's last update of a partition's row, in case it turns into a move.
pub struct Stamped {
    relation: Oid,
    place: Place,
    stamp: Vec<u8>,
}

thread_local! {
    /// The anchors of rows on their way in, where a later trigger could put another in their place.
    static ISSUED: RefCell<FxHashSet<(u64, u64)>> = RefCell::default();
}

/// Whether an inserted row has an anchor that it was given here.
pub fn was_issued(layout: &Layout, anchor: Anchor) -> bool {
    !layout.is_overridable
        || ISSUED.with_borrow_mut(|issued| issued.remove(&(anchor.row, anchor.version)))
}

pub fn forget_issued() {
    ISSUED.take();
}

fn refuse_unless_anchored(written: Option<Value>, table: Oid) {
    if written.is_some_and(|written| written.with_bytes(stamp::anchor_of).is_none()) {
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
    match old.filter(|old| old.with_bytes(stamp::anchor_of).is_some()) {
        Some(old) => old.with_bytes(|old| stamp::next(&mut out, old, by)),
        // The row was written with triggers off, and enters history now.
        None => stamp::bare(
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
    let (layout, (old, new)) = (layout_of(&fired), fired.rows());
    let written = new.and_then(|new| new.get(layout.prov).present());
    refuse_unless_anchored(written, layout.table.relation);
    let is_copy = trigger::is_copying_row();
    let stamp_by = |variable: &Var, last: &mut Option<Stamped>| match old {
        Some(old) => updated(&layout, old, variable, last),
        None => inserted(&layout, written, variable, last.take()),
    };
    let stamped = running::current(layout.table.id, |running| {
        let shape = &running.statement.shape.shape;
        if is_copy
            && running.origin == Origin::Trigger
            && shape.command == Command::Insert
            && shape.reason() == Some(&Reason::Unplanned)
        {
            running
                .statement
                .reshape(start::unplanned_shape(&layout, Command::Insert, true));
        }
        stamp_by(&running.variable, &mut running.stamped)
    });
    let stamp =
        stamped.unwrap_or_else(|| stamp_by(&pending::variable(label::current_part()), &mut None));
    fired.with_column(layout.prov, Value::bytes(fired.memory, &stamp))
}

fn updated(layout: &Layout, old: &Tuple, by: &Var, last: &mut Option<Stamped>) -> Vec<u8> {
    let stamp = next_version(old.get(layout.prov).present(), by);
    if layout.relation != layout.table.relation {
        *last = Some(Stamped {
            relation: layout.relation,
            place: old.place(),
            stamp: stamp.clone(),
        });
    }
    stamp
}

/// A row that arrives from another partition keeps its identity.
fn inserted(layout: &Layout, written: Option<Value>, by: &Var, last: Option<Stamped>) -> Vec<u8> {
    let is_moving = |last: &Stamped| {
        written.is_some_and(|written| written.with_bytes(|written| written == last.stamp))
            && trigger::was_moved(last.relation, last.place)
    };
    let stamp = last
        .filter(is_moving)
        .map(|moving| moving.stamp)
        .unwrap_or_else(|| {
            let mut out = Vec::with_capacity(32);
            stamp::first(&mut out, by, clock::next_row());
            out
        });
    if layout.is_overridable {
        ISSUED.with_borrow_mut(|issued| {
            issued.extend(stamp::anchor_of(&stamp).map(|anchor| (anchor.row, anchor.version)))
        });
    }
    stamp
}
