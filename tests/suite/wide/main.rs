//! An update neither reads nor stores a large value that it leaves alone, and answers stay exact.

mod answers;
mod costs;
mod losses;

use upprov_tests::cases::check_each;
use upprov_tests::{Scenario, Tracking};

/// `noise(seed, n)` is 32 × `n` bytes that do not compress.
const NOISE: &str = "CREATE FUNCTION noise(seed int, n int) RETURNS text IMMUTABLE
    RETURN (SELECT string_agg(md5(seed || '/' || g), '') FROM generate_series(1, n) g);";

const KEYED: &str = "CREATE TABLE t (id int PRIMARY KEY, n int, doc text NOT NULL);";

/// Odd rows keep `doc` out of line, and even ones in line. Row 4 alone has a `needle`.
const ROWS: &str = "INSERT INTO t (id, n, doc)
    SELECT g, g, '\"' || noise(g, 40 + g % 2 * 160) || repeat('needle', (g = 4)::int) || '\"'
    FROM generate_series(1, 6) g;";

fn on_both_kinds(check: impl Fn(Tracking)) {
    check_each(&[Tracking::WithColumn, Tracking::WithoutColumn], |own| {
        check(*own)
    });
}

/// `schema` creates `t`.
fn scenario(tracking: Tracking, schema: &str) -> Scenario {
    let setup = format!("{NOISE} {schema} {ROWS}");
    match tracking {
        Tracking::WithColumn => Scenario::new(&setup, &["t"]),
        Tracking::WithoutColumn => Scenario::without_column(&setup, &["t"]),
    }
}

/// No record holds any `doc`.
fn with_counts(tracking: Tracking, schema: &str) -> Scenario {
    let s = scenario(tracking, schema);
    s.commit("p", "UPDATE t SET n = n + 10 WHERE id <= 4");
    s.commit("q", "UPDATE t SET n = n * 2 WHERE n > 4");
    s
}
