//! Random statements of all three classes, failing ones included, give the same rows, counts,
//! `RETURNING` lists and errors on tracked tables as on their untracked twins.

use rand::Rng;
use rand::seq::IndexedRandom;
use std::collections::BTreeSet;
use upprov_tests::{Db, Scenario, SeededRng, seeded, seeds, trigger};

const TABLES: &str = "
    CREATE TABLE customers (id int PRIMARY KEY, region text NOT NULL DEFAULT 'north',
        email text UNIQUE DEFERRABLE INITIALLY DEFERRED, spent int DEFAULT 0);
    CREATE TABLE orders (id int PRIMARY KEY,
        customer int REFERENCES customers ON UPDATE CASCADE ON DELETE CASCADE,
        amount int DEFAULT 5 CHECK (amount BETWEEN 0 AND 60),
        tax int GENERATED ALWAYS AS (amount / 5) STORED, state varchar(6) DEFAULT 'new');
    CREATE TABLE notes (id serial, about int REFERENCES orders ON DELETE SET NULL, body text);
    INSERT INTO customers (id, region) VALUES (1, 'north'), (2, 'north'), (3, 'south'), (4, 'south');
    INSERT INTO orders SELECT g, 1 + g % 4, g * 5 FROM generate_series(1, 6) g;
    ALTER TABLE customers ENABLE ROW LEVEL SECURITY;
    CREATE POLICY northern ON customers USING (region = 'north');
    CREATE VIEW small_orders AS SELECT id, customer, amount FROM orders WHERE amount < 30 WITH CHECK OPTION;";

const CONTENTS: &str = "RESET ROLE; SELECT id, region, email, spent FROM customers;
    SELECT id, customer, amount, tax, state FROM orders; SELECT id, about, body FROM notes";

/// `$i` is a key, `$n` an amount and `$w` a word. The twins store rows in different places, so
/// a statement on several rows can fail in only one way, and nothing depends on their order.
const STATEMENTS: [&str; 36] = [
    // Hyperplanes.
    "INSERT INTO customers VALUES ($i, $w, $w) RETURNING id, spent",
    "INSERT INTO customers (id) VALUES ($i)",
    "INSERT INTO orders VALUES ($i, $i, $n) RETURNING tax, state",
    "INSERT INTO orders (id, customer) VALUES ($i, $i), ($i, NULL)",
    "INSERT INTO notes (about, body) VALUES ($i, $w) RETURNING id, body, lastval()",
    "UPDATE customers SET region = $w WHERE id = $i",
    "UPDATE customers SET id = $i WHERE id = $i RETURNING region",
    "UPDATE customers SET email = $w WHERE region = $w",
    "UPDATE orders SET state = $w WHERE customer <> $i RETURNING id",
    "UPDATE orders SET id = $i WHERE id = $i",
    "UPDATE orders SET amount = DEFAULT, customer = $i WHERE id = $i RETURNING tax",
    "DELETE FROM customers WHERE id = $i RETURNING id, spent",
    "DELETE FROM orders WHERE customer = $i AND state = $w",
    "TRUNCATE notes",
    // Row-local.
    "UPDATE orders SET amount = amount + $n WHERE customer IN ($i, $i) RETURNING id, tax",
    "UPDATE orders SET amount = 60 / (amount - $n) WHERE id = $i",
    "UPDATE orders SET state = state || '!' WHERE amount < $n OR customer IS NULL",
    "UPDATE small_orders SET amount = amount * 2 WHERE id >= $i RETURNING *",
    "UPDATE customers SET email = CASE WHEN spent > $n THEN region || id END RETURNING email",
    "UPDATE notes SET body = body || $w WHERE about > $i RETURNING id, body",
    "DELETE FROM orders WHERE tax > $i RETURNING id, amount",
    "DELETE FROM notes WHERE body LIKE 'N%' OR about IS NULL",
    // By effect.
    "INSERT INTO customers (id, email) VALUES ($i, $w) ON CONFLICT (id) DO NOTHING RETURNING id",
    "INSERT INTO customers (id) VALUES ($i) ON CONFLICT (id) DO UPDATE SET spent = 0 RETURNING region",
    "INSERT INTO orders VALUES ($i, $i, $n)
     ON CONFLICT (id) DO UPDATE SET amount = orders.amount + excluded.amount RETURNING amount",
    "INSERT INTO orders SELECT id + $i, id FROM customers ORDER BY id ON CONFLICT DO NOTHING",
    "INSERT INTO notes (about, body) SELECT id, state FROM orders WHERE amount > $n ORDER BY id",
    "UPDATE orders o SET state = c.region FROM customers c WHERE c.id = o.customer AND c.id < $i",
    "UPDATE customers c SET spent = (SELECT sum(amount) FROM orders WHERE customer = c.id)",
    "DELETE FROM customers c WHERE NOT EXISTS (SELECT FROM orders WHERE customer = c.id)",
    "MERGE INTO orders o USING (VALUES ($i, $n)) s (id, n) ON o.id = s.id
     WHEN MATCHED AND o.amount > s.n THEN DELETE WHEN MATCHED THEN UPDATE SET amount = s.n
     WHEN NOT MATCHED THEN INSERT VALUES (s.id, 1, s.n)",
    "WITH gone AS (DELETE FROM orders WHERE id = $i RETURNING state)
     INSERT INTO notes (body) SELECT state FROM gone RETURNING body",
    // Neither here nor there.
    "INSERT INTO orders (id, tax) VALUES ($i, $n)",
    "SELECT id FROM customers FOR UPDATE",
    "SET CONSTRAINTS ALL IMMEDIATE",
    "SET LOCAL ROLE $clerk",
];

