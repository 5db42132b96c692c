//! Generators and reference semantics that several topics use.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use upprov_algebra::{Booleans, Expr, Leaf, Semiring, UpdateStructure, Var};

/// The variables of [`expression_text`]: few, so that rules often apply.
pub const NAMES: [&str; 5] = ["a", "b", "c", "p", "q"];

/// Runs `test` on seeded cases, and shrinks the first that panics.
pub fn for_all<S: Strategy>(cases: u32, strategy: S, test: impl Fn(S::Value)) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(2020),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&strategy, |case| {
        test(case);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

pub fn parse(text: &str) -> Expr {
    Expr::parse(text).unwrap_or_else(|error| panic!("{error:?}"))
}

pub fn normal(text: &str) -> String {
    parse(text).normalize().unwrap().to_string()
}

/// Any expression without anchors, leaning towards the shapes that transactions make.
pub fn expression_text() -> impl Strategy<Value = String> {
    let leaf = prop_oneof![8 => prop::sample::select(&NAMES[..]), 1 => Just("0")];
    leaf.prop_map(String::from)
        .prop_recursive(5, 40, 3, |inner| {
            let by = prop_oneof![
                6 => Just("p".to_owned()),
                2 => Just("q".to_owned()),
                1 => Just("p - q".to_owned()),
                1 => inner.clone(),
            ];
            (inner.clone(), inner, by, 0..7).prop_map(|(a, b, p, shape)| match shape {
                0 => format!("({a}) +I ({p})"),
                1 => format!("({a}) - ({p})"),
                2 => format!("({a}) *M ({p})"),
                3 => format!("({a}) +M ({b})"),
                4 => format!("({a}) + ({b})"),
                _ => format!("({a}) +M (({b}) *M ({p}))"),
            })
        })
}

/// Any variable whose name PostgreSQL can hold.
pub fn variable() -> impl Strategy<Value = Var> {
    let name = prop_oneof![
        "[^\\x00]{0,8}",
        "[0IM_\"#@$ +*;()\\\\\n-]{0,4}",
        "(row|tx|ROW)#[0-9]{0,21}",
        "[a-z\"]{30,120}",
    ];
    prop_oneof![
        3 => name.prop_map(|name| Var::from_name(&name)),
        1 => number().prop_map(Var::Row),
        1 => number().prop_map(Var::Tx),
    ]
}

/// Numbers of every length.
pub fn number() -> impl Strategy<Value = u64> {
    (any::<u64>(), 0..64).prop_map(|(number, shift)| number >> shift)
}

pub fn evaluate<S: UpdateStructure>(
    expr: &Expr,
    mut structure: S,
    value_of: impl Fn(&str) -> S::Value,
) -> S::Value {
    expr.evaluate(&mut structure, |_, leaf| match leaf {
        Leaf::Var(var) => value_of(&var.name()),
        Leaf::Anchor(anchor) => panic!("unexpected anchor {anchor}"),
    })
}

pub fn holds_without(expr: &Expr, off: &[&str]) -> bool {
    evaluate(expr, Booleans, |name| !off.contains(&name))
}

/// Its Boolean value under every valuation of [`NAMES`].
pub fn truth_table(expr: &Expr) -> Vec<bool> {
    let under = |world: u32| evaluate(expr, Booleans, |name| world >> place(name) & 1 == 1);
    (0..1 << NAMES.len()).map(under).collect()
}

pub fn place(name: &str) -> usize {
    NAMES.iter().position(|known| *known == name).unwrap()
}

pub fn members(names: &[&str]) -> BTreeSet<String> {
    names.iter().map(|&name| name.to_owned()).collect()
}

pub fn countries() -> impl Strategy<Value = BTreeSet<String>> {
    prop::sample::subsequence(vec!["DE", "FR", "IL"], 0..=3).prop_map(|names| members(&names))
}

/// A would-be semiring over small numbers, with 0 for its zero.
#[derive(Clone, Copy)]
pub struct Numbers {
    pub one: u64,
    pub plus: fn(u64, u64) -> u64,
    pub times: fn(u64, u64) -> u64,
    pub minus: fn(u64, u64) -> u64,
}

/// Subsets of three members, as bits.
pub const BIT_SETS: Numbers = Numbers {
    one: 7,
    plus: |a, b| a | b,
    times: |a, b| a & b,
    minus: |a, b| a & !b,
};

impl Semiring for Numbers {
    type Value = u64;

    fn zero(&self) -> u64 {
        0
    }

    fn one(&self) -> u64 {
        self.one
    }

    fn plus(&self, a: &u64, b: &u64) -> u64 {
        (self.plus)(*a, *b)
    }

    fn times(&self, a: &u64, b: &u64) -> u64 {
        (self.times)(*a, *b)
    }

    fn minus(&self, a: &u64, b: &u64) -> u64 {
        (self.minus)(*a, *b)
    }

    fn equal(&self, a: &u64, b: &u64) -> bool {
        a == b
    }

    fn show(&self, a: &u64) -> String {
        a.to_string()
    }
}
