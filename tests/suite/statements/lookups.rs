//! Among many statements, a row finds all whose lists, ranges or prefixes it lies in.

use upprov_tests::Scenario;

const TABLE: &str = "
    CREATE TYPE size AS ENUM ('s', 'm', 'l');
    CREATE TABLE t (id int PRIMARY KEY, shop int, n int, price numeric, mail varchar, code char(4),
                    day date, size size, hits int);
    INSERT INTO t SELECT i, i % 2, nullif(i, 7), i / 4.0, 'Ab' || i || 'é', 'c' || i,
                         date '2024-01-01' + i, (enum_range(NULL::size))[1 + i % 3], 0
    FROM generate_series(1, 30) i";

const SLIP: &str = "
    UPDATE t SET n = 31 - id, price = price * 2, mail = 'aB' || 31 - id, code = 'c' || id + 1,
                 day = day + 3, size = 'm', hits = 1000 WHERE id > 2";

/// Each `#` is a small number.
const CONDITIONS: [&str; 19] = [
    "n IN (#, # + 1, 2 * #)",
    "n = ANY ('{#,NULL,1#}'::bigint[])",
    "n <> ALL ('{#,1#}'::int[])",
    "n BETWEEN # AND 2 * #",
    "# < n AND n < 1#",
    "n >= 2# OR n <= # - 3",
    "n = # OR code = 'c1#' OR (price > # AND price < #.6)",
    "n = # OR n IS NULL",
    "n + id = 2#",
    "n > id AND n < 2#",
    "shop = 1 AND n BETWEEN # AND 2#",
    "price IN (#, #.50)",
    "lower(mail) = 'ab#é'",
    "mail LIKE 'Ab#%' OR mail LIKE '_B#' OR mail LIKE 'Ab1#é'",
    "mail > 'Ab#' COLLATE \"C\" AND mail <= 'Ab2#é'",
    "code IN ('c#', 'c2# ')",
    "day BETWEEN '2024-01-1#' AND timestamp '2024-01-2# 12:00'",
    "size > 's' AND n < 1#",
    "n <> 7 AND mail LIKE 'Ab%' AND CASE WHEN n > 0 THEN n END = #",
];

/// The statements move rows into the reach of later ones.
fn statements(condition: &str) -> String {
    let one = |number: u8| {
        let condition = condition.replace('#', &number.to_string());
        format!("UPDATE t SET hits = (hits * 3 + {number}) % 9973, n = n + 1 WHERE {condition};")
    };
    (1..=9).map(one).collect()
}

#[test]
fn each_kind_of_condition() {
    for condition in CONDITIONS {
        let scenario = Scenario::new(TABLE, &["t"]);
        scenario.commit("slip", SLIP);
        scenario.commit("later", &statements(condition));
        scenario.assert_exact_without(&["slip"]);
    }
}

#[test]
fn all_kinds_together() {
    let scenario = Scenario::without_column(TABLE, &["t"]);
    scenario.commit("slip", SLIP);
    scenario.commit("later", &CONDITIONS.map(statements).concat());
    scenario.commit("last", "DELETE FROM t WHERE hits BETWEEN 100 AND 2000");
    scenario.assert_exact();
    scenario.assert_undoes(&["slip"]);
}

#[test]
fn a_term_that_fails_on_a_row_is_still_a_caveat() {
    let scenario = Scenario::new(TABLE, &["t"]);
    scenario.commit("slip", "UPDATE t SET mail = id");
    scenario.commit(
        "later",
        &statements("mail::varchar(9) > '' AND 60 / (n - 40) = -#"),
    );
    scenario.commit("zero", "UPDATE t SET n = 40 WHERE id = 1");
    scenario.commit("mended", "UPDATE t SET n = 1 WHERE id = 1");
    scenario.commit("last", &statements("n / (n - (n / n) * 40) = #"));
    assert!(scenario.replay(&["mended"]).is_err());
    scenario.assert_exact_where_possible();
}
