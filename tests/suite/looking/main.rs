//! Seeing what happened, and showing a repair to others.

mod affected;
mod browser;
mod by_key;
mod by_name;
mod changes;
mod diff;
mod report;
mod rights;

use upprov_tests::{Db, Tracking};

const ACCOUNTS: &str = "
    CREATE TABLE accounts (id int PRIMARY KEY, owner text, balance int);
    INSERT INTO accounts VALUES (1, 'ann', 100), (2, 'bob', 200), (3, 'eve', 300);";

fn tracked(tracking: Tracking, setup: &str, tables: &[&str]) -> Db {
    let db = Db::new();
    db.run(setup);
    for table in tables {
        db.run(&tracking.sql(table));
    }
    db
}

/// A database whose tables have the column, and then one whose tables do not.
fn both<'a>(setup: &'a str, tables: &'a [&str]) -> impl Iterator<Item = Db> + 'a {
    let kinds = [Tracking::WithColumn, Tracking::WithoutColumn];
    kinds.into_iter().map(|kind| tracked(kind, setup, tables))
}

fn accounts() -> Db {
    tracked(Tracking::WithColumn, ACCOUNTS, &["accounts"])
}
