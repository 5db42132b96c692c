//! Small databases and query texts that tests of several topics start from.

use crate::{Db, Session, literal};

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
    for table in tables {
        db.run(&format!("SELECT prov_track({})", literal(table)));
    }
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

/// Questions about a world without some names. Rows come sorted and without `prov`.
pub trait Questions {
    fn live(&self, table: &str) -> Vec<String>;
    fn what_if(&self, table: &str, off: &[&str]) -> Vec<String>;
    /// Each distinct `kind|relation|transaction`.
    fn caveats(&self, off: &[&str]) -> Vec<String>;
    /// Each `relation|inserted|updated|deleted`, from a transaction labelled `label`.
    fn undo_as(&self, label: &str, off: &[&str]) -> Vec<String>;
    /// The `tx#N` of the only transaction with that label.
    fn generated_name(&self, label: &str) -> String;
    fn now(&self) -> String;
}

impl Questions for Session {
    #[track_caller]
    fn live(&self, table: &str) -> Vec<String> {
        self.bag(&format!("SELECT {} FROM {table}", columns(self, table)))
    }

    #[track_caller]
    fn what_if(&self, table: &str, off: &[&str]) -> Vec<String> {
        let (columns, off) = (columns(self, table), without(off));
        self.bag(&format!(
            "SELECT {columns} FROM prov_what_if(NULL::{table}, {off})"
        ))
    }

    #[track_caller]
    fn caveats(&self, off: &[&str]) -> Vec<String> {
        self.bag(&format!(
            "SELECT DISTINCT kind, relation, transaction FROM prov_caveats({})",
            without(off)
        ))
    }

    #[track_caller]
    fn undo_as(&self, label: &str, off: &[&str]) -> Vec<String> {
        self.bag(&format!(
            "BEGIN; SET LOCAL upprov.label = {}; SELECT * FROM prov_undo({}); COMMIT",
            literal(label),
            without(off)
        ))
    }

    #[track_caller]
    fn generated_name(&self, label: &str) -> String {
        self.value(&format!(
            "SELECT 'tx#' || id FROM prov_transactions WHERE name = {}",
            literal(label)
        ))
    }

    fn now(&self) -> String {
        self.value("SELECT clock_timestamp()")
    }
}

fn columns(session: &Session, table: &str) -> String {
    session.value(&format!(
        "SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FROM pg_attribute
         WHERE attrelid = {}::regclass AND attnum > 0 AND NOT attisdropped AND attname <> 'prov'",
        literal(table)
    ))
}
