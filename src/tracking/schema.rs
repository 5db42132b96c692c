//! Tracks all the tables of a schema, without holding up their writers.

use super::{adoption, objects, track};
use crate::history::{Table, schemas};
use crate::pg::backend::{error, settings, transaction, user};
use crate::pg::catalog::{self, rows, session};
use crate::pg::storage::spi::Query;
use crate::pg::{Lock, Oid, Relation, Snapshot};
use crate::table::identity::IDENTITY;
use rustc_hash::{FxHashMap, FxHashSet};
use std::time::{Duration, Instant};

/// How long one try at the locks may queue writers, and how long they then have to themselves.
const PATIENCE: Duration = Duration::from_millis(100);
const PAUSE: Duration = Duration::from_millis(30);
const TRIES: u32 = 6;

const BUSY: &str = "skipped: another transaction holds a lock on it; call again later";

/// The tables of a schema that are not partitions, in order of their names.
pub fn tables(schema: Oid) -> Vec<Oid> {
    let sql = "SELECT oid FROM pg_class
               WHERE relnamespace = $1 AND relkind IN ('r', 'p', 'f') AND NOT relispartition
               ORDER BY relname";
    Snapshot::latest().run(|| {
        Query::new(sql)
            .oid(schema)
            .collect(|row| row.get(1).as_oid())
    })
}

/// Locks the tables with their partitions, and returns those that it had to leave out.
///
/// Writers take tables in an order of their own. So when one lock does not come soon, all are given
/// back, and that one goes first.
pub fn lock_most(mut tables: Vec<Oid>, lock: Lock) -> Vec<Oid> {
    let (mut failures, mut busy) = (FxHashMap::<Oid, u32>::default(), Vec::new());
    loop {
        let (mut at, start) = (0, Instant::now());
        let take_all = || {
            for (next, table) in tables.iter().enumerate() {
                at = next;
                let left = PATIENCE.saturating_sub(start.elapsed()).as_millis().max(1);
                // The check for a deadlock also cancels an autovacuum that is in the way.
                let limits = [
                    ("lock_timeout", left.to_string()),
                    ("deadlock_timeout", "20".into()),
                ];
                let take = || {
                    lock.take(*table);
                    catalog::family(*table, lock);
                };
                user::as_superuser(|| settings::with(&limits, take));
            }
        };
        if transaction::attempt(take_all).is_some() {
            return busy;
        }
        let table = tables.remove(at);
        let count = failures.entry(table).or_default();
        *count += 1;
        match *count < TRIES {
            true => tables.insert(0, table),
            false => busy.push(table),
        }
        std::thread::sleep(PAUSE);
        error::check_interrupts();
    }
}

/// Why a table, which the caller has locked, is passed over.
fn obstacle(table: Oid, adds_column: bool) -> Option<String> {
    let mut members = catalog::family(table, Lock::AlreadyHeld).into_iter();
    let unfit = members.find_map(|member| {
        let relation = Relation::open(member, Lock::AlreadyHeld);
        let what = objects::obstacle(&relation)
            .or(relation.is_unlogged().then_some("an unlogged table"))?;
        Some(match member == table {
            true => format!("it is {what}"),
            false => format!("its partition {} is {what}", catalog::short_name(member)),
        })
    });
    let has_column =
        || catalog::column_number(table, IDENTITY).is_some() && !track::lacks_history(table);
    unfit
        .or_else(|| {
            catalog::belongs_to_extension(table).then(|| "it belongs to an extension".into())
        })
        .or_else(|| (adds_column && has_column()).then(|| "it has a column \"prov\"".into()))
}

/// Tracks a table that the caller has locked, or tells why not.
pub fn take_up(table: Oid, adds_column: bool) -> Result<(), String> {
    if let Some(obstacle) = obstacle(table, adds_column) {
        return Err(obstacle);
    }
    let is_restored = track::lacks_history(table);
    if !is_restored && !adds_column {
        track::track_without_column(table, None, false);
        return Ok(());
    }
    let body = || match is_restored {
        true => adoption::adopt(table, false),
        false => track::track(table, None, false),
    };
    transaction::attempt(body).ok_or_else(|| "prov_track fails on it, and tells why".into())
}

/// Tells `report` what became of each table.
pub fn track(schema: Oid, adds_column: bool, mut report: impl FnMut(Oid, &str)) {
    schemas::set(&rows::schema_name(schema), Some(adds_column));
    let tracked = || -> FxHashSet<Oid> { Table::list().iter().map(|own| own.relation).collect() };
    let (all, before) = (tables(schema), tracked());
    let wanted =
        (all.iter().copied()).filter(|table| !before.contains(table) && session::owns(*table));
    let wanted: Vec<Oid> = wanted.collect();
    let busy = lock_most(wanted.clone(), objects::lock_to_add(adds_column));
    let (tracked, wanted) = (tracked(), FxHashSet::from_iter(wanted));
    for table in all {
        if catalog::relation_name(table).is_none() || catalog::partition_root(table) != table {
            continue;
        } else if tracked.contains(&table) {
            report(table, "already tracked");
        } else if busy.contains(&table) {
            report(table, BUSY);
        } else if !wanted.contains(&table) || !session::owns(table) {
            report(table, "skipped: you do not own it");
        } else {
            match take_up(table, adds_column) {
                Ok(()) => report(table, "tracked"),
                Err(why) => report(table, &format!("skipped: {why}")),
            }
        }
    }
}
