//! Runs New-Order, Payment and Delivery (clauses 2.4, 2.5 and 2.7), and keeps what they write.

use super::Scale;
use rand::Rng;
use rand::seq::SliceRandom;
use upprov_tests::{SeededRng, Session, seeded};

const SEED: u64 = 1;
const DISTRICTS: u32 = 10;
const NOW: &str = "'2024-01-02 09:00'";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    NewOrder,
    Payment,
    Delivery,
}

/// One statement, in two forms that leave the same rows.
pub struct Write {
    /// As in the specification: `SET w_ytd = w_ytd + 5`.
    pub arithmetic: String,
    /// In the paper's fragment: `SET w_ytd = 300005`.
    pub hyperplane: String,
}

pub struct Terminal<'s> {
    session: &'s Session,
    scale: Scale,
    rng: SeededRng,
    writes: Vec<Write>,
}

impl<'s> Terminal<'s> {
    pub(super) fn new(session: &'s Session, scale: Scale) -> Self {
        Self {
            session,
            scale,
            rng: seeded(SEED),
            writes: Vec::new(),
        }
    }

    /// Deals transactions from the specification's deck until they hold that many statements.
    pub fn run(mut self, statements: usize) -> Vec<(Kind, Vec<Write>)> {
        let (mut log, mut deck, mut written) = (Vec::new(), Vec::new(), 0);
        while written < statements {
            if deck.is_empty() {
                deck.extend([Kind::NewOrder, Kind::Payment].repeat(10));
                deck.push(Kind::Delivery);
                deck.shuffle(&mut self.rng);
            }
            let kind = deck.pop().expect("the deck was refilled");
            let w = self.uniform(1, self.scale.warehouses);
            match kind {
                Kind::NewOrder => self.new_order(w),
                Kind::Payment => self.payment(w),
                Kind::Delivery => self.delivery(w),
            }
            written += self.writes.len();
            log.push((kind, std::mem::take(&mut self.writes)));
        }
        log
    }

    fn new_order(&mut self, w: u32) {
        let (d, c) = (self.uniform(1, DISTRICTS), self.customer());
        let lines = self.uniform(5, 15);
        let suppliers: Vec<u32> = (0..lines).map(|_| self.sometimes_remote(w, 1)).collect();
        let all_local = u8::from(suppliers.iter().all(|&supplier| supplier == w));

        let district = format!("d_w_id = {w} AND d_id = {d}");
        let o = self.read("d_next_o_id", "district", &district);
        self.update("district", "d_next_o_id", "d_next_o_id + 1", &district);
        let order = format!("{o}, {d}, {w}");
        let details = format!("{c}, {NOW}, NULL, {lines}, {all_local}");
        self.insert("orders", &format!("{order}, {details}"));
        self.insert("new_order", &order);

        for (number, supplier) in (1..).zip(suppliers) {
            let (i, quantity) = (
                self.non_uniform(8191, self.scale.items),
                self.uniform(1, 10),
            );
            let price = format!("i_price * {quantity}");
            let amount = self.read(&price, "item", &format!("i_id = {i}"));
            let stock = format!("s_w_id = {supplier} AND s_i_id = {i}");
            let info = self.read(&format!("s_dist_{d:02}"), "stock", &stock);
            let values = format!(
                "s_quantity - {quantity} + CASE WHEN s_quantity < {quantity} + 10 THEN 91 ELSE 0 END,
                 s_ytd + {quantity}, s_order_cnt + 1, s_remote_cnt + {}",
                u8::from(supplier != w)
            );
            let columns = "s_quantity, s_ytd, s_order_cnt, s_remote_cnt";
            self.update("stock", columns, &values, &stock);
            let line = format!("{number}, {i}, {supplier}, NULL, {quantity}, {amount}, '{info}'");
            self.insert("order_line", &format!("{order}, {line}"));
        }
    }

