//! `prov_enter`, `prov_enter_as_of` and `prov_leave`, and conditions on `prov_as_of` and `prov_what_if`.
//!
//! Schema `live` is tracked. `past` is a real copy of it, and `replay` ran the same commands but one.

mod boundaries;
mod conditions;
mod queries;
mod refusals;

use upprov_tests::{Db, Session};

const TABLES: &str = "
    CREATE TABLE customer (id int PRIMARY KEY, gone int, name text, credit numeric,
                           twice numeric GENERATED ALWAYS AS (credit * 2) STORED);
    ALTER TABLE customer DROP gone;
    CREATE INDEX ON customer (lower(name));
    CREATE INDEX ON customer (credit);
    CREATE TABLE sale (id int, customer int, amount int) PARTITION BY RANGE (id);
    CREATE TABLE sale_low PARTITION OF sale FOR VALUES FROM (0) TO (1000);
    CREATE TABLE sale_high (amount int, customer int, id int);
    ALTER TABLE sale ATTACH PARTITION sale_high FOR VALUES FROM (1000) TO (9000);
    CREATE INDEX ON sale (id);
    CREATE INDEX ON sale (customer);
    CREATE VIEW turnover AS
        SELECT c.id, sum(amount) FROM customer c JOIN sale s ON s.customer = c.id GROUP BY 1;
    CREATE FUNCTION credit_of(wanted int) RETURNS numeric LANGUAGE plpgsql STABLE PARALLEL SAFE
        AS 'BEGIN RETURN (SELECT credit FROM customer WHERE id = wanted); END';
    INSERT INTO customer SELECT n, 'Name ' || n, n FROM generate_series(1, 2000) n;
    INSERT INTO sale SELECT n, n % 50, n FROM generate_series(1, 2000) n";

const SLIP: &str = "
    UPDATE customer SET credit = 0 WHERE id <= 30;
    DELETE FROM customer WHERE id > 1990;
    INSERT INTO customer VALUES (-1, 'Stray', 5);
    UPDATE sale SET id = id + 3000 WHERE id < 20;
    DELETE FROM sale WHERE customer = 7";

const LATER: &str = "
    UPDATE customer SET credit = credit + 1 WHERE id < 10;
    UPDATE sale SET amount = amount + c.credit FROM customer c WHERE c.id = customer AND c.id = 3";

/// Customer 1's credit in each world.
const CREDIT: &str = "SELECT credit FROM customer WHERE id = 1";
const REAL: &str = "1";
const WITHOUT_SLIP: &str = "2";
const ENTER: &str = "SELECT prov_enter(prov_without('slip'))";

struct Shop {
    db: Db,
    /// When `past` was copied, as a constant.
    moment: String,
}

impl Shop {
    fn new() -> Self {
        let db = Db::new();
        for schema in ["past", "replay", "live"] {
            db.run(&format!(
                "CREATE SCHEMA {schema}; GRANT USAGE ON SCHEMA {schema} TO PUBLIC;
                 SET search_path = {schema}, public; {TABLES}"
            ));
        }
        db.run(&format!(
            "ALTER DATABASE {} SET search_path = live, public",
            db.name()
        ));
        db.run("SELECT prov_track('customer'), prov_track('sale')");
        let moment = db.value("SELECT quote_literal(clock_timestamp())");
        db.labelled("slip", SLIP);
        db.run(LATER);
        db.run(&format!("SET LOCAL search_path = replay; {LATER}"));
        db.run("VACUUM ANALYZE");
        Self { db, moment }
    }

    fn enter_past(&self) -> String {
        format!("SELECT prov_enter_as_of({})", self.moment)
    }

    /// How to enter each world, and the schema that holds it for real.
    fn worlds(&self) -> [(String, &'static str); 2] {
        [(ENTER.into(), "replay"), (self.enter_past(), "past")]
    }

    fn session_in(&self, schema: &str) -> Session {
        let session = self.db.connect();
        session.run(&format!("SET search_path = {schema}"));
        session
    }
}
