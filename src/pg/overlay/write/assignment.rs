//! A trigger that comes before all others, and shows a job what each update assigns to a row.

use super::table::{Origin, Table};
use crate::pg::backend::error::guard;
use crate::pg::overlay::job::Assignment;
use crate::pg::overlay::read::row::Address;
use crate::pg::overlay::run;
use crate::pg::storage::tuple::{Slot, Tuple};
use crate::pg::{Oid, scratch};
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Trigger, TriggerData};

/// The trigger, if the job wants it on this table. Its function is yet to be chosen.
pub fn trigger(table: &Table) -> Option<Trigger> {
    let is_wanted =
        run::with(|run| (run.job.assignments).is_some_and(|it| it.tables.contains(&table.root)));
    let kind = pg_sys::TRIGGER_TYPE_BEFORE | pg_sys::TRIGGER_TYPE_ROW | pg_sys::TRIGGER_TYPE_UPDATE;
    (is_wanted && table.stack.is_some()).then(|| Trigger {
        tgoid: Oid::INVALID,
        tgname: c"upprov".as_ptr().cast_mut(),
        tgtype: kind as i16,
        tgenabled: pg_sys::TRIGGER_FIRES_ALWAYS as _,
        tgisinternal: true,
        ..Default::default()
    })
}

pub unsafe extern "C-unwind" fn show(call: FunctionCallInfo) -> Datum {
    // SAFETY: entered from the server as that trigger, so both rows have the relation's layout. The
    // old one's slot outlasts the copying of its values.
    unsafe {
        guard(|| {
            let data = &*(*call).context.cast::<TriggerData>();
            let (leaf, layout) = ((*data.tg_relation).rd_id, (*data.tg_relation).rd_att);
            let (old, new) = (Tuple(data.tg_trigslot), Tuple(data.tg_newslot));
            let is_assigned = |number: &i16| {
                let member = i32::from(*number) - pg_sys::FirstLowInvalidHeapAttributeNumber;
                pg_sys::bms_is_member(member, data.tg_updatedcols)
            };
            let columns: Vec<i16> = (1..=old.width() as i16).filter(is_assigned).collect();
            let tell = |row| {
                let assignment = Assignment {
                    leaf,
                    row,
                    columns: &columns,
                    old: &old,
                    new: &new,
                };
                run::with(|run| Some((run.job.assignments?.amend)(&assignment)))
            };
            let left = scratch(|_| tell(number(leaf, Address::of(old.place().0))));
            let Some(left) = left.filter(|it| !it.is_empty()) else {
                return data.tg_newtuple.into();
            };
            let mut numbers: Vec<i32> = left.iter().map(|it| (*it).into()).collect();
            let (mut values, mut nulls): (Vec<Datum>, Vec<bool>) =
                (left.iter().map(|it| old.get(*it)))
                    .map(|it| (it.datum, it.null))
                    .unzip();
            pg_sys::heap_modify_tuple_by_cols(
                data.tg_newtuple,
                layout,
                left.len() as i32,
                numbers.as_mut_ptr(),
                values.as_mut_ptr(),
                nulls.as_mut_ptr(),
            )
            .into()
        })
    }
}

/// The number of a version's row, unless the run has inserted that.
fn number(leaf: Oid, address: Address) -> Option<u64> {
    let Origin::Old(leaf, address) = Table::of(leaf).origin(address) else {
        return None;
    };
    let table = Table::of(leaf);
    if let Some(row) = table.row(address) {
        return Some(row.number);
    }
    // SAFETY: the table is open, and the run has met this version.
    unsafe {
        let slot = Slot::new(table.descriptor(), &raw const pg_sys::TTSOpsBufferHeapTuple);
        table.fetch(address, slot.0.0);
        (table.stack.as_ref()?.identify)(&slot.0, true)
    }
}
