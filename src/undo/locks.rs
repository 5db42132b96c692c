//! Locks several tables without making any writer fail.
//!
//! Writers take their tables in any order, so waiting for one lock while holding another could
//! deadlock, with a writer as the victim. So only the first lock is waited for without limit. If
//! another does not come at once, all are given back, and that one goes first.

use crate::pg::backend::{settings, transaction};
use crate::pg::{Lock, Oid};

/// How long to queue for a further lock once polite tries have failed. It is far below the usual
/// `deadlock_timeout`, after which a writer would look for a deadlock.
const PATIENCE: &str = "20ms";

pub fn take_all(mut tables: Vec<(Oid, Lock)>) {
    for round in 0.. {
        let may_queue = round >= 2 * tables.len();
        let (first, lock) = tables[0];
        lock.take(first);
        let mut busy = 0;
        let take_rest = || {
            settings::with(&[("lock_timeout", PATIENCE)], || {
                for (at, (table, lock)) in tables.iter().enumerate().skip(1) {
                    busy = at;
                    if may_queue {
                        lock.take(*table)
                    } else {
                        lock.take_at_once(*table)
                    }
                }
            });
        };
        if transaction::attempt(take_rest).is_some() {
            return;
        }
        lock.release(first);
        tables.swap(0, busy);
    }
}
