//! The versions that a table's rows went through, as a table that a query can read.
//!
//! Beside the table's own columns, each has those named here. It lives from one test of the keys
//! up to, but not including, another. Rows whose keys never moved are only in the real table.

use super::delta::Rows;
use super::later::{Later, Trail};
use crate::history::{Image, Order};
use crate::pg::storage::rows::Spool;
use crate::pg::{Value, scratch};
use crate::what_if::passage::{self, State, differ};
use pgrx::pg_sys::{BOOLOID, BYTEAOID};

pub const SINCE: &str = "upprov_since";
pub const UNTIL: &str = "upprov_until";
/// Whether the hypothetical world holds it.
pub const HELD: &str = "upprov_held";
/// Whether the recorded world does.
pub const RECORDED: &str = "upprov_recorded";
/// Whether its row fares otherwise than in today's world.
pub const NEW: &str = "upprov_new";
/// Whether the real table holds it today.
pub const LIVE: &str = "upprov_live";
/// The statements that wrote it, deleted it or changed it in the hypothetical world, if any did.
pub const WRITTEN: &str = "upprov_written";
pub const DELETED: &str = "upprov_deleted";
pub const UPDATED: &str = "upprov_updated";

/// How the versions are seen by one test.
#[derive(Clone, Copy)]
pub struct View {
    pub is_deferred: bool,
    /// Versions that were gone by then are left out.
    pub since: Order,
    /// Whether the recorded world stands for the hypothetical one, as if all of it were new.
    pub is_recorded: bool,
}

/// A condition: the version `alias` is alive at `moment`.
pub fn is_alive(alias: &str, moment: &str) -> String {
    format!("{alias}.{SINCE} <= {moment} AND {moment} < {alias}.{UNTIL}")
}

/// Bytes that sort as moments do.
fn moment(order: Order) -> Vec<u8> {
    let position = (order.position ^ i64::MIN).to_be_bytes();
    [&position[..], &order.statement.to_be_bytes()].concat()
}

/// Rows that agree in `columns` are one version.
pub fn versions(later: &Later, trail: &Trail, columns: &[usize], view: View) -> Spool {
    let extra = [
        (SINCE, BYTEAOID),
        (UNTIL, BYTEAOID),
        (HELD, BOOLOID),
        (RECORDED, BOOLOID),
        (NEW, BOOLOID),
        (LIVE, BOOLOID),
        (WRITTEN, BYTEAOID),
        (DELETED, BYTEAOID),
        (UPDATED, BYTEAOID),
    ];
    let mut rows = Rows::with_columns(&trail.tracked, &extra);
    let mut columns = columns.to_vec();
    columns.retain(|column| trail.passage.columns().contains(column));
    let differs =
        |one: &Option<Image>, other: &Option<Image>| differ(one.as_ref(), other.as_ref(), &columns);
    let test = |state: &State| later.test_after(state.order, view.is_deferred);
    later.each_row(trail, |row, is_new, mut states| {
        if view.is_recorded {
            (states.iter_mut()).for_each(|state| state.hypothetical = state.recorded.clone());
        }
        let states = as_tested(&states, test, differs);
        for (at, state) in states.iter().enumerate() {
            let (before, next) = (states[..at].last(), states.get(at + 1));
            let until = next.map_or(Order::END, test);
            if until < view.since {
                continue;
            }
            let moves = |other: &State| differs(&state.hypothetical, &other.hypothetical);
            let is_written = before.is_some_and(moves) || view.is_recorded;
            let ending = next.filter(|next| moves(next));
            let statements = [
                Some(state).filter(|_| is_written),
                ending.filter(|next| next.hypothetical.is_none()),
                ending.filter(|next| next.hypothetical.is_some()),
            ];
            let mut push = |image: &Image, is_held: bool, is_recorded: bool| {
                scratch(|memory| {
                    let times = [test(state), until].map(|it| Value::bytes(memory, &moment(it)));
                    let is_live = is_recorded && next.is_none();
                    let flags = [
                        is_held,
                        is_recorded && !view.is_recorded,
                        is_new || view.is_recorded,
                        is_live,
                    ];
                    let statements = statements.map(|state| {
                        Value::optional(state.filter(|_| is_held), |state| {
                            Value::bytes(memory, &passage::statement_bytes(state.order, state.part))
                        })
                    });
                    let extra = [&times[..], &flags.map(Value::integer), &statements].concat();
                    rows.push_with(row, image, &extra);
                });
            };
            let is_apart = differs(&state.hypothetical, &state.recorded);
            if let Some(image) = &state.hypothetical {
                push(image, true, !is_apart);
            }
            if let Some(image) = state.recorded.as_ref().filter(|_| is_apart) {
                push(image, false, true);
            }
        }
    });
    rows.spool
}

/// The states that tests see, each different from the one before. Each names the statement that
/// last changed the hypothetical row, if one did since the last test.
fn as_tested(
    states: &[State],
    test: impl Fn(&State) -> Order,
    differs: impl Fn(&Option<Image>, &Option<Image>) -> bool,
) -> Vec<State> {
    let mut tested: Vec<State> = Vec::new();
    for same in states.chunk_by(|one, other| test(one) == test(other)) {
        let mut state = same[0].clone();
        for next in &same[1..] {
            if differs(&state.hypothetical, &next.hypothetical) {
                state = next.clone();
            }
            state.recorded = next.recorded.clone();
        }
        if tested.last().is_none_or(|last| {
            differs(&last.hypothetical, &state.hypothetical)
                || differs(&last.recorded, &state.recorded)
        }) {
            tested.push(state);
        }
    }
    tested
}
