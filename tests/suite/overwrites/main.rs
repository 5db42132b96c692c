//! What an application computed: the cells that it overwrote, and the repair of its write-backs.

mod differential;
mod django;
mod listing;
mod saves;
mod undos;

use upprov_tests::{Db, Session, Tracking};

const OOPS: &str = "prov_without('oops')";
const IGNORING: &str = "prov_ignoring_write_backs(prov_without('oops'))";
const BOTH: [Tracking; 2] = [Tracking::WithColumn, Tracking::WithoutColumn];

/// Three customers, all banned by the transaction `oops`. `more` runs before they are tracked.
fn banned(more: &str, tracking: Tracking) -> Db {
    let db = Db::new();
    db.run(&format!(
        "CREATE TABLE customer (id int PRIMARY KEY, tier text, note text);
         INSERT INTO customer VALUES (1, 'gold', NULL), (2, 'vip', NULL), (3, NULL, NULL); {more}"
    ));
    db.run(&tracking.sql("customer"));
    db.labelled("oops", "UPDATE customer SET tier = 'banned'");
    db
}

/// Each `key|column|transaction|kind|was|would_be|written`.
#[track_caller]
fn overwrites(session: &Session, valuation: &str) -> Vec<String> {
    session.bag(&format!(
        "SELECT key, \"column\", transaction, kind, was, would_be, written
         FROM prov_overwrites({valuation})"
    ))
}

/// The queries that the hint of the only warning offers.
#[track_caller]
fn hinted(session: &Session) -> Vec<String> {
    let warnings = session.warnings();
    assert_eq!(warnings.len(), 1, "{warnings:#?}");
    let lines = warnings[0].hint.lines().map(str::trim);
    let queries = lines.filter(|line| line.starts_with("SELECT "));
    queries.map(String::from).collect()
}
