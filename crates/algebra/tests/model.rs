//! A table of two small columns, annotated by the paper's rules and replayed without them.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use upprov_algebra::rules::{self, Annotated, Move};
use upprov_algebra::{Expr, Symbolic, UpdateStructure};

use crate::support::parse;

pub type Tuple = [u8; 2];

/// Values that statements mention. One more stands for all that they do not.
const CONSTANTS: u8 = 2;

#[derive(Clone, Copy, Debug)]
pub enum Test {
    Any,
    Is(u8),
    IsNot(u8),
}

#[derive(Clone, Copy, Debug)]
pub enum Statement {
    Insert(Tuple),
    Delete([Test; 2]),
    Update([Test; 2], [Option<u8>; 2]),
}

/// Each transaction's annotation, as text, and its statements.
pub type History = [(&'static str, Vec<Statement>)];

pub fn domain() -> impl Iterator<Item = Tuple> {
    (0..=CONSTANTS).flat_map(|x| (0..=CONSTANTS).map(move |y| [x, y]))
}

pub fn statement() -> impl Strategy<Value = Statement> {
    use proptest::array::uniform2;
    let test = || {
        prop_oneof![
            2 => Just(Test::Any),
            3 => (0..CONSTANTS).prop_map(Test::Is),
            1 => (0..CONSTANTS).prop_map(Test::IsNot),
        ]
    };
    prop_oneof![
        1 => uniform2(0..CONSTANTS).prop_map(Statement::Insert),
        1 => uniform2(test()).prop_map(Statement::Delete),
        5 => (uniform2(test()), uniform2(prop::option::of(0..CONSTANTS)))
            .prop_map(|(tests, values)| Statement::Update(tests, values)),
    ]
}

fn matches(tests: [Test; 2], tuple: Tuple) -> bool {
    tests.iter().zip(tuple).all(|(test, value)| match *test {
        Test::Any => true,
        Test::Is(constant) => value == constant,
        Test::IsNot(constant) => value != constant,
    })
}

fn assign(values: [Option<u8>; 2], tuple: Tuple) -> Tuple {
    [0, 1].map(|column| values[column].unwrap_or(tuple[column]))
}

/// What a database without provenance does.
pub fn replay(mut table: BTreeSet<Tuple>, statements: &[Statement]) -> BTreeSet<Tuple> {
    for statement in statements {
        match *statement {
            Statement::Insert(tuple) => table.extend([tuple]),
            Statement::Delete(tests) => table.retain(|&tuple| !matches(tests, tuple)),
            Statement::Update(tests, values) => {
                let update = |tuple| {
                    if matches(tests, tuple) {
                        assign(values, tuple)
                    } else {
                        tuple
                    }
                };
                table = table.into_iter().map(update).collect();
            }
        }
    }
    table
}

/// Runs the real rules on the tuples that `statement` matches.
pub fn apply<S: UpdateStructure>(
    s: &mut S,
    table: &mut Annotated<Tuple, S>,
    statement: Statement,
    p: &S::Value,
) {
    let moved = |tests, target: &dyn Fn(Tuple) -> Option<Tuple>| {
        let matched = table.keys().filter(|tuple| matches(tests, **tuple));
        let step = |&tuple: &Tuple| Move {
            source: Some(tuple),
            target: target(tuple),
        };
        matched.map(step).collect()
    };
    let mut moves = match statement {
        Statement::Insert(tuple) => vec![Move {
            source: None,
            target: Some(tuple),
        }],
        Statement::Delete(tests) => moved(tests, &|_| None),
        Statement::Update(tests, values) => moved(tests, &|tuple| Some(assign(values, tuple))),
    };
    rules::apply(s, table, &mut moves, p);
}

/// The tuples whose annotation is not 0, from input rows with their labels.
pub fn annotate<S: Symbolic>(rows: &[(Tuple, String)], history: &History) -> BTreeMap<Tuple, Expr> {
    let mut s = S::default();
    let mut table = Annotated::<Tuple, S>::default();
    for (tuple, label) in rows {
        let mut terms = vec![s.arena().import(&parse(label))];
        terms.extend(table.get(tuple));
        table.insert(*tuple, s.sum(&terms));
    }
    for (label, statements) in history {
        let p = s.arena().import(&parse(label));
        for &statement in statements {
            apply(&mut s, &mut table, statement, &p);
        }
    }
    table.retain(|_, annotation| !s.is_zero(annotation));
    table
        .into_iter()
        .map(|(tuple, id)| (tuple, s.arena().export(id).unwrap()))
        .collect()
}
