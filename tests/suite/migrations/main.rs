//! No migration is refused: history follows it, or says what it gives up.

mod added_columns;
mod attaching;
mod constraints;
mod giving_up;
mod locks;
mod partitions;
mod types;

use upprov_tests::{Db, Scenario, output_of};

const SETUP: &str = "CREATE TYPE mood AS ENUM ('calm', 'angry', 'so so');
    CREATE TYPE pair AS (x int, y int);
    CREATE DOMAIN positive AS bigint CHECK (VALUE > 0);
    CREATE TABLE t (id int PRIMARY KEY, k int, v int, name varchar(9), code text, at timestamp,
        mood mood, moods mood[], pair pair, twice int GENERATED ALWAYS AS (id * 2) STORED);
    INSERT INTO t SELECT g, g, g * 10, 'n' || g, g, '2020-06-01'::date + g, 'calm',
        '{angry,so so,NULL}', (g, g)::pair FROM generate_series(1, 6) g;";

/// Without `p`, `q` acts on versions that never existed, and a row comes back.
fn with_history() -> Scenario {
    let s = Scenario::new(SETUP, &["t"]);
    s.commit(
        "p",
        "UPDATE t SET k = 9, mood = 'angry' WHERE id = 1; DELETE FROM t WHERE id = 4",
    );
    s.commit(
        "q",
        "UPDATE t SET v = v + k, name = name || '!', code = code || '0', at = at + interval '1 h'
         WHERE k IN (1, 2, 4);
         UPDATE t SET k = k + 10 WHERE v = 44;
         INSERT INTO t (id, k, v, name, code) VALUES (7, 7, 70, 'n7', '7')",
    );
    s
}

/// A dump of it gives the same what-if, and is sound.
#[track_caller]
fn assert_survives_dump(db: &Db, off: &[&str]) {
    let (copy, file) = (Db::bare(""), db.cluster().directory().join(db.name()));
    output_of(db.command("pg_dump").arg("--file").arg(&file));
    let mut psql = copy.command("psql");
    output_of(psql.args(["--set=ON_ERROR_STOP=1", "--file"]).arg(&file));
    assert_eq!(copy.what_if("t", off), db.what_if("t", off));
    assert_eq!(copy.caveats(off), db.caveats(off));
    copy.assert_consistent("t");
}

/// The notices that `sql` raises.
#[track_caller]
fn notices_of(db: &Db, sql: &str) -> String {
    db.notices();
    db.run(sql);
    format!("{:?}", db.notices())
}