fn setup(clerk: &str) -> String {
    let triggers = [
        trigger(
            "shout",
            "BEFORE INSERT OR UPDATE OF body ON notes FOR EACH ROW",
            "IF NEW.body IS NULL THEN RETURN NULL; END IF; NEW.body := upper(NEW.body); RETURN NEW",
        ),
        trigger(
            "charge",
            "AFTER INSERT ON orders FOR EACH ROW",
            "UPDATE customers SET spent = spent + NEW.amount WHERE id = NEW.customer; RETURN NULL",
        ),
    ];
    format!(
        "{TABLES} {}
         GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {clerk};
         GRANT USAGE ON notes_id_seq TO {clerk}",
        triggers.concat()
    )
}

fn random_statement(rng: &mut SeededRng, clerk: &str) -> String {
    let template = STATEMENTS
        .choose(rng)
        .expect("not empty")
        .replace("$clerk", clerk);
    let mut pieces = template.split('$');
    let mut sql = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (kind, rest) = piece.split_at(1);
        sql += &match kind {
            "i" => rng.random_range(1..9).to_string(),
            "n" => (rng.random_range(-1..10) * 5).to_string(),
            _ => ["'north'", "'south'", "'new'", "NULL"][rng.random_range(0..4)].into(),
        };
        sql += rest;
    }
    sql
}

/// A few statements, some behind a savepoint, and then everything that the tables hold.
fn random_transaction(rng: &mut SeededRng, clerk: &str) -> Vec<String> {
    let mut commands = Vec::new();
    if rng.random_bool(0.4) {
        commands.push(format!("SET LOCAL ROLE {clerk}"));
    }
    for _ in 0..rng.random_range(1..4) {
        let statement = random_statement(rng, clerk);
        if rng.random_bool(0.2) {
            commands.extend(["SAVEPOINT s".into(), statement, "ROLLBACK TO s".into()]);
        } else {
            commands.push(statement);
        }
    }
    commands.push(CONTENTS.into());
    commands
}

#[test]
fn tracked_and_untracked_twins_behave_alike() {
    let (mut errors, mut classes) = (BTreeSet::new(), BTreeSet::new());
    for seed in seeds(12) {
        println!("seed {seed}");
        let mut rng = seeded(seed);
        let db = Db::new();
        let clerk = db.role("clerk");
        let s = Scenario::on(db, &setup(&clerk), &["customers", "orders", "notes"]);
        for number in 0..60 {
            let commands = random_transaction(&mut rng, &clerk);
            let commands: Vec<&str> = commands.iter().map(String::as_str).collect();
            errors.extend(s.attempt(&format!("t{number}"), &commands));
        }
        assert_eq!(s.notices(), []);
        s.assert_recorded();
        classes.extend(s.rows("SELECT DISTINCT class FROM prov_statements"));
    }
    // A single seed, chosen to study a failure, need not reach everything.
    if seeds(12).count() >= 12 {
        assert_eq!(classes.len(), 3, "{classes:?}");
        for code in [
            "22001", "23502", "23503", "23505", "23514", "42501", "44000",
        ] {
            assert!(errors.contains(code), "no statement failed with {code}");
        }
    }
}
