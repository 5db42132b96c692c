//! The oracle: PostgreSQL runs the same commands on untracked tables.

use super::step::Transaction;
use super::tables::{self, World};
use crate::{Db, Report};

/// Fires the deferred triggers, as a commit would. Every deferrable one is initially deferred.
pub const AS_IF_COMMITTED: &str = "SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED";

pub struct Replayed {
    pub world: World,
    /// The first transaction that failed. Others may have failed only because it did.
    pub failure: Option<(usize, Box<Report>)>,
}

/// Really runs a transaction, to keep the copy level with the recorded run.
pub fn commit(copy: &Db, transaction: &Transaction) -> Result<u64, Box<Report>> {
    // Without its own `COMMIT`, a stable deferred trigger would not see the last command's work.
    let outcome = copy.try_run(&format!("BEGIN; {}; COMMIT", transaction.for_replay()));
    if outcome.is_err() {
        copy.run("ROLLBACK");
    }
    outcome
}

/// Runs the transactions, leaves out those that fail, and then takes them all back.
pub fn explore(copy: &Db, tables: &[String], transactions: &[(usize, &Transaction)]) -> Replayed {
    copy.run("BEGIN");
    let mut failure = None;
    for (number, transaction) in transactions {
        let commands = transaction.for_replay();
        let sql = format!("SAVEPOINT one; {commands}; {AS_IF_COMMITTED}");
        if let Err(report) = copy.try_run(&sql) {
            copy.run("ROLLBACK TO one");
            failure.get_or_insert((*number, report));
        }
    }
    let world = tables::read(copy, tables);
    copy.run("ROLLBACK");
    copy.notices();
    Replayed { world, failure }
}
