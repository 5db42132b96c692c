//! Which of a table's triggers fire in a run, and how.

use super::assignment;
use super::table::Table;
use crate::pg::backend::error::guard;
use crate::pg::backend::unguarded;
use crate::pg::catalog::Function;
use crate::pg::overlay::job::Deferred;
use crate::pg::overlay::read::row::{Address, Row};
use crate::pg::overlay::timing::Deferrable;
use crate::pg::overlay::{queue, run, server};
use crate::pg::scratch;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Trigger, TriggerData, TriggerDesc};

type Code = unsafe extern "C-unwind" fn(FunctionCallInfo) -> Datum;

/// A function to which the server's queue of events gives no special treatment.
const ORDINARY: u32 = pg_sys::F_SUPPRESS_REDUNDANT_UPDATES_TRIGGER;

pub struct Triggers {
    /// Null if the table has none.
    pub descriptor: *mut TriggerDesc,
    /// For the relation. It hides the trigger that shows assignments, since beside a `BEFORE` trigger
    /// the executor counts all generated columns as updated.
    pub declared: *mut TriggerDesc,
    /// For each, what is called instead of its function.
    replacements: Vec<Option<Code>>,
    pub fire_after: bool,
}

impl Triggers {
    /// # Safety
    /// The current memory context outlasts the result.
    pub unsafe fn of(table: &Table) -> Self {
        // SAFETY: the table is open, and only the copy is changed.
        unsafe {
            let descriptor = pg_sys::CopyTriggerDesc((*table.real).trigdesc);
            let mut kept = Self {
                descriptor,
                declared: descriptor,
                replacements: Vec::new(),
                fire_after: false,
            };
            let Some(all) = descriptor.as_mut() else {
                return kept;
            };
            let list = std::slice::from_raw_parts_mut(all.triggers, all.numtriggers as usize);
            for at in 0..list.len() {
                let mut trigger = list[at];
                if !fires(&trigger, table) {
                    continue;
                }
                let replacement = match trigger.tgfoid.to_u32() {
                    _ if trigger.tgdeferrable && !is_foreign_keys(&trigger) => {
                        Some(fire_or_defer as Code)
                    }
                    pg_sys::F_RI_FKEY_CHECK_UPD => Some(check_reference as Code),
                    _ => None,
                };
                if replacement.is_some() {
                    trigger.tgfoid = ORDINARY.into();
                }
                // The server's queue of deferred events is the caller's.
                (trigger.tgdeferrable, trigger.tginitdeferred) = (false, false);
                list[kept.replacements.len()] = trigger;
                kept.replacements.push(replacement);
            }
            let room = list.len();
            let list = &list[..kept.replacements.len()];
            all.numtriggers = list.len() as i32;
            let timing =
                |trigger: &Trigger| trigger.tgtype as u32 & pg_sys::TRIGGER_TYPE_TIMING_MASK;
            kept.fire_after = list
                .iter()
                .any(|it| timing(it) == pg_sys::TRIGGER_TYPE_AFTER);
            let any_for_rows = |when: u32, event: u32| {
                let wanted = event | pg_sys::TRIGGER_TYPE_ROW;
                (list.iter()).any(|it| timing(it) == when && it.tgtype as u32 & wanted == wanted)
            };
            let (before, after) = (pg_sys::TRIGGER_TYPE_BEFORE, pg_sys::TRIGGER_TYPE_AFTER);
            all.trig_insert_before_row = any_for_rows(before, pg_sys::TRIGGER_TYPE_INSERT);
            all.trig_update_before_row = any_for_rows(before, pg_sys::TRIGGER_TYPE_UPDATE);
            all.trig_insert_after_row = any_for_rows(after, pg_sys::TRIGGER_TYPE_INSERT);
            all.trig_update_after_row = any_for_rows(after, pg_sys::TRIGGER_TYPE_UPDATE);
            all.trig_delete_after_row = any_for_rows(after, pg_sys::TRIGGER_TYPE_DELETE);
            // It takes the room of one of upprov's own, which do not fire.
            if let Some(mut first) = assignment::trigger(table).filter(|_| list.len() < room) {
                first.tgfoid = ORDINARY.into();
                let count = list.len();
                all.triggers.add(1).copy_from(all.triggers, count);
                all.triggers.write(first);
                all.numtriggers += 1;
                kept.replacements.insert(0, Some(assignment::show));
                kept.declared = server::allocate(*all);
                all.trig_update_before_row = true;
            }
            kept
        }
    }

