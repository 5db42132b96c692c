//! The paper's worked examples, on its products as (category, price).

use std::collections::BTreeMap;

use upprov_algebra::{Expr, Naive, Normal, Sets, Symbolic, Trust, TrustValue};

use crate::model::Statement::Update;
use crate::model::Test::{Any, Is};
use crate::model::*;
use crate::support::*;

const SPORT: u8 = 0;
const KIDS: u8 = 1;
const BICYCLES: u8 = 2;

fn move_bike(from: Test, to: u8) -> Statement {
    Update([from, Is(120)], [Some(to), None])
}

fn t1() -> (&'static str, Vec<Statement>) {
    (
        "p",
        vec![move_bike(Is(KIDS), SPORT), move_bike(Is(SPORT), BICYCLES)],
    )
}

fn t1_prime() -> (&'static str, Vec<Statement>) {
    (
        "p",
        vec![
            move_bike(Is(KIDS), BICYCLES),
            move_bike(Is(SPORT), BICYCLES),
        ],
    )
}

fn t2() -> (&'static str, Vec<Statement>) {
    ("q", vec![Update([Is(SPORT), Any], [None, Some(50)])])
}

fn products<S: Symbolic>(history: &History) -> BTreeMap<Tuple, Expr> {
    let rows = [
        ([SPORT, 120], "p1"),
        ([SPORT, 70], "p2"),
        ([KIDS, 120], "p3"),
    ];
    annotate::<S>(
        &rows.map(|(tuple, label)| (tuple, label.to_owned())),
        history,
    )
}

#[test]
fn one_update_merges_two_tuples() {
    let history = [("p", vec![move_bike(Any, BICYCLES)])];
    let naive = products::<Naive>(&history);
    assert_eq!(naive[&[SPORT, 120]].to_string(), "p1 - p");
    assert_eq!(naive[&[KIDS, 120]].to_string(), "p3 - p");
    assert_eq!(naive[&[BICYCLES, 120]].to_string(), "0 +M ((p1 + p3) *M p)");
    assert_eq!(
        products::<Normal>(&history)[&[BICYCLES, 120]].to_string(),
        "(p1 + p3) *M p"
    );
}

#[test]
fn the_naive_provenance_of_a_transaction() {
    let table = products::<Naive>(&[t1()]);
    assert_eq!(table[&[KIDS, 120]].to_string(), "p3 - p");
    assert_eq!(table[&[SPORT, 120]].to_string(), "(p1 +M (p3 *M p)) - p");
    assert_eq!(
        table[&[BICYCLES, 120]].to_string(),
        "0 +M ((p1 +M (p3 *M p)) *M p)"
    );
}

#[test]
fn the_naive_provenance_of_a_sequence() {
    let table = products::<Naive>(&[t1(), t2()]);
    assert_eq!(
        table[&[SPORT, 50]].to_string(),
        "0 +M ((p2 + ((p1 +M (p3 *M p)) - p)) *M q)"
    );
}

#[test]
fn equivalent_sequences_differ_only_until_normalised() {
    assert_ne!(
        products::<Naive>(&[t1(), t2()]),
        products::<Naive>(&[t1_prime(), t2()])
    );
    let table = products::<Normal>(&[t1(), t2()]);
    assert_eq!(table, products::<Normal>(&[t1_prime(), t2()]));
    let printed: Vec<String> = table.values().map(Expr::to_string).collect();
    let expected = [
        "(p2 + (p1 - p)) *M q",
        "p2 - q",
        "(p1 - p) - q",
        "p3 - p",
        "(p1 + p3) *M p",
    ];
    assert_eq!(printed, expected);
}

#[test]
fn deletion_propagation() {
    let racket = parse("0 +_M (p2 ·_M q)");
    assert!(holds_without(&racket, &[]));
    assert!(!holds_without(&racket, &["p2"]));
}

#[test]
fn transaction_abortion() {
    let bike = parse("0 +_M ((p1 +_M (p3 ·_M p)) - p) ·_M q");
    assert_eq!(bike.normalize().unwrap().to_string(), "(p1 - p) *M q");
    assert!(!holds_without(&bike, &[]));
    assert!(holds_without(&bike, &["p"]));
}

#[test]
fn access_control() {
    let visible = evaluate(&parse("(p1 - p) *M q"), Sets, |name| match name {
        "p" => members(&["FR"]),
        "q" => members(&["DE", "FR"]),
        _ => members(&["DE", "FR", "IL"]),
    });
    assert_eq!(visible, members(&["DE"]));
}

#[test]
fn certification() {
    let score = |name: &str| TrustValue::Score(if name == "p" { 0.4 } else { 0.8 });
    let at = |threshold| evaluate(&parse("(p1 - p) *M q"), Trust { threshold }, score);
    assert_eq!(
        [0.2, 0.5, 0.9].map(at),
        [false, true, false].map(TrustValue::Known)
    );
}

#[test]
fn alternating_updates_grow_exponentially_unless_normalised() {
    let rows = [([0, 0], "a".to_owned()), ([1, 0], "b".to_owned())];
    let there_and_back = [
        Update([Is(0), Any], [Some(1), None]),
        Update([Is(1), Any], [Some(0), None]),
    ];
    let history = [("p", there_and_back.repeat(60))];
    let maintained = annotate::<Normal>(&rows, &history);
    assert_eq!(maintained[&[0, 0]].to_string(), "a +M (b *M p)");
    assert_eq!(maintained[&[1, 0]].to_string(), "b - p");
    for (tuple, naive) in annotate::<Naive>(&rows, &history) {
        assert!(naive.tree_size().parse::<u128>().unwrap() > 1 << 60);
        assert_eq!(naive.normalize().unwrap(), maintained[&tuple]);
    }
}