    fn payment(&mut self, w: u32) {
        let d = self.uniform(1, DISTRICTS);
        let amount = format!("{:.2}", f64::from(self.uniform(100, 500_000)) / 100.0);
        let c_w = self.sometimes_remote(w, 15);
        let c_d = if c_w == w {
            d
        } else {
            self.uniform(1, DISTRICTS)
        };
        let home = format!("c_w_id = {c_w} AND c_d_id = {c_d}");
        let c = if self.uniform(1, 100) <= 60 {
            let name = self.non_uniform(255, self.scale.customers.min(1000)) - 1;
            let namesakes = format!("{home} AND c_last = last_name({name})");
            let middle = "(array_agg(c_id ORDER BY c_first, c_id))[(count(*) + 1) / 2]";
            self.read(middle, "customer", &namesakes)
        } else {
            self.customer().to_string()
        };

        let warehouse = format!("w_id = {w}");
        let district = format!("d_w_id = {w} AND d_id = {d}");
        let customer = format!("{home} AND c_id = {c}");
        self.update(
            "warehouse",
            "w_ytd",
            &format!("w_ytd + {amount}"),
            &warehouse,
        );
        self.update("district", "d_ytd", &format!("d_ytd + {amount}"), &district);
        let mut columns = "c_balance, c_ytd_payment, c_payment_cnt".to_string();
        let mut values =
            format!("c_balance - {amount}, c_ytd_payment + {amount}, c_payment_cnt + 1");
        let parties = format!("{c}, {c_d}, {c_w}, {d}, {w}");
        if self.read("c_credit", "customer", &customer) == "BC" {
            columns += ", c_data";
            values += &format!(", left('{parties}, {amount}; ' || c_data, 500)");
        }
        self.update("customer", &columns, &values, &customer);
        let both = format!("{warehouse} AND {district}");
        let names = self.read("w_name || '    ' || d_name", "warehouse, district", &both);
        self.insert("history", &format!("{parties}, {NOW}, {amount}, '{names}'"));
    }

    fn delivery(&mut self, w: u32) {
        let carrier = self.uniform(1, 10).to_string();
        for d in 1..=DISTRICTS {
            let queue = format!("no_w_id = {w} AND no_d_id = {d}");
            let o = self.read("min(no_o_id)", "new_order", &queue);
            let order = format!("o_w_id = {w} AND o_d_id = {d} AND o_id = {o}");
            let lines = format!("ol_w_id = {w} AND ol_d_id = {d} AND ol_o_id = {o}");
            let c = self.read("o_c_id", "orders", &order);
            let total = self.read("sum(ol_amount)", "order_line", &lines);

            self.write(format!(
                "DELETE FROM new_order WHERE {queue} AND no_o_id = {o}"
            ));
            self.update("orders", "o_carrier_id", &carrier, &order);
            self.update("order_line", "ol_delivery_d", NOW, &lines);
            self.update(
                "customer",
                "c_balance, c_delivery_cnt",
                &format!("c_balance + {total}, c_delivery_cnt + 1"),
                &format!("c_w_id = {w} AND c_d_id = {d} AND c_id = {c}"),
            );
        }
    }

    fn read(&self, value: &str, table: &str, predicate: &str) -> String {
        let query = format!("SELECT {value} FROM {table} WHERE {predicate}");
        self.session.value(&query)
    }

    fn insert(&mut self, table: &str, values: &str) {
        self.write(format!("INSERT INTO {table} VALUES ({values})"));
    }

    fn write(&mut self, sql: String) {
        assert_eq!(self.session.run(&sql), 1, "{sql}");
        self.writes.push(Write {
            arithmetic: sql.clone(),
            hyperplane: sql,
        });
    }

    fn update(&mut self, table: &str, columns: &str, values: &str, predicate: &str) {
        let setting =
            |values| format!("UPDATE {table} SET ({columns}) = ROW({values}) WHERE {predicate}");
        let arithmetic = setting(values);
        let quoted = columns.split(", ").map(|c| format!("quote_literal({c})"));
        let quoted = quoted.collect::<Vec<_>>().join(" || ', ' || ");
        let constants = self
            .session
            .rows(&format!("{arithmetic} RETURNING {quoted}"));
        self.writes.push(Write {
            arithmetic,
            hyperplane: setting(&constants[0]),
        });
    }

    fn uniform(&mut self, low: u32, high: u32) -> u32 {
        self.rng.random_range(low..=high)
    }

    /// The specification's NURand, from 1 to `high`.
    fn non_uniform(&mut self, mask: u32, high: u32) -> u32 {
        const OFFSET: u32 = 223;
        ((self.uniform(0, mask) | self.uniform(1, high)) + OFFSET) % high + 1
    }

    fn customer(&mut self) -> u32 {
        self.non_uniform(1023, self.scale.customers)
    }

    /// The home warehouse, or another so many times in a hundred.
    fn sometimes_remote(&mut self, home: u32, percent: u32) -> u32 {
        if self.uniform(1, 100) > percent {
            return home;
        }
        let other = self.uniform(1, self.scale.warehouses - 1);
        other + u32::from(other >= home)
    }
}
