//! The paper's axioms in each built-in structure, and Proposition 4.2.

use std::fmt::Debug;

use proptest::array::{uniform5, uniform8};
use proptest::prelude::*;
use upprov_algebra::laws::{AXIOMS, ZERO_AXIOMS};
use upprov_algebra::{Booleans, FromSemiring, Sets, Trust, TrustValue, UpdateStructure};

use crate::support::*;

const TRUST: Trust = Trust { threshold: 0.5 };

fn trust_values() -> impl Strategy<Value = TrustValue> {
    prop_oneof![
        (0..=10).prop_map(|tenths| TrustValue::Score(f64::from(tenths) / 10.0)),
        any::<bool>().prop_map(TrustValue::Known),
    ]
}

/// Both sides, in the variables `a` to `h`, have the same `meaning`.
fn check<S: UpdateStructure<Value: Debug> + Copy, M: PartialEq + Debug>(
    (left, right): (&str, &str),
    structure: S,
    values: impl Strategy<Value = S::Value>,
    meaning: impl Fn(S::Value) -> M,
) {
    let sides = [parse(left), parse(right)];
    for_all(200, uniform8(values), |values| {
        let value_of = |name: &str| values[usize::from(name.as_bytes()[0] - b'a')].clone();
        let [left, right] = sides
            .each_ref()
            .map(|side| meaning(evaluate(side, structure, value_of)));
        assert_eq!(left, right);
    });
}

macro_rules! axioms {
    ($($name:ident: $sides:expr,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn in_booleans() {
                check($sides, Booleans, any::<bool>(), |value| value);
            }

            #[test]
            fn in_sets() {
                check($sides, Sets, countries(), |value| value);
            }

            #[test]
            fn in_trust() {
                check($sides, TRUST, trust_values(), |value| TRUST.trusted(&value));
            }

            #[test]
            fn in_a_semiring() {
                check($sides, FromSemiring(BIT_SETS), 0..8u64, |value| value);
            }

            #[test]
            fn in_the_normal_form() {
                let (left, right) = $sides;
                assert_eq!(normal(left), normal(right));
            }
        }
    )*};
}

fn axiom(number: usize) -> (&'static str, &'static str) {
    let law = AXIOMS[number - 1];
    assert_eq!(law.name, format!("axiom {number}"));
    (law.left, law.right)
}

fn zero_axiom(left: &str) -> (&'static str, &'static str) {
    let law = ZERO_AXIOMS.iter().find(|law| law.left == left).unwrap();
    (law.left, law.right)
}

axioms! {
    axiom_1: axiom(1),
    axiom_2: axiom(2),
    axiom_3: axiom(3),
    axiom_3_with_two_parts: (
        "(a +M ((e + f + g) *M d)) +M ((b + c) *M d)",
        "a +M (((b +M ((e + f) *M d)) + (c +M (g *M d))) *M d)",
    ),
    axiom_4: axiom(4),
    axiom_5: axiom(5),
    axiom_6: axiom(6),
    axiom_7: axiom(7),
    axiom_8: axiom(8),
    axiom_9: axiom(9),
    axiom_10: axiom(10),
    axiom_11: axiom(11),
    axiom_11_with_longer_sums: (
        "a +M ((b + d + e + f) *M c)",
        "(a +M ((b + e) *M c)) +M ((d + f) *M c)",
    ),
    axiom_12: axiom(12),
    zero_deleted: zero_axiom("0 - a"),
    zero_modified_into: zero_axiom("0 +M a"),
    zero_inserted: zero_axiom("0 +I a"),
    zero_modified: zero_axiom("0 *M a"),
    inserted_by_zero: zero_axiom("a +I 0"),
    modified_from_zero: zero_axiom("a +M 0"),
    deleted_by_zero: zero_axiom("a - 0"),
    modified_by_zero: zero_axiom("a *M 0"),
}

#[test]
fn evaluation_commutes_with_membership() {
    for_all(
        300,
        (expression_text(), uniform5(countries())),
        |(text, sets)| {
            let expr = parse(&text);
            let visible = evaluate(&expr, Sets, |name| sets[place(name)].clone());
            for country in ["DE", "FR", "IL"] {
                let exists = evaluate(&expr, Booleans, |name| sets[place(name)].contains(country));
                assert_eq!(visible.contains(country), exists);
            }
        },
    );
}

#[test]
fn evaluation_commutes_with_the_trust_threshold() {
    for_all(
        300,
        (expression_text(), uniform5(trust_values())),
        |(text, scores)| {
            let expr = parse(&text);
            let verdict = evaluate(&expr, TRUST, |name| scores[place(name)]);
            let exists = evaluate(&expr, Booleans, |name| TRUST.trusted(&scores[place(name)]));
            assert_eq!(TRUST.trusted(&verdict), exists);
            assert_eq!(TRUST.is_zero(&verdict), !exists);
        },
    );
}

#[test]
fn a_score_at_the_threshold_is_not_trusted() {
    assert!(!TRUST.trusted(&TrustValue::Score(0.5)));
    assert!(TRUST.trusted(&TrustValue::Score(0.51)));
    assert!(Trust { threshold: 1.0 }.trusted(&TrustValue::Known(true)));
}
