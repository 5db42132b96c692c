//! The input of a client's `COPY`, which its text does not hold.

use super::footprint::Input;
use super::open::{STATE, current};
use super::relations::Role;
use super::whole::LONGEST;
use crate::history::{Cell, image};
use crate::pg::catalog::{self, Attribute, Function};
use crate::pg::hooks::copy::CopyStatement;
use crate::pg::hooks::payload::trigger_depth;
use crate::pg::hooks::plan::Plan;
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Relation, Snapshot, Value, scratch};
use crate::statement::code::Code;
use crate::table::TrackedTable;
use crate::table::triggers::{is_tools, is_users};
use std::rc::Rc;

pub fn starts(copy: CopyStatement) {
    let input = match copy.target().and_then(TrackedTable::of) {
        None => Input::Unknown,
        Some(tracked) if !rewrites_from_tables(&tracked) => Input::Inserted,
        Some(tracked) => {
            let columns = tracked.live_fields().map(|(_, field)| &field.attribute);
            let columns: Vec<&Attribute> = columns.filter(|it| !it.is_generated()).collect();
            match copy.watch(tracked.relation, &columns, add_row) {
                true => Input::Rows(Rc::clone(&tracked), Vec::new()),
                false => Input::Unknown,
            }
        }
    };
    current(|command| command.input = input);
}

/// Whether a `BEFORE INSERT` row trigger runs queries. Partitions are not locked to find out.
fn rewrites_from_tables(tracked: &TrackedTable) -> bool {
    let relation = Relation::open(tracked.relation, Lock::AlreadyHeld);
    let own = (relation.triggers().into_iter())
        .filter(|it| is_users(it) && it.is_before_row && it.on_insert);
    let mut functions: Vec<Function> = own.map(|it| it.function).collect();
    if !relation.holds_rows() {
        let sql = "SELECT tgfoid FROM pg_trigger WHERE tgrelid = $1 AND tgtype & 7 = 7 AND tgenabled <> 'D'";
        for partition in tracked.partitions_with_triggers() {
            let find = || {
                Query::new(sql)
                    .oid(*partition)
                    .collect(|row| Function(row.get(1).as_oid()))
            };
            functions.extend(Snapshot::latest_committed().run(find));
        }
    }
    (functions.into_iter()).any(|it| !is_tools(it) && Code::of_function(it).may_query)
}

fn with_input<R>(with: impl FnOnce(&mut Input) -> Option<R>) -> Option<R> {
    STATE.with_borrow_mut(|state| with(&mut state.outer.as_mut()?.1.input))
}

fn add_row(values: &[Value]) {
    let Some(tracked) = with_input(|input| match input {
        Input::Rows(tracked, _) => Some(Rc::clone(tracked)),
        _ => None,
    }) else {
        return;
    };
    let (mut row, mut values) = (Vec::new(), values.iter());
    for field in &tracked.fields {
        match field.as_ref().filter(|it| !it.attribute.is_generated()) {
            Some(field) if field.is_excluded => {
                values.next();
                Cell::Absent.put(&mut row);
            }
            Some(field) => {
                let value = *values.next().expect("a value for each column");
                scratch(|_| image::put_value(&mut row, &field.codec, value));
            }
            None => Cell::Null.put(&mut row),
        }
    }
    with_input(|input| {
        match input {
            Input::Rows(_, rows) if rows.len() + row.len() <= LONGEST => {
                Cell::Bytes(&row).put(rows)
            }
            _ => *input = Input::TooLong,
        }
        Some(())
    });
}

/// A default or a condition that uses a table could have given other rows in another world.
pub fn query_starts(plan: Plan) {
    let is_known =
        |input: &mut Input| matches!(input, Input::Inserted | Input::Rows(..)).then_some(());
    let is_users =
        |it| !catalog::is_built_in(it) && !matches!(Role::of(it), Role::None | Role::Tools);
    if with_input(is_known).is_some() && trigger_depth() == 0 && plan.relations().any(is_users) {
        with_input(|input| Some(std::mem::replace(input, Input::Unknown)));
    }
}