    /// # Safety
    /// `target` is a result relation for the same table, none of whose triggers has fired.
    pub unsafe fn put_on(&self, target: *mut pg_sys::ResultRelInfo) {
        // SAFETY: its arrays have room for all of the table's triggers, which its lock keeps as they are.
        unsafe {
            (*target).ri_TrigDesc = self.descriptor;
            for (at, code) in self.replacements.iter().enumerate() {
                if let Some(code) = code {
                    *(*target).ri_TrigFunctions.add(at) = calling(*code);
                }
            }
        }
    }
}

/// What the server calls for a trigger whose function is `ORDINARY`.
pub fn calling(code: Code) -> pg_sys::FmgrInfo {
    pg_sys::FmgrInfo {
        fn_addr: Some(code),
        fn_oid: ORDINARY.into(),
        fn_stats: u8::MAX,
        ..Default::default()
    }
}

fn fires(trigger: &Trigger, table: &Table) -> bool {
    match trigger.tgfoid.to_u32() {
        pg_sys::F_UNIQUE_KEY_RECHECK => false,
        pg_sys::F_RI_FKEY_CHECK_INS | pg_sys::F_RI_FKEY_CHECK_UPD if !table.is_tracked => false,
        // A what-if tests these for itself, at the end of each transaction.
        _ if is_foreign_keys(trigger) => !Deferrable::of(trigger).is_some_and(may_be_deferred),
        _ => !Function(trigger.tgfoid).is_internal(),
    }
}

fn is_foreign_keys(trigger: &Trigger) -> bool {
    // SAFETY: compares an OID.
    trigger.tgisinternal && unsafe { pg_sys::RI_FKey_trigger_type(trigger.tgfoid) != 0 }
}

fn may_be_deferred(trigger: Deferrable) -> bool {
    run::with(|run| run.job.pending.is_some()) || queue::defers(trigger)
}

unsafe extern "C-unwind" fn fire_or_defer(call: FunctionCallInfo) -> Datum {
    // SAFETY: entered from the server as a row trigger, of a table that is open and locked.
    unsafe {
        guard(|| {
            let data = &*(*call).context.cast::<TriggerData>();
            let table = &*data.tg_relation;
            let all = &*(*Table::of(table.rd_id).real).trigdesc;
            let real = (std::slice::from_raw_parts(all.triggers, all.numtriggers as usize).iter())
                .find(|own| own.tgoid == (*data.tg_trigger).tgoid);
            let (function, deferrable) = (real
                .and_then(|it| Some((it.tgfoid, Deferrable::of(it)?))))
            .expect("a deferrable trigger");
            if !queue::defers(deferrable) {
                scratch(|_| call_trigger(function, data));
                return Datum::null();
            }
            let keep = |tuple| scratch(|_| Row::flattened(tuple, table.rd_att, table.rd_id, 0));
            let event = Deferred {
                trigger: (*data.tg_trigger).tgoid,
                deferrable,
                event: data.tg_event,
                role: unguarded::GetUserId(),
                row: keep(data.tg_trigtuple),
                updated: (!data.tg_newtuple.is_null()).then(|| keep(data.tg_newtuple)),
            };
            queue::push(event);
            Datum::null()
        })
    }
}

/// # Safety
/// `data` is filled in as for a row trigger that has this function.
pub unsafe fn call_trigger(function: pg_sys::Oid, data: &TriggerData) {
    let mut info = pg_sys::FmgrInfo::default();
    // SAFETY: it is called as the server calls a trigger's function, which does not change `data`.
    unsafe {
        pg_sys::fmgr_info(function, &raw mut info);
        let mut call = pg_sys::FunctionCallInfoBaseData {
            flinfo: &raw mut info,
            context: std::ptr::from_ref(data).cast_mut().cast(),
            ..Default::default()
        };
        let code = info.fn_addr.expect("a function without code");
        pg_guard_ffi_boundary(|| code(&raw mut call));
    }
}

/// The server skips the check of an unchanged foreign key unless the old row has this transaction's
/// XID, since that row's own check may still be queued. A run's rows have none.
unsafe extern "C-unwind" fn check_reference(call: FunctionCallInfo) -> Datum {
    // SAFETY: entered from the server in place of `RI_FKey_check_upd`.
    unsafe {
        guard(|| {
            let data = &*(*call).context.cast::<TriggerData>();
            let (old, new) = (data.tg_trigslot, data.tg_newslot);
            if matches!(Address::of((*old).tts_tid), Address::Own(_))
                || pg_sys::RI_FKey_fk_upd_check_required(
                    data.tg_trigger,
                    data.tg_relation,
                    old,
                    new,
                )
            {
                pg_sys::RI_FKey_check_upd(call);
            }
            Datum::null()
        })
    }
}
