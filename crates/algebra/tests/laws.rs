//! Checking a user's structure.

use upprov_algebra::ErrorKind;
use upprov_algebra::laws::{MAX_SAMPLES, check};

use crate::support::{BIT_SETS, Numbers};

const NATURALS: Numbers = Numbers {
    one: 1,
    plus: |a, b| a + b,
    times: |a, b| a * b,
    minus: u64::saturating_sub,
};

fn failing(numbers: Numbers, samples: &[u64]) -> Vec<String> {
    check(&numbers, samples)
        .unwrap()
        .into_iter()
        .map(|violation| violation.law)
        .collect()
}

#[test]
fn booleans_and_sets_pass() {
    assert_eq!(failing(Numbers { one: 1, ..BIT_SETS }, &[0, 1]), [""; 0]);
    assert_eq!(failing(BIT_SETS, &[0, 1, 2, 3, 4, 5, 6, 7]), [""; 0]);
}

#[test]
fn natural_numbers_under_monus_fail() {
    let axioms = [2, 3, 4, 5, 7, 8, 9, 10, 12].map(|number| format!("axiom {number}"));
    let conditions = ["one absorbs: a + 1 = 1", "times is idempotent: a * a = a"].map(String::from);
    assert_eq!(
        failing(NATURALS, &[0, 1, 2]),
        [&axioms[..], &conditions].concat()
    );

    let violations = check(&NATURALS, &[0, 1, 2]).unwrap();
    let violation = violations
        .iter()
        .find(|violation| violation.law == "axiom 10")
        .unwrap();
    assert_eq!(
        violation.counterexample,
        "a = 1, b = 1: (a - b) +I b is 1, but a +I b is 2"
    );
}

#[test]
fn each_fault_is_named() {
    for (numbers, law) in [
        (
            Numbers {
                minus: |a, b| a ^ b,
                ..BIT_SETS
            },
            "zero axiom 0 - a = 0",
        ),
        (
            Numbers {
                plus: |a, _| a,
                ..BIT_SETS
            },
            "plus is commutative",
        ),
        (
            Numbers {
                plus: u64::abs_diff,
                ..BIT_SETS
            },
            "plus is associative",
        ),
        (
            Numbers {
                times: |a, _| a,
                ..BIT_SETS
            },
            "times is commutative",
        ),
        (
            Numbers {
                times: u64::midpoint,
                ..BIT_SETS
            },
            "times is associative",
        ),
        (
            Numbers {
                times: u64::min,
                ..BIT_SETS
            },
            "times distributes over plus",
        ),
        (Numbers { one: 1, ..BIT_SETS }, "one is neutral: a * 1 = a"),
    ] {
        assert!(
            failing(numbers, &[0, 1, 2, 3, 7])
                .iter()
                .any(|found| found == law),
            "{law}"
        );
    }
}

#[test]
fn the_number_of_samples_is_bounded() {
    assert_eq!(
        check(&BIT_SETS, &[0; MAX_SAMPLES + 1]).unwrap_err().kind,
        ErrorKind::TooLarge
    );
    assert_eq!(
        check(&BIT_SETS, &[]).unwrap_err().kind,
        ErrorKind::Valuation
    );
}
