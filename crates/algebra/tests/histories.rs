//! Whole histories in the model: exactness, and invariance under equivalence.

use std::collections::{BTreeMap, BTreeSet};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use upprov_algebra::rules::Annotated;
use upprov_algebra::{Booleans, Expr, Naive, Normal};

use crate::model::*;
use crate::support::*;

type Rows = Vec<(Tuple, String)>;

/// With duplicate rows, labels that rows share, and one that a transaction has too.
fn rows() -> impl Strategy<Value = Rows> {
    let label = select(vec!["a", "b", "c", "d", "e", "f", "g", "q"]).prop_map(String::from);
    vec((select(domain().collect::<Vec<_>>()), label), 0..10)
}

/// With labels that come back, and undone transactions.
fn history(longest: usize) -> impl Strategy<Value = Vec<(&'static str, Vec<Statement>)>> {
    let label = select(vec!["p", "p", "q", "r", "p - u", "q - (u - v)", "u"]);
    vec((label, vec(statement(), 1..4)), 0..=longest)
}

fn switched_off() -> impl Strategy<Value = Vec<&'static str>> {
    subsequence(vec!["a", "b", "c", "d", "p", "q", "r", "u", "v"], 0..6)
}

fn live(table: &BTreeMap<Tuple, Expr>, off: &[&str]) -> BTreeSet<Tuple> {
    table
        .iter()
        .filter(|(_, expr)| holds_without(expr, off))
        .map(|(tuple, _)| *tuple)
        .collect()
}

#[test]
fn annotations_select_what_a_replay_gives() {
    for_all(
        600,
        (rows(), history(5), switched_off()),
        |(rows, history, off)| {
            let on = |label: &str| holds_without(&parse(label), &off);
            let mut expected = rows
                .iter()
                .filter(|row| on(&row.1))
                .map(|row| row.0)
                .collect::<BTreeSet<_>>();
            let mut direct: Annotated<Tuple, Booleans> =
                expected.iter().map(|&tuple| (tuple, true)).collect();
            for (label, statements) in &history {
                if on(label) {
                    expected = replay(expected, statements);
                }
                for &statement in statements {
                    apply(&mut Booleans, &mut direct, statement, &on(label));
                }
            }
            direct.retain(|_, exists| *exists);
            assert_eq!(direct.into_keys().collect::<BTreeSet<_>>(), expected);
            assert_eq!(live(&annotate::<Normal>(&rows, &history), &off), expected);
            assert_eq!(live(&annotate::<Naive>(&rows, &history), &off), expected);
        },
    );
}

#[test]
fn normalising_the_naive_result_gives_the_maintained_form() {
    for_all(600, (rows(), history(5)), |(rows, history)| {
        let mut naive = annotate::<Naive>(&rows, &history);
        naive
            .values_mut()
            .for_each(|expr| *expr = expr.normalize().unwrap());
        naive.retain(|_, expr| *expr != parse("0"));
        assert_eq!(naive, annotate::<Normal>(&rows, &history));
    });
}

/// Statements act on each tuple alone, so the empty table and those of one tuple tell all.
fn behaviour(statements: &[Statement]) -> Vec<BTreeSet<Tuple>> {
    let tables = domain()
        .map(|tuple| BTreeSet::from([tuple]))
        .chain([BTreeSet::new()]);
    tables.map(|table| replay(table, statements)).collect()
}

/// Random transactions, in classes of equivalent ones.
fn classes() -> impl Strategy<Value = Vec<Vec<Vec<Statement>>>> {
    vec(vec(statement(), 0..5), 250)
        .no_shrink()
        .prop_map(|transactions| {
            let mut classes: BTreeMap<_, Vec<_>> = BTreeMap::new();
            for statements in transactions {
                classes
                    .entry(behaviour(&statements))
                    .or_default()
                    .push(statements);
            }
            classes.into_values().collect()
        })
}

#[test]
fn equivalent_transactions_print_the_same_within_any_history() {
    let label = select(vec!["p", "q", "p - u"]);
    for_all(
        24,
        (classes(), rows(), history(2), label, history(1)),
        |(classes, rows, before, label, after)| {
            let printed = |statements: &Vec<Statement>| {
                let history = [&before[..], &[(label, statements.clone())], &after].concat();
                let table = annotate::<Normal>(&rows, &history);
                table
                    .into_iter()
                    .map(|(tuple, expr)| (tuple, expr.to_string()))
                    .collect::<Vec<_>>()
            };
            assert!(classes.len() < 200, "too few equivalent transactions");
            for class in classes.iter().filter(|class| class.len() > 1) {
                let expected = printed(&class[0]);
                for other in &class[1..] {
                    assert_eq!(printed(other), expected, "{other:?} against {:?}", class[0]);
                }
            }
        },
    );
}

#[test]
fn a_valuation_tells_inequivalent_transactions_apart() {
    let rows: Rows = domain()
        .map(|[x, y]| ([x, y], format!("t{x}{y}")))
        .collect();
    let labels: Vec<&str> = rows.iter().map(|row| row.1.as_str()).collect();
    for_all(1, classes(), |classes| {
        let worlds = |class: &Vec<Vec<Statement>>| {
            let table = annotate::<Normal>(&rows, &[("p", class[0].clone())]);
            let keeping = |kept| {
                let off: Vec<&str> = labels
                    .iter()
                    .copied()
                    .filter(|&label| label != kept)
                    .collect();
                live(&table, &off)
            };
            labels
                .iter()
                .copied()
                .chain(["none"])
                .map(keeping)
                .collect::<Vec<_>>()
        };
        assert_eq!(
            classes.iter().map(worlds).collect::<BTreeSet<_>>().len(),
            classes.len()
        );
    });
}

#[test]
fn one_transaction_stays_linear_in_the_rows_that_reach_a_tuple() {
    let rows: Rows = domain()
        .map(|[x, y]| ([x, y], format!("t{x}{y}")))
        .collect();
    for_all(100, vec(statement(), 0..60), |statements| {
        for expr in annotate::<Normal>(&rows, &[("p", statements)]).values() {
            // Each row occurs once, and (a - p) +M ((..) *M p) has six nodes besides.
            let rows = expr.variables().iter().filter(|name| *name != "p").count();
            assert!(
                expr.tree_size().parse::<usize>().unwrap() <= rows + 6,
                "{expr}"
            );
        }
    });
}
