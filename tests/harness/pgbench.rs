//! pgbench's four tables, and what one of its transactions does to them.

use crate::Session;
use crate::examples::without;

/// Each table with a balance: its name, its key and that column.
pub const BALANCES: [(&str, &str, &str); 3] = [
    ("pgbench_accounts", "aid", "abalance"),
    ("pgbench_tellers", "tid", "tbalance"),
    ("pgbench_branches", "bid", "bbalance"),
];

/// Tracks the tables that `pgbench --initialize` made.
pub fn track_tables(session: &Session) {
    let track = "SELECT prov_track(oid) FROM pg_class WHERE relname ~ '^pgbench' AND relkind = 'r'";
    assert_eq!(session.run(track), 4);
}

/// Checks that without a pgbench transaction, exactly its transfer is gone.
pub fn assert_only_its_transfer_goes(session: &Session, name: &str) {
    let off = without(&[name]);
    let removed = session.value(&format!(
        "SELECT change, prov_variables((actual).prov), (actual).delta,
                (actual).aid, (actual).tid, (actual).bid
         FROM prov_diff(NULL::pgbench_history, {off})"
    ));
    let fields: Vec<&str> = removed.split('|').collect();
    assert_eq!(fields[..2], ["delete", &format!("{{{name}}}")]);
    let delta = fields[2];
    for ((table, key, balance), id) in BALANCES.iter().zip(&fields[3..]) {
        let changes = session.rows(&format!(
            "SELECT change, (hypothetical).{key}, (actual).{balance} - (hypothetical).{balance}
             FROM prov_diff(NULL::{table}, {off})"
        ));
        let expected = (delta != "0").then(|| format!("update|{id}|{delta}"));
        assert_eq!(changes, expected.as_slice(), "{table} without {name}");
    }
}
