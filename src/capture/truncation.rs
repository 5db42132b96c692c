//! `TRUNCATE`, which fires the `BEFORE` triggers of all its tables and only then empties them.
//!
//! So one table's trigger can still write another, whose rows history already counts as deleted.

use super::start;
use crate::history::buffer::by_key::{self, Seen};
use crate::history::buffer::{self, Statement};
use crate::history::by_key::mark::Site;
use crate::history::record::StoredChange;
use crate::history::{StatementKind, Version};
use crate::pg::backend::transaction::{self, Subtransaction};
use crate::pg::hooks::payload::trigger_depth;
use crate::pg::storage::tuple::Tuple;
use crate::pg::{Lock, Oid, Relation, Snapshot, catalog};
use crate::table::TrackedTable;
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use upprov_algebra::prov_value;

/// A relation whose rows have been recorded as deleted by a statement that is still running.
struct Emptied {
    relation: Oid,
    trigger_depth: usize,
    subtransaction: Subtransaction,
    /// The rows that triggers have put in it since, before it was really emptied or after.
    arrivals: FxHashMap<Site, (Version, Subtransaction)>,
}

#[derive(Default)]
struct State {
    /// The truncation of a whole partitioned table, and the partitions whose rows are yet to come.
    of_parent: Option<(Statement, Vec<Oid>)>,
    emptied: Vec<Emptied>,
}

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
}

/// The statement under which the rows of `relation` are to be recorded as deleted, if it holds any.
pub fn begin(tracked: &TrackedTable, relation: &Relation) -> Option<Statement> {
    let oid = relation.oid();
    let of_parent = STATE.with_borrow_mut(|state| {
        let (statement, partitions) = state.of_parent.as_mut()?;
        partitions.swap_remove(partitions.iter().position(|waiting| *waiting == oid)?);
        Some(statement.clone())
    });
    let statement = of_parent.unwrap_or_else(|| start::truncation(tracked, relation));
    if !relation.holds_rows() {
        let partitions = catalog::family(oid, Lock::AlreadyHeld).split_off(1);
        STATE.with_borrow_mut(|state| state.of_parent = Some((statement, partitions)));
        return None;
    }
    let emptied = Emptied {
        relation: oid,
        trigger_depth: trigger_depth(),
        subtransaction: transaction::subtransaction(),
        arrivals: FxHashMap::default(),
    };
    STATE.with_borrow_mut(|state| state.emptied.push(emptied));
    Some(statement)
}

/// What tells a row from the others: its number, or without the column its site.
fn name_of(tracked: &TrackedTable, row: &Tuple) -> Option<Site> {
    match tracked.identity {
        Some(identity) => Some(Site::unknown(identity.anchor(row)?.row)),
        None => Some(tracked.site(row)),
    }
}

/// Whether a change is to be recorded. One to a row that counts as deleted is not.
#[inline]
pub fn admits(tracked: &TrackedTable, old: Option<&Tuple>, new: Option<&Tuple>) -> bool {
    let find = |emptied: &[Emptied]| {
        (emptied.iter())
            .rposition(|it| it.relation == tracked.relation && it.trigger_depth < trigger_depth())
    };
    let Some(at) = STATE.with_borrow(|state| find(&state.emptied)) else {
        return true;
    };
    let [old, new_row] = [old, new].map(|row| name_of(tracked, row?));
    let version = |row| Version {
        image: tracked.image(row),
        prov_value: tracked.stored_prov_value(row),
    };
    let arrival = new.map(|new| (version(new), transaction::subtransaction()));
    STATE.with_borrow_mut(|state| {
        let arrivals = &mut state.emptied[at].arrivals;
        let is_known = old.is_none_or(|old| arrivals.remove(&old).is_some());
        arrivals.extend(new_row.zip(arrival).filter(|_| is_known));
        is_known
    })
}

#[inline]
pub fn is_running() -> bool {
    STATE.with_borrow(|state| state.of_parent.is_some() || !state.emptied.is_empty())
}

/// Once the statement has ended: records the deletion of the arrivals that came too early.
pub fn finish() {
    let depth = trigger_depth();
    let ended: Vec<Emptied> = STATE.with_borrow_mut(|state| {
        state.of_parent = None;
        (state.emptied.extract_if(.., |it| it.trigger_depth > depth)).collect()
    });
    for Emptied {
        relation,
        mut arrivals,
        ..
    } in ended.into_iter().filter(|it| !it.arrivals.is_empty())
    {
        let Some(tracked) = TrackedTable::of(relation) else {
            continue;
        };
        let relation = Relation::open(relation, Lock::AlreadyHeld);
        relation.scan(&Snapshot::latest(), |row| {
            name_of(&tracked, row).map(|name| arrivals.remove(&name));
            true
        });
        let mut statement = None;
        for (site, (version, _)) in &arrivals {
            let statement = statement.get_or_insert_with(|| {
                start::out_of_reach(&tracked, &relation, StatementKind::Truncate)
            });
            if tracked.identity.is_none() {
                let old = Seen {
                    cells: version.image.bytes(),
                    site: *site,
                    anchor: None,
                };
                by_key::add(statement, &tracked.table, [Some(old), None], true);
                continue;
            }
            let change = StoredChange {
                row: site.place,
                version: prov_value::anchor_of(&version.prov_value)
                    .map_or(0, |anchor| anchor.version)
                    + 1,
                old: Some(version.stored()),
                new: None,
            };
            buffer::add_change(statement, &change, true);
        }
    }
}

pub fn roll_back(subtransaction: Subtransaction) {
    // A backend that is told to exit aborts its transaction without unwinding.
    STATE.with(|state| {
        if let Ok(mut state) = state.try_borrow_mut() {
            state.of_parent = None;
            state
                .emptied
                .retain(|it| it.subtransaction < subtransaction);
            for emptied in &mut state.emptied {
                (emptied.arrivals).retain(|_, (_, own)| *own < subtransaction);
            }
        }
    });
}
