//! TPC-C: its tables, and a log of what its three writing transactions write.

mod terminal;

pub use terminal::{Kind, Write};

use super::dataset::Dataset;
use crate::lab::{Database, Lab, Numbers};
use crate::progress;
use crate::report::grouped;
use terminal::Terminal;

pub const DATASET: Dataset = Dataset {
    tables: &[
        "item",
        "warehouse",
        "stock",
        "district",
        "customer",
        "history",
        "orders",
        "new_order",
        "order_line",
    ],
    indexes: "
        ALTER TABLE item ADD PRIMARY KEY (i_id);
        ALTER TABLE warehouse ADD PRIMARY KEY (w_id);
        ALTER TABLE stock ADD PRIMARY KEY (s_w_id, s_i_id);
        ALTER TABLE district ADD PRIMARY KEY (d_w_id, d_id);
        ALTER TABLE customer ADD PRIMARY KEY (c_w_id, c_d_id, c_id);
        ALTER TABLE orders ADD PRIMARY KEY (o_w_id, o_d_id, o_id);
        ALTER TABLE new_order ADD PRIMARY KEY (no_w_id, no_d_id, no_o_id);
        ALTER TABLE order_line ADD PRIMARY KEY (ol_w_id, ol_d_id, ol_o_id, ol_number);
        CREATE INDEX ON customer (c_w_id, c_d_id, c_last, c_first);
        CREATE INDEX ON orders (o_w_id, o_d_id, o_c_id, o_id)",
};

#[derive(Clone, Copy)]
struct Scale {
    warehouses: u32,
    items: u32,
    customers: u32,
}

pub struct Tpcc<'lab> {
    pub database: Database<'lab>,
    pub log: Vec<(Kind, Vec<Write>)>,
}

impl<'lab> Tpcc<'lab> {
    pub fn new(lab: &'lab Lab) -> Self {
        let scale = Scale {
            warehouses: lab.size(4, 2),
            items: lab.size(100_000, 1_000),
            customers: lab.size(3_000, 30),
        };
        let database = lab.shared("tpcc", |database| load(database, scale));
        // The terminal reads what it wrote, so it runs for real; the input must stay as it was.
        database.run("BEGIN; SET LOCAL search_path = input");
        let log = Terminal::new(&database, scale).run(lab.size(2_000, 400));
        assert_consistent(&database);
        database.run("ROLLBACK");
        Self { database, log }
    }

    pub fn description(&self) -> String {
        let count = |table| format!("SELECT count(*) FROM input.{table}");
        let tables = DATASET.tables.iter();
        let rows: i64 = tables.map(|t| self.database.number(&count(t))).sum();
        let statements: usize = self.log.iter().map(|(_, writes)| writes.len()).sum();
        format!(
            "TPC-C, {} rows and {} write statements",
            grouped(rows as f64),
            grouped(statements as f64)
        )
    }
}

fn load(database: &Database, scale: Scale) {
    progress::step("loading TPC-C");
    database.run(include_str!("load.sql"));
    database.run(&format!(
        "CALL populate({}, {}, {})",
        scale.warehouses, scale.items, scale.customers
    ));
    database.run(DATASET.indexes);
    database.run("VACUUM ANALYZE");
}

/// The specification's consistency conditions 1 to 4 (clause 3.3.2).
fn assert_consistent(database: &Database) {
    let broken = database.rows(
        "SELECT 'ytd of warehouse ' || w_id FROM warehouse
         WHERE w_ytd <> (SELECT sum(d_ytd) FROM district WHERE d_w_id = w_id)
         UNION ALL
         SELECT 'orders of district ' || d_w_id || '.' || d_id
         FROM district,
           LATERAL (SELECT max(o_id) AS last_order, sum(o_ol_cnt) AS ordered FROM orders
                    WHERE (o_w_id, o_d_id) = (d_w_id, d_id)) o,
           LATERAL (SELECT min(no_o_id), max(no_o_id), count(*) AS waiting FROM new_order
                    WHERE (no_w_id, no_d_id) = (d_w_id, d_id)) n,
           LATERAL (SELECT count(*) AS lines FROM order_line
                    WHERE (ol_w_id, ol_d_id) = (d_w_id, d_id)) l
         WHERE (last_order, max, waiting, lines)
               IS DISTINCT FROM (d_next_o_id - 1, last_order, max - min + 1, ordered)",
    );
    assert!(broken.is_empty(), "TPC-C is inconsistent: {broken:?}");
}
