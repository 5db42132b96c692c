//! A price cut that hit every product, and payments at that price.

use upprov_tests::{Db, Session, Tracking};

pub const BOTH: [Tracking; 2] = [Tracking::WithColumn, Tracking::WithoutColumn];

/// What `tx#1.2` was meant to be.
pub const MEANT: &str = "prov_instead('tx#1.2', 'UPDATE products SET price = 1 WHERE id = 2')";

pub fn shop(tracking: Tracking) -> Db {
    let db = Db::new();
    db.run(
        "CREATE TABLE products (id int PRIMARY KEY, price int, stock int CHECK (stock >= 0));
         CREATE TABLE payments (id serial PRIMARY KEY, product int REFERENCES products, amount int);
         CREATE TABLE takings (total int);
         INSERT INTO products VALUES (1, 10, 1), (2, 20, 0);
         INSERT INTO takings VALUES (0);
         CREATE FUNCTION take() RETURNS trigger LANGUAGE plpgsql AS
         'BEGIN UPDATE takings SET total = total + NEW.amount; RETURN NULL; END';
         CREATE TRIGGER take AFTER INSERT ON payments FOR EACH ROW EXECUTE FUNCTION take()",
    );
    for table in ["products", "payments", "takings"] {
        db.run(&tracking.sql(table));
    }
    db.labelled(
        "oops",
        "UPDATE products SET stock = stock + 2 WHERE id = 2; UPDATE products SET price = 1",
    );
    db.labelled(
        "paid",
        "INSERT INTO payments (product, amount) SELECT id, price FROM products ORDER BY id",
    );
    db
}

/// Prices, payments and takings, in a world that must have no caveat.
#[track_caller]
pub fn world(session: &Session, valuation: &str) -> String {
    let all = session.value(&format!(
        "SELECT (SELECT array_agg(price ORDER BY id) FROM prov_what_if(NULL::products, {valuation})),
                (SELECT array_agg(amount ORDER BY id) FROM prov_what_if(NULL::payments, {valuation})),
                (SELECT total FROM prov_what_if(NULL::takings, {valuation}))"
    ));
    assert_eq!(session.warnings(), [], "{valuation}");
    all
}

#[track_caller]
pub fn live(session: &Session) -> String {
    world(session, "'{}'")
}

#[track_caller]
pub fn undo(session: &Session, label: &str, valuation: &str) {
    session.labelled(label, &format!("SELECT prov_undo({valuation})"));
    session.notices();
}
