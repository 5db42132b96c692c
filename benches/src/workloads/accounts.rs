//! A table of balances with a primary key, and a server-side loop of one-row transactions.

use crate::lab::{Database, Lab, Numbers};
use crate::measure::timing::seconds;
use rand::Rng;
use std::ops::RangeInclusive;
use upprov_tests::{Session, seeded, trigger};

pub const TABLE: &str = "accounts";
pub const WIDE_ROWS: u32 = 100;

pub fn create(session: &Session, rows: u32) {
    session.run(&format!(
        "CREATE TABLE accounts AS
           SELECT id, id % 100 AS branch, 0 AS balance, 'account number ' || id AS note
           FROM generate_series(1, {rows}) id;
         ALTER TABLE accounts ADD PRIMARY KEY (id);

         CREATE PROCEDURE deposit(low int, high int, transactions int) LANGUAGE plpgsql AS $$
         DECLARE
           account int;
         BEGIN
           FOR i IN 1..transactions LOOP
             account := low + floor(random() * (high - low + 1));
             UPDATE accounts SET balance = balance + 1 WHERE id = account;
             COMMIT;
           END LOOP;
         END $$;
         SELECT setseed(0)"
    ));
}

/// The same, with a column `updated_at` that a trigger keeps.
pub fn create_stamped(session: &Session, rows: u32) {
    create(session, rows);
    session.run("ALTER TABLE accounts ADD updated_at timestamptz DEFAULT now()");
    session.run(&trigger(
        "touch",
        "BEFORE UPDATE ON accounts FOR EACH ROW",
        "NEW.updated_at := now(); RETURN NEW",
    ));
}

/// The same, with a note of 200 kB that does not compress in each of the first [`WIDE_ROWS`].
pub fn create_wide(session: &Session, rows: u32) {
    create(session, rows);
    session.run(&format!(
        "UPDATE accounts
         SET note = (SELECT string_agg(md5(id || '/' || g), '') FROM generate_series(1, 6400) g)
         WHERE id <= {WIDE_ROWS}"
    ));
}

pub fn track(session: &Session) {
    session.run("SELECT prov_track('accounts')");
}

/// A new database with the table in it, tracked or not, and vacuumed.
pub fn database(lab: &Lab, rows: u32, tracked: bool) -> Database<'_> {
    let database = lab.database();
    create(&database, rows);
    if tracked {
        track(&database);
    }
    database.run("VACUUM ANALYZE");
    database
}

/// Adds 1 to a random one of these accounts in each of so many transactions. Returns the time of
/// one transaction.
pub fn deposit(session: &Session, ids: RangeInclusive<u32>, transactions: u32) -> f64 {
    let (low, high) = ids.into_inner();
    let call = format!("CALL deposit({low}, {high}, {transactions})");
    seconds(|| session.run(&call)) / f64::from(transactions)
}

/// The like, sent by a client. History does not hold a procedure that commits whole, so it could not
/// fire that one's triggers again.
pub fn deposit_from_client(session: &Session, rows: u32, transactions: u32) {
    let mut random = seeded(0);
    for _ in 0..transactions {
        let id = random.random_range(1..=rows);
        session.run(&format!(
            "UPDATE accounts SET balance = balance + 1 WHERE id = {id}"
        ));
    }
}

pub fn total(session: &Session) -> i64 {
    session.number("SELECT sum(balance) FROM accounts")
}
