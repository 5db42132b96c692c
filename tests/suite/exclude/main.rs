//! `prov_exclude`: what is never stored, and what every world holds in its place.

mod calls;
mod dependence;
mod large;
mod migrations;
mod routes;
mod worlds;

use upprov_tests::{Db, Scenario, Session, Tracking};

const SECRET: &str = "opensesame";
const KINDS: [Tracking; 2] = [Tracking::WithColumn, Tracking::WithoutColumn];

const USERS: &str = "
    CREATE TABLE users (id int PRIMARY KEY, password text NOT NULL DEFAULT 'unset',
                        logins int DEFAULT 0, note text);
    INSERT INTO users VALUES (1, 'opensesame1', 10, 'a'), (2, 'opensesame2', 20, 'b'),
                             (3, 'opensesame3', 30, 'c');";

/// Tracks `tables`, and excludes `users.password`.
fn scenario(kind: Tracking, setup: &str, tables: &[&str]) -> Scenario {
    let s = match kind {
        Tracking::WithColumn => Scenario::new(setup, tables),
        Tracking::WithoutColumn => Scenario::without_column(setup, tables),
    };
    s.run("SELECT prov_exclude('users', 'password')");
    s
}

fn hex(text: &str) -> String {
    text.bytes().map(|byte| format!("{byte:02x}")).collect()
}

fn holds_secret(text: &str) -> bool {
    text.contains(SECRET) || text.contains(&hex(SECRET))
}

/// Whether any column of any table in schema `upprov` holds the secret.
fn is_stored(session: &Session) -> bool {
    let tables = "SELECT format('SELECT t::text FROM upprov.%I t', tablename)
                  FROM pg_tables WHERE schemaname = 'upprov'";
    let all = session.rows(&session.rows(tables).join(" UNION ALL "));
    all.iter().any(|row| holds_secret(row))
}

/// A dump without the rows and routines of the user's own schema.
fn is_dumped(db: &Db) -> bool {
    let dump = db.tool("pg_dump", &["--data-only", "--exclude-table-data=public.*"]);
    assert!(dump.contains("COPY upprov.transactions"));
    holds_secret(&dump)
}

fn force_undo(session: &Session, label: &str) {
    session.run(&format!(
        "SELECT * FROM prov_undo(prov_without('{label}'), force => true)"
    ));
}
