//! Fires deferred triggers: at their transaction's end, or when they are made immediate.

use super::job::Deferred;
use super::read::row::{Address, Row};
use super::write::access_method::target_of;
use super::write::triggers::{call_trigger, calling};
use super::{queue, run, server};
use crate::pg::backend::error::{check_interrupts, guard};
use crate::pg::backend::user;
use crate::pg::storage::tuple::Slot;
use crate::pg::{catalog, scratch};
use pgrx::pg_sys::{self, Datum, FunctionCallInfo};
use std::ptr::null_mut;

pub fn fire_all(events: &[Deferred]) {
    fire_due(events.to_vec(), true);
}

pub fn set_constraints(statement: &pg_sys::ConstraintsSetStmt) {
    queue::set_timing(statement);
    if !statement.deferred {
        fire_due(queue::take_due(false), false);
    }
}

fn fire_due(mut events: Vec<Deferred>, is_end: bool) {
    while !events.is_empty() {
        for event in &events {
            check_interrupts();
            match server::DEFERS_WITH_ROLE {
                true => user::switch(event.role, 0, || scratch(|_| as_trigger(event))),
                false => scratch(|_| as_trigger(event)),
            }
        }
        events = queue::take_due(is_end);
    }
}

/// Only the server can count a call in `pg_trigger_depth()`. So it is asked to fire a made-up
/// statement trigger, whose function fires the event.
fn as_trigger(event: &Deferred) {
    unsafe extern "C-unwind" fn on_fire(call: FunctionCallInfo) -> Datum {
        // SAFETY: entered from the server, with the event that is passed below.
        unsafe { guard(|| fire(&*(*(*call).flinfo).fn_extra.cast::<Deferred>())) };
        Datum::null()
    }
    let mut function = calling(on_fire);
    function.fn_extra = std::ptr::from_ref(event).cast_mut().cast();
    let mut trigger = pg_sys::Trigger {
        tgfoid: function.fn_oid,
        tgtype: (pg_sys::TRIGGER_TYPE_BEFORE | pg_sys::TRIGGER_TYPE_TRUNCATE) as i16,
        tgenabled: pg_sys::TRIGGER_FIRES_ALWAYS as _,
        ..Default::default()
    };
    let mut triggers = pg_sys::TriggerDesc {
        triggers: &raw mut trigger,
        numtriggers: 1,
        trig_truncate_before_statement: true,
        ..Default::default()
    };
    let mut table = pg_sys::ResultRelInfo {
        ri_TrigDesc: &raw mut triggers,
        ri_TrigFunctions: &raw mut function,
        ..Default::default()
    };
    // SAFETY: for such a trigger the server reads no more of the table than is filled in.
    unsafe {
        let state = pg_sys::CreateExecutorState();
        pg_sys::ExecBSTruncateTriggers(state, &raw mut table);
        pg_sys::FreeExecutorState(state);
    }
}

fn fire(event: &Deferred) {
    let target = target_of(event.row.leaf());
    // SAFETY: the table is open, and the rows are its own. The function is called as a trigger's is.
    unsafe {
        let all = pg_sys::CopyTriggerDesc((*target.table.real).trigdesc).as_ref();
        let Some(trigger) = (all.into_iter())
            .flat_map(|all| (0..all.numtriggers as usize).map(|at| all.triggers.add(at)))
            .find(|trigger| (**trigger).tgoid == event.trigger)
        else {
            let name = catalog::visible_name(target.table.root);
            run::refuse(format!("defers a trigger that table {name} no longer has"));
        };
        let hold = |row: &Row| {
            let slot = Slot::new(
                target.table.descriptor(),
                &raw const pg_sys::TTSOpsBufferHeapTuple,
            );
            row.store(Address::Own(0), slot.0.0);
            slot
        };
        let (row, updated) = (hold(&event.row), event.updated.as_deref().map(hold));
        let data = pg_sys::TriggerData {
            type_: pg_sys::NodeTag::T_TriggerData,
            tg_event: event.event,
            tg_relation: target.relation,
            tg_trigger: trigger,
            tg_trigslot: row.0.0,
            tg_trigtuple: row.0.stored(),
            tg_newslot: updated.as_ref().map_or(null_mut(), |it| it.0.0),
            tg_newtuple: updated.as_ref().map_or(null_mut(), |it| it.0.stored()),
            ..Default::default()
        };
        call_trigger((*trigger).tgfoid, &data);
    }
}
