//! Equivalent hyperplane transactions get the same provenance, and no others do.

use rand::Rng;
use rand::seq::IndexedRandom;
use std::collections::BTreeMap;
use upprov_tests::{Db, SeededRng, seeded, seeds};

/// Tuples are pairs of 0, 1 and 2, numbered `3a + b`. A database is a set of them, as bits.
type Database = u16;
const TUPLES: u16 = 9;
const WHOLE_DOMAIN: Database = (1 << TUPLES) - 1;
const COLUMNS: [&str; 2] = ["a", "b"];

/// For each column, whether it must equal or differ from a constant.
type Pattern = [Option<(bool, u16)>; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Query {
    Insert([u16; 2]),
    Delete(Pattern),
    Modify(Pattern, [Option<u16>; 2]),
}

type Transaction = Vec<Query>;

impl Query {
    /// No query names 2, which stands for all other values.
    fn random(rng: &mut SeededRng) -> Self {
        let pattern = [(); 2].map(|()| {
            let test = (rng.random_bool(0.75), rng.random_range(0..2));
            rng.random_bool(0.65).then_some(test)
        });
        let [a, b] = [(); 2].map(|()| rng.random_range(0..2));
        match rng.random_range(0..8) {
            0 => Self::Insert([a, b]),
            1 => Self::Delete(pattern),
            2 => Self::Modify(pattern, [Some(a), Some(b)]),
            3..6 => Self::Modify(pattern, [Some(a), None]),
            _ => Self::Modify(pattern, [None, Some(b)]),
        }
    }

    fn apply(self, database: Database) -> Database {
        let bit = |[a, b]: [u16; 2]| 1 << (3 * a + b);
        let matches = |pattern: Pattern, tuple: [u16; 2]| {
            (0..2).all(|i| pattern[i].is_none_or(|(equal, value)| (tuple[i] == value) == equal))
        };
        let image = |tuple: [u16; 2]| match self {
            Self::Delete(pattern) if matches(pattern, tuple) => 0,
            Self::Modify(pattern, set) if matches(pattern, tuple) => {
                bit([0, 1].map(|i| set[i].unwrap_or(tuple[i])))
            }
            _ => bit(tuple),
        };
        let inserted = if let Self::Insert(tuple) = self {
            bit(tuple)
        } else {
            0
        };
        let present = (0..TUPLES).filter(|n| database & (1 << n) != 0);
        present.fold(inserted, |result, n| result | image([n / 3, n % 3]))
    }

    fn sql(self) -> String {
        let filter = |pattern: Pattern| -> String {
            let tests = COLUMNS.iter().zip(pattern).filter_map(|(column, test)| {
                test.map(|(equal, value)| {
                    format!("{column} {} {value}", if equal { "=" } else { "<>" })
                })
            });
            [" WHERE ", " AND "]
                .iter()
                .zip(tests)
                .map(|(word, test)| format!("{word}{test}"))
                .collect()
        };
        match self {
            Self::Insert([a, b]) => format!("INSERT INTO t VALUES ({a}, {b})"),
            Self::Delete(pattern) => format!("DELETE FROM t{}", filter(pattern)),
            Self::Modify(pattern, set) => {
                let set: Vec<String> = (COLUMNS.iter().zip(set))
                    .filter_map(|(column, value)| Some(format!("{column} = {}", value?)))
                    .collect();
                format!("UPDATE t SET {}{}", set.join(", "), filter(pattern))
            }
        }
    }
}

fn random_transaction(rng: &mut SeededRng) -> Transaction {
    (0..rng.random_range(1..=5))
        .map(|_| Query::random(rng))
        .collect()
}

/// The transaction's result on every database.
fn behaviour(transaction: &Transaction) -> Vec<Database> {
    let run = |database| {
        transaction
            .iter()
            .fold(database, |db, query| query.apply(db))
    };
    (0..=WHOLE_DOMAIN).map(run).collect()
}

/// The table `t` holds the database's tuples, each labelled `x` and its number.
fn table_of(database: Database) -> Db {
    let db = Db::new();
    db.run(&format!(
        "CREATE TABLE t AS SELECT n / 3 AS a, n % 3 AS b, 'x' || n AS tag
         FROM generate_series(0, 8) n WHERE {database} & (1 << n) <> 0"
    ));
    db.run("SELECT prov_track('t', 'tag'); ALTER TABLE t DROP COLUMN tag");
    db
}

/// The answer to `question` after the transaction, which is then rolled back.
fn after(db: &Db, transaction: &Transaction, question: &str) -> Vec<String> {
    let statements: Vec<String> = transaction.iter().map(|query| query.sql()).collect();
    let statements = statements.join("; ");
    db.bag(&format!(
        "BEGIN; SET LOCAL upprov.label = 'p'; {statements}; {question}; ROLLBACK"
    ))
}

const ANNOTATED: &str = "SELECT * FROM prov_annotated(NULL::t)";

#[test]
fn equivalent_transactions_print_the_same_provenance() {
    for seed in seeds(3) {
        let mut rng = seeded(seed);
        let mut classes: BTreeMap<Vec<Database>, Vec<Transaction>> = BTreeMap::new();
        for _ in 0..1200 {
            let transaction = random_transaction(&mut rng);
            let class = classes.entry(behaviour(&transaction)).or_default();
            if class.len() < 4 && !class.contains(&transaction) {
                class.push(transaction);
            }
        }
        classes.retain(|_, class| class.len() > 1);
        let pairs: usize = classes.values().map(|class| class.len() - 1).sum();
        assert!(pairs >= 200, "only {pairs} pairs");
        for database in [WHOLE_DOMAIN, rng.random_range(1..WHOLE_DOMAIN)] {
            let db = table_of(database);
            for class in classes.values() {
                let first = after(&db, &class[0], ANNOTATED);
                for other in &class[1..] {
                    let printed = after(&db, other, ANNOTATED);
                    assert_eq!(printed, first, "seed {seed}: {other:?} and {:?}", class[0]);
                }
            }
        }
    }
}

#[test]
fn a_valuation_tells_other_transactions_apart() {
    let db = table_of(WHOLE_DOMAIN);
    let mut told_apart = 0;
    for seed in seeds(300) {
        let mut rng = seeded(seed);
        let one = random_transaction(&mut rng);
        let mut other = one.clone();
        other[rng.random_range(0..one.len())] = Query::random(&mut rng);
        let results = [&one, &other].map(behaviour);
        let differing: Vec<usize> = (0..results[0].len())
            .filter(|&database| results[0][database] != results[1][database])
            .collect();
        let Some(&witness) = differing.choose(&mut rng) else {
            continue;
        };
        let selected = format!(
            "SELECT coalesce(sum(1 << (3 * a + b)), 0) FROM prov_annotated(NULL::t)
             WHERE prov_eval(prov, (SELECT jsonb_object_agg('x' || n, {witness} & (1 << n) <> 0)
                                    FROM generate_series(0, 8) n))"
        );
        for (transaction, result) in [&one, &other].into_iter().zip(&results) {
            let expected = [result[witness].to_string()];
            assert_eq!(after(&db, transaction, &selected), expected, "seed {seed}");
        }
        told_apart += 1;
    }
    assert!(told_apart > 0);
}

#[test]
fn normalising_the_naive_construction_gives_the_maintained_normal_form() {
    let normalised = "SELECT a, b, e FROM prov_annotated(NULL::t, false), prov_normalize(prov) e
                      WHERE e <> '0'";
    for database in [WHOLE_DOMAIN, 0b1_0101_0110] {
        let db = table_of(database);
        for seed in seeds(100) {
            let transaction = random_transaction(&mut seeded(seed));
            let maintained = after(&db, &transaction, ANNOTATED);
            assert_eq!(
                after(&db, &transaction, normalised),
                maintained,
                "seed {seed}"
            );
        }
    }
}

#[test]
fn the_normal_form_is_linear_in_the_input_rows_whatever_the_number_of_statements() {
    let db = table_of(WHOLE_DOMAIN);
    // The largest form, (a - p) +M (B *M p), has each row once, and five more nodes around B.
    let fits = "SELECT bool_and(prov_size(prov) <= 2 * cardinality(prov_variables(prov)) + 3)
                FROM prov_annotated(NULL::t)";
    for seed in seeds(5) {
        let mut rng = seeded(seed);
        for length in [3, 10, 30, 300] {
            let queries = std::iter::repeat_with(|| Query::random(&mut rng));
            let moves = queries.filter(|query| matches!(query, Query::Modify(..)));
            let transaction = moves.take(length).collect();
            assert_eq!(
                after(&db, &transaction, fits),
                ["t"],
                "seed {seed}, {length} statements"
            );
        }
    }
}

#[test]
fn moving_two_tuples_back_and_forth_grows_only_the_naive_construction() {
    let db = table_of(0b11);
    let moved = |from, to| Query::Modify([None, Some((true, from))], [None, Some(to)]);
    for rounds in [1, 5, 60] {
        let transaction = [moved(0, 1), moved(1, 0)].repeat(rounds);
        let naive = format!(
            "SELECT a, b, prov_normalize(prov) FROM prov_annotated(NULL::t, false)
             WHERE prov_size(prov) > 2::numeric ^ {rounds}"
        );
        for question in [ANNOTATED, &naive] {
            assert_eq!(
                after(&db, &transaction, question),
                ["0|0|x0 +M (x1 *M p)", "0|1|x1 - p"]
            );
        }
    }
}
