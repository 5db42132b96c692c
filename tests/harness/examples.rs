//! Small databases and query texts that tests of several topics start from.

use crate::Tracking;
use crate::{Db, literal};

pub const PAPER_P: &str = "
    UPDATE products SET category = 'Sport' WHERE product = 'Kids mnt bike' AND category = 'Kids';
    UPDATE products SET category = 'Bicycles' WHERE product = 'Kids mnt bike' AND category = 'Sport'";
pub const PAPER_Q: &str = "UPDATE products SET price = 50 WHERE category = 'Sport'";

/// The paper's table `products`, tracked, with the rows `p1` to `p4`.
pub fn paper_input() -> Db {
    let db = Db::new();
    db.run(
        "CREATE TABLE products (product text, category text, price int, tag text);
         INSERT INTO products VALUES
           ('Kids mnt bike', 'Sport', 120, 'p1'), ('Tennis Racket', 'Sport', 70, 'p2'),
           ('Kids mnt bike', 'Kids', 120, 'p3'), ('Children sneakers', 'Fashion', 40, 'p4')",
    );
    db.run("SELECT prov_track('products', label_column => 'tag')");
    db.run("ALTER TABLE products DROP COLUMN tag");
    db
}

/// [`paper_input`] after the transactions `p` and `q`.
pub fn paper_example() -> Db {
    let db = paper_input();
    db.labelled("p", PAPER_P);
    db.labelled("q", PAPER_Q);
    db
}

/// Runs `setup` in a fresh database, then tracks `tables`.
#[track_caller]
pub fn tracked(setup: &str, tables: &[&str]) -> Db {
    let db = Db::new();
    db.run(setup);
    db.track(tables, Tracking::WithColumn);
    db
}

/// The table `accounts (id, balance)`, tracked, with the rows (1, 100), (2, 200) and (3, 300).
pub fn accounts() -> Db {
    tracked(
        "CREATE TABLE accounts (id int PRIMARY KEY, balance int);
         INSERT INTO accounts VALUES (1, 100), (2, 200), (3, 300)",
        &["accounts"],
    )
}

/// A call of `prov_without`.
pub fn without(names: &[&str]) -> String {
    let names: Vec<String> = names.iter().map(|name| literal(name)).collect();
    format!("prov_without({})", names.join(", "))
}

/// SQL for a PL/pgSQL trigger and its function, both called `name`. `event` is as in
/// `BEFORE UPDATE ON t FOR EACH ROW`.
pub fn trigger(name: &str, event: &str, body: &str) -> String {
    format!(
        "CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $body$ BEGIN {body}; END $body$;
         CREATE TRIGGER {name} {event} EXECUTE FUNCTION {name}();"
    )
}
