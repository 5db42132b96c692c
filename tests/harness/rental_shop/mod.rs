//! A day in a rental shop, whose schema has what real ones have: triggers, cascades, partitions, a
//! procedure and a job queue.

mod day;

pub use day::{ACCIDENTS, Accident};

use crate::Db;
use crate::Tracking;
use std::ops::Deref;

pub const TABLES: [&str; 8] = [
    "film", "disc", "customer", "rental", "payment", "takings", "demand", "job",
];

/// Dereferences to its database.
pub struct RentalShop {
    db: Db,
    /// Each transaction's `now()`, as JSON, and its label.
    clock: Vec<(String, String)>,
}

impl RentalShop {
    /// The shop after a day with these accidents.
    pub fn tracked(accidents: &[&str]) -> Self {
        Self::after_a_day(Db::new(), &TABLES, accidents)
    }

    /// The same, where upprov is not installed.
    pub fn untracked(accidents: &[&str]) -> Self {
        Self::after_a_day(Db::bare(""), &[], accidents)
    }

    fn after_a_day(db: Db, tracked: &[&str], accidents: &[&str]) -> Self {
        let mut shop = Self {
            db,
            clock: Vec::new(),
        };
        shop.commit("opening", include_str!("schema.sql"));
        // This also loads the library, so that the first routine is seen whole.
        shop.db.track(tracked, Tracking::WithColumn);
        for (label, sql) in day::transactions(accidents) {
            shop.commit(&label, &sql);
        }
        shop
    }

    fn commit(&mut self, label: &str, sql: &str) {
        let begin = format!("BEGIN; SET LOCAL upprov.label = '{label}'; SELECT to_jsonb(now())");
        self.clock.push((self.db.value(&begin), label.into()));
        self.db.run(&format!("{sql}; COMMIT"));
    }

    /// A table's rows, in a form that two runs share. A time is shown as the transaction that began
    /// then. Drawn ids are left out, and a reference to a rental is shown as its ticket.
    pub fn contents(&self, table: &str) -> Vec<String> {
        let shown = match table {
            "rental" => "to_jsonb(r) - 'prov' - 'id'",
            "payment" | "job" => {
                "to_jsonb(r) - 'prov' - 'id' - 'rental', tableoid::regclass,
                 (SELECT ticket FROM rental WHERE id = r.rental)"
            }
            _ => "to_jsonb(r) - 'prov'",
        };
        let name_times = |row: String| {
            let times = self.clock.iter();
            times.fold(row, |row, (time, label)| row.replace(time, label))
        };
        let rows = self.db.rows(&format!("SELECT {shown} FROM {table} r"));
        let mut rows: Vec<String> = rows.into_iter().map(name_times).collect();
        rows.sort();
        rows
    }
}

impl Deref for RentalShop {
    type Target = Db;

    fn deref(&self) -> &Db {
        &self.db
    }
}
