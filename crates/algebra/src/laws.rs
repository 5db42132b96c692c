//! The laws of an update structure, and a search for counterexamples among samples.

use crate::interrupt::step;
use crate::{Error, ErrorKind, Expr, FromSemiring, Leaf, Semiring, Var};

/// The most samples in one check. A law of four variables is tried on every choice of four.
pub const MAX_SAMPLES: usize = 20;

/// An equation between two expressions in the variables `a` to `d`.
#[derive(Clone, Copy, Debug)]
pub struct Law {
    pub name: &'static str,
    pub left: &'static str,
    pub right: &'static str,
}

const fn law(name: &'static str, left: &'static str, right: &'static str) -> Law {
    Law { name, left, right }
}

/// The paper's axioms. Those over sums of any length are given at their shortest telling case,
/// from which the others follow by the semiring laws.
#[rustfmt::skip]
pub const AXIOMS: [Law; 12] = [
    law("axiom 1", "(a +M (b *M c)) +M (d *M c)", "(a +M (d *M c)) +M (b *M c)"),
    law("axiom 2", "(a +M (b *M c)) - c", "a - c"),
    law("axiom 3", "(a +M (c *M d)) +M (b *M d)", "a +M ((b +M (c *M d)) *M d)"),
    law("axiom 4", "(a - b) - b", "a - b"),
    law("axiom 5", "a +M (((b - c) + (d - c)) *M c)", "a"),
    law("axiom 6", "(a +M (b *M c)) +I c", "(a +I c) +M (b *M c)"),
    law("axiom 7", "(a +I b) - b", "a - b"),
    law("axiom 8", "a +M ((b +I c) *M c)", "(a +I c) +M (b *M c)"),
    law("axiom 9", "(a +M (b *M c)) +I c", "a +I c"),
    law("axiom 10", "(a - b) +I b", "a +I b"),
    law("axiom 11", "a +M ((b + d) *M c)", "(a +M (b *M c)) +M (d *M c)"),
    law("axiom 12", "(a - b) +M (c *M b)", "(a - b) +M (((d - b) +M (c *M b)) *M b)"),
];

/// The paper's zero-related axioms.
pub const ZERO_AXIOMS: [Law; 8] = [
    law("zero axiom 0 - a = 0", "0 - a", "0"),
    law("zero axiom 0 +M a = a", "0 +M a", "a"),
    law("zero axiom 0 +I a = a", "0 +I a", "a"),
    law("zero axiom a +I 0 = a", "a +I 0", "a"),
    law("zero axiom a +M 0 = a", "a +M 0", "a"),
    law("zero axiom a - 0 = a", "a - 0", "a"),
    law("zero axiom a *M 0 = 0", "a *M 0", "0"),
    law("zero axiom 0 *M a = 0", "0 *M a", "0"),
];

/// The variable that stands for the semiring's 1 in [`CONDITIONS`].
const ONE: &str = "one";

/// What Theorem 4.5 asks of the semiring, beyond the laws of 0 above. Plus is written `+M`, since
/// a sum would be reordered as it is read.
#[rustfmt::skip]
const CONDITIONS: [Law; 8] = [
    law("plus is commutative", "a +M b", "b +M a"),
    law("plus is associative", "(a +M b) +M c", "a +M (b +M c)"),
    law("times is commutative", "a *M b", "b *M a"),
    law("times is associative", "(a *M b) *M c", "a *M (b *M c)"),
    law("times distributes over plus", "a *M (b +M c)", "(a *M b) +M (a *M c)"),
    law("one is neutral: a * 1 = a", "a *M one", "a"),
    law("one absorbs: a + 1 = 1", "a +M one", "one"),
    law("times is idempotent: a * a = a", "a *M a", "a"),
];

/// A law that fails, with the first samples on which it does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    pub law: String,
    pub counterexample: String,
}

/// Each axiom, zero axiom and condition of Theorem 4.5 that fails on some choice of `samples`.
pub fn check<S: Semiring>(semiring: &S, samples: &[S::Value]) -> Result<Vec<Violation>, Error> {
    if samples.is_empty() {
        return Err(
            Error::new(ErrorKind::Valuation, "no samples to check the structure on")
                .with_hint("Give a few values of the structure, its zero and one among them."),
        );
    }
    if samples.len() > MAX_SAMPLES {
        let message = format!(
            "too many samples: {} given, at most {MAX_SAMPLES} allowed",
            samples.len()
        );
        return Err(Error::new(ErrorKind::TooLarge, message)
            .with_detail("Some axioms are tried on every choice of four samples."));
    }
    let mut violations = Vec::new();
    for law in AXIOMS.iter().chain(&ZERO_AXIOMS).chain(&CONDITIONS) {
        if let Some(counterexample) = refute(semiring, samples, law)? {
            violations.push(Violation {
                law: law.name.to_owned(),
                counterexample,
            });
        }
    }
    Ok(violations)
}

fn refute<S: Semiring>(
    semiring: &S,
    samples: &[S::Value],
    law: &Law,
) -> Result<Option<String>, Error> {
    let sides = [Expr::parse(law.left)?, Expr::parse(law.right)?];
    // No law has a variable on its right only.
    let mut names = sides[0].variables();
    names.retain(|name| name != ONE);
    let count = samples.len();
    for choice in 0..count.pow(names.len() as u32) {
        step();
        let sample = |place: usize| &samples[choice / count.pow(place as u32) % count];
        let value_of = |_: &mut FromSemiring<&S>, leaf: Leaf<'_>| {
            let is_leaf =
                |name: &String| matches!(leaf, Leaf::Var(Var::Name(found)) if found == name);
            names
                .iter()
                .position(is_leaf)
                .map_or_else(|| semiring.one(), |place| sample(place).clone())
        };
        let [left, right] = sides
            .each_ref()
            .map(|side| side.evaluate(&mut FromSemiring(semiring), value_of));
        if !semiring.equal(&left, &right) {
            let binding = |(place, name)| format!("{name} = {}", semiring.show(sample(place)));
            let bindings: Vec<String> = names.iter().enumerate().map(binding).collect();
            let (left, right) = (semiring.show(&left), semiring.show(&right));
            let bindings = bindings.join(", ");
            return Ok(Some(format!(
                "{bindings}: {} is {left}, but {} is {right}",
                law.left, law.right
            )));
        }
    }
    Ok(None)
}
