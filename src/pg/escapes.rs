//! Safe code that would read freed memory. The lint script compiles this file, and demands an
//! error on each marked line and on no other.

use super::expr::compiled::{Formula, Parsed};
use super::fmgr::call::{Call, SqlFunction};
use super::fmgr::trigger::Fired;
use super::storage::heap::Cursor;
use super::storage::rows::Sink;
use super::{Memory, Node, Value, scratch};
use pgrx::pg_sys::FunctionCallInfo;

fn value_leaves_its_block() {
    scratch(|memory| Value::text(memory, "a")); // refused
}

fn memory_leaves_its_block() {
    scratch(|memory| memory); // refused
}

fn derived_node_leaves_its_block() {
    scratch(|memory| Node::boolean(memory, true).simplified()); // refused
}

fn value_outlives_its_row(cursor: &mut Cursor) {
    let mut kept = Vec::new();
    cursor.each([], |row| kept.push(row.get(1))); // refused
}

fn result_outlives_its_formula<'m>(memory: Memory<'m>, formula: Formula) -> Value<'m> {
    formula.evaluate(memory, |_| Value::NULL) // refused
}

fn tree_outlives_its_memory(parsed: Parsed) -> Node<'static> {
    parsed.node // refused
}

fn sink_outlives_its_call(call: Call) -> Sink<'static> {
    call.rows() // refused
}

fn row_outlives_its_trigger(fired: &Fired) -> Option<Value<'static>> {
    fired.rows().0.map(|row| row.get(1)) // refused
}

fn function_claims_a_lasting_call(info: FunctionCallInfo, function: fn(Call<'static>)) {
    // SAFETY: never runs. This is how `sql_functions!` enters a function.
    unsafe { Call::run(info, |call| SqlFunction::call(function, call)) }; // refused
}

fn outer_memory_outlasts_a_block(outer: Memory) -> Value {
    scratch(|_| Value::text(outer, "a"))
}
