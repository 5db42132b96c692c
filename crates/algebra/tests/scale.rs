//! Long, deep and heavily shared expressions, and the limits. Quadratic work would not finish
//! here, and recursion would overflow a test thread's stack.

use std::fmt::Write;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use upprov_algebra::{Arena, Error, ErrorKind, Expr, MAX_NODES, MAX_SUM_OPERANDS};
use upprov_algebra::{Naive, Sum, UpdateStructure, Var, compare_stored, set_interrupt_check};

use crate::support::*;

const OPERATORS: usize = 100_000;

/// `a` under `count` steps, each of which opens a parenthesis around all that came before.
fn nested(count: usize, step: impl Fn(usize) -> String) -> String {
    (0..count).fold("(".repeat(count) + "a", |text, n| text + &step(n) + ")")
}

/// Takes `text` through every form, and gives its normal form.
fn exercise(text: &str) -> Expr {
    let expr = parse(text);
    let stored = expr.to_stored();
    assert!(parse(&expr.to_string()) == expr);
    assert!(Expr::from_stored(&stored).unwrap() == expr);
    assert!(Expr::from_cbor(&expr.to_cbor()).unwrap() == expr);
    assert!(compare_stored(&stored, &[&stored[..], &[0, 6]].concat()).is_lt());
    let normal = expr.normalize().unwrap();
    assert_eq!(holds_without(&normal, &["p"]), holds_without(&expr, &["p"]));
    normal
}

#[test]
fn a_chain_of_many_transactions() {
    let text = nested(OPERATORS, |n| {
        format!(" {} tx#{n}", ["-", "+I", "*M"][n % 3])
    });
    assert_eq!(exercise(&text).tree_size(), (2 * OPERATORS + 1).to_string());
}

#[test]
fn a_chain_nested_to_the_right() {
    let text = "a +M (".repeat(OPERATORS) + "b" + &")".repeat(OPERATORS);
    assert_eq!(exercise(&text).tree_size(), (2 * OPERATORS + 1).to_string());
}

#[test]
fn a_chain_of_modifications_by_one_transaction() {
    let normal = exercise(&nested(OPERATORS / 2, |n| format!(" +M row#{n} *M p")));
    assert_eq!(normal.tree_size(), (OPERATORS / 2 + 5).to_string());
}

#[test]
fn a_chain_of_sums_within_kept_bases() {
    let text = nested(OPERATORS / 3, |n| format!(" +M row#{n} *M p + c{n}"));
    assert!(exercise(&text) == parse(&text));
}

#[test]
fn a_sum_that_grows_term_by_term() {
    let mut sum = Sum::default();
    sum.add(&parse("a")).unwrap();
    for n in 0..OPERATORS as u64 {
        sum.add(&Expr::var(Var::Row(n))).unwrap();
    }
    assert!(exercise(&nested(OPERATORS, |n| format!(" + row#{n}"))) == sum.finish().unwrap());
}

/// A full binary tree of this height.
fn doubling(height: usize) -> String {
    let mut text = "$0 = a; ".to_owned();
    for n in 0..height {
        write!(text, "${} = ${n} +M ${n}; ", n + 1).unwrap();
    }
    text + &format!("${height}")
}

#[test]
fn a_tree_of_2_to_the_60_nodes() {
    let expr = exercise(&doubling(60));
    assert_eq!(expr.tree_size(), ((1u64 << 61) - 1).to_string());
    assert!(expr.to_string().len() < 2000 && expr.to_dot().len() < 10_000);
}

#[test]
fn tree_size_is_exact_at_any_size() {
    let sizes =
        ["0", "a + b + c", "(p1 - p) *M q", "@1.0", "a @1.0"].map(|text| parse(text).tree_size());
    assert_eq!(sizes, ["1", "4", "5", "1", "2"]);
    for height in 0..126 {
        assert_eq!(
            parse(&doubling(height)).tree_size(),
            ((2u128 << height) - 1).to_string()
        );
    }
    let expr = parse(&doubling(199));
    let expected = "1606938044258990275541962092341162602522202993782792835301375";
    assert_eq!(expr.tree_size_within(61).unwrap(), expected);
    assert_too_large(expr.tree_size_within(60));
}

fn assert_too_large<T>(outcome: Result<T, Error>) {
    assert_eq!(
        outcome.err().map(|error| error.kind),
        Some(ErrorKind::TooLarge)
    );
}

#[test]
fn text_past_the_limit_is_refused_before_its_end_is_read() {
    assert_too_large(Expr::parse(&("(".repeat(MAX_NODES + 1) + "?")));
    assert_too_large(Expr::parse(
        &("0-".repeat(MAX_NODES + MAX_NODES / 100) + "?"),
    ));
}

#[test]
fn sums_that_flatten_past_the_limit_are_refused() {
    let mut naive = Naive::default();
    let (mut sum, mut all) = (naive.zero(), naive.zero());
    for n in 0..2 * MAX_SUM_OPERANDS.isqrt() as u64 {
        let term = naive.0.var(Var::Row(n));
        sum = naive.sum(&[sum, term]);
        all = naive.delete(&all, &sum);
    }
    assert_too_large(naive.0.export(all));
    assert!(naive.0.export(sum).is_ok());
}

#[test]
fn long_work_can_be_cancelled() {
    let text = nested(10_000, |n| format!(" - tx#{n}"));
    let expr = parse(&text);
    let (stored, cbor) = (expr.to_stored(), expr.to_cbor());
    let mut arena = Arena::default();
    let root = arena.import(&expr);
    let work: [&dyn Fn() -> bool; 11] = [
        &|| Expr::parse(&text).is_ok(),
        &|| Expr::from_stored(&stored).is_ok(),
        &|| Expr::from_cbor(&cbor).is_ok(),
        &|| arena.export(root).is_ok(),
        &|| expr.normalize().is_ok(),
        &|| holds_without(&expr, &[]),
        &|| expr.to_string().is_empty(),
        &|| expr.to_stored().is_empty(),
        &|| expr.to_cbor().is_empty(),
        &|| expr.to_dot().is_empty(),
        &|| expr.tree_size().is_empty(),
    ];
    set_interrupt_check(|| resume_unwind(Box::new("cancelled")));
    let cancelled = work.map(|work| catch_unwind(AssertUnwindSafe(work)).is_err());
    set_interrupt_check(|| ());
    assert_eq!(cancelled, [true; 11]);
}
