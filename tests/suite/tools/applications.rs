//! Ordinary applications work unchanged on tables with the column.

use upprov_tests::{Db, assert_sound, output_of};

fn sysbench(db: &Db, arguments: &[&str]) {
    output_of(
        db.command("sysbench")
            .args(["--db-driver=pgsql", "--pgsql-user=postgres"])
            .arg(format!(
                "--pgsql-host={}",
                db.cluster().directory().display()
            ))
            .arg(format!("--pgsql-db={}", db.name()))
            .args([
                "--table-size=1000",
                "--rand-seed=1",
                "--time=0",
                "--events=300",
            ])
            .args(arguments),
    );
}

/// Checks that switching every transaction off gives back `input`.
fn assert_history_leads_back(db: &Db, columns: &str, table: &str, input: &[String]) {
    let rows = db.bag(&format!(
        "SELECT {columns} FROM prov_what_if(NULL::{table},
             (SELECT jsonb_object_agg(name, false) FROM prov_transactions))"
    ));
    assert_eq!(rows, input);
    assert_sound(db);
}

fn assert_sysbench_works(workload: &str) {
    let (tracked, untracked) = (Db::new(), Db::bare(""));
    let contents = |db: &Db| db.bag("SELECT id, k, c, pad FROM sbtest1");
    // Preparing ignores the seed, so the twin is a copy.
    sysbench(&untracked, &[workload, "prepare"]);
    let dump = format!("{workload}.sql");
    untracked.tool("pg_dump", &["--file", &dump]);
    tracked.tool("psql", &["--set=ON_ERROR_STOP=1", "--file", &dump]);
    let input = contents(&tracked);
    tracked.run("SELECT prov_track('sbtest1', exact_only => true)");

    // One seeded thread sends the same statements to both.
    sysbench(&tracked, &[workload, "run"]);
    sysbench(&untracked, &[workload, "run"]);
    assert_ne!(contents(&tracked), input);
    assert_eq!(contents(&tracked), contents(&untracked));

    sysbench(
        &tracked,
        &[workload, "--threads=4", "--rand-type=uniform", "run"],
    );
    assert_eq!(
        tracked.value("SELECT count(*) FROM prov_transactions"),
        "600"
    );
    assert_history_leads_back(&tracked, "id, k, c, pad", "sbtest1", &input);
}

#[test]
fn sysbench_write_only() {
    assert_sysbench_works("oltp_write_only");
}

#[test]
fn sysbench_read_write() {
    assert_sysbench_works("oltp_read_write");
}

#[test]
fn sqlalchemy_reflects_and_writes_whole_rows_back() {
    let (tracked, untracked) = (Db::new(), Db::bare(""));
    for db in [&tracked, &untracked] {
        db.run(
            "CREATE TABLE authors (id serial PRIMARY KEY, name text UNIQUE NOT NULL);
             CREATE TABLE books (id serial PRIMARY KEY, author_id int REFERENCES authors,
                                 title text, price numeric(6, 2) DEFAULT 10, facts jsonb);
             INSERT INTO authors (name) VALUES ('Austen');
             INSERT INTO books (author_id, title) VALUES (1, 'Emma'), (1, 'Persuasion')",
        );
    }
    let columns = "id, author_id, title, price, facts";
    let books = |db: &Db| db.bag(&format!("SELECT {columns} FROM books"));
    let input = books(&tracked);
    tracked.run("SELECT prov_track('authors'), prov_track('books')");

    let run = |db: &Db| output_of(db.python().args(["-c", include_str!("library.py")]));
    assert_eq!(run(&tracked), run(&untracked));
    assert_ne!(books(&tracked), input);
    assert_eq!(books(&tracked), books(&untracked));
    assert_history_leads_back(&tracked, columns, "books", &input);
}
