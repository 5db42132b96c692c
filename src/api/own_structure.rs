//! Evaluation in a structure that the user makes from a semiring and a minus.

use super::{MAX_VERSIONS, OrRaise, refuse_null, valuation};
use crate::annotated::relation;
use crate::history::undos::Subject;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::backend::error;
use crate::pg::backend::value::Owned;
use crate::pg::catalog::{self, Function};
use crate::pg::expr::compiled::{Formula, Parsed};
use crate::pg::fmgr::call::{Call, sql_functions};
use crate::pg::fmgr::types::{AnyArray, Element, Jsonb};
use crate::pg::storage::rows::Sink;
use crate::pg::{Error, Oid, Snapshot, State, Value, scratch};
use crate::replay::annotations::Variables;
use std::cell::LazyCell;
use std::collections::BTreeMap;
use upprov_algebra::{Expr, FromSemiring, Leaf, Semiring, Var, laws};

sql_functions![prov_eval_in, prov_check_structure];

/// A function, and what a message calls its result.
type Operator = (Formula, String);

/// The user's functions, called with the caller's rights.
struct Operators {
    type_oid: Oid,
    zero: Owned,
    one: Owned,
    plus: Operator,
    times: Operator,
    minus: Operator,
    /// Without the type's own equality, values are equal when their text is.
    equal: Option<Formula>,
}

fn own(type_oid: Oid, what: &str, value: Value) -> Owned {
    Owned::new(
        type_oid,
        value.present().unwrap_or_else(|| refuse_null(what)),
    )
}

impl Operators {
    fn new(
        Element(type_oid, zero): Element,
        Element(_, one): Element,
        functions: [Function; 3],
    ) -> Self {
        let compile = |function, result| {
            scratch(|memory| {
                Parsed::call(memory, function, &[type_oid; 2], result).map(Parsed::compile)
            })
        };
        let [plus, times, minus] = functions.map(|function| {
            let name = function.name();
            let Some(call) = compile(function, type_oid) else {
                let type_name = catalog::type_name(type_oid);
                let message = format!(
                    "function {name} must take two arguments of type {type_name} \
                     and return that type"
                );
                Error::new(State::ERRCODE_DATATYPE_MISMATCH, message).raise()
            };
            (call, format!("the result of function {name}"))
        });
        let equal = catalog::equality(type_oid)
            .and_then(|function| compile(function, pgrx::pg_sys::BOOLOID));
        Self {
            type_oid,
            zero: own(type_oid, "zero", zero),
            one: own(type_oid, "one", one),
            plus,
            times,
            minus,
            equal,
        }
    }

    fn apply(&self, (operator, result): &Operator, a: &Owned, b: &Owned) -> Owned {
        error::check_interrupts();
        scratch(|memory| {
            own(
                self.type_oid,
                result,
                operator.evaluate(memory, |number| [a, b][number - 1].value(memory)),
            )
        })
    }
}

impl Semiring for Operators {
    type Value = Owned;

    fn zero(&self) -> Owned {
        self.zero.clone()
    }

    fn one(&self) -> Owned {
        self.one.clone()
    }

    fn plus(&self, a: &Owned, b: &Owned) -> Owned {
        self.apply(&self.plus, a, b)
    }

    fn times(&self, a: &Owned, b: &Owned) -> Owned {
        self.apply(&self.times, a, b)
    }

    fn minus(&self, a: &Owned, b: &Owned) -> Owned {
        self.apply(&self.minus, a, b)
    }

    fn equal(&self, a: &Owned, b: &Owned) -> bool {
        self.equal.as_ref().map_or_else(
            || self.show(a) == self.show(b),
            |equal| {
                scratch(|memory| {
                    equal
                        .evaluate(memory, |number| [a, b][number - 1].value(memory))
                        .is_true()
                })
            },
        )
    }

    fn show(&self, a: &Owned) -> String {
        scratch(|memory| a.value(memory).print(self.type_oid)).unwrap_or_default()
    }
}

struct Assigned<'a> {
    values: &'a BTreeMap<String, Owned>,
    past: &'a HistorySnapshot,
}

impl<'a> Variables<FromSemiring<&'a Operators>> for Assigned<'_> {
    /// A transaction or row has both its generated name and its label.
    fn value(&self, structure: &mut FromSemiring<&'a Operators>, subject: Subject) -> Owned {
        let mut names = match subject {
            Subject::Transaction(part) => vec![
                Var::Tx(part.transaction as u64),
                self.past.reader.variable(part),
            ],
            Subject::Row(row) => vec![Var::Row(row), self.past.row_variable(row)],
        };
        names.dedup();
        let values = names
            .iter()
            .filter_map(|name| self.values.get(&name.name()).cloned());
        values
            .reduce(|a, b| structure.0.times(&a, &b))
            .unwrap_or_else(|| structure.0.one())
    }

    fn names_row(&self, row: u64) -> bool {
        self.values.contains_key(&Var::Row(row).name())
    }
}

#[expect(clippy::too_many_arguments, reason = "they are the SQL function's")]
fn prov_eval_in<'c>(
    call: Call<'c>,
    expression: Expr,
    valuation: Jsonb,
    zero: Element,
    one: Element,
    plus: Function,
    times: Function,
    minus: Function,
) -> Element<'c> {
    let operators = Operators::new(zero, one, [plus, times, minus]);
    let read = |(name, text): (String, String)| {
        let describe = || format!("value of \"{name}\" in the valuation");
        let value = error::with_context(&describe, || {
            scratch(|memory| {
                Owned::new(
                    operators.type_oid,
                    Value::parse(memory, operators.type_oid, &text),
                )
            })
        });
        (name, value)
    };
    let values: BTreeMap<String, Owned> =
        upprov_algebra::valuation::text_forms(&valuation::json(&valuation))
            .or_raise()
            .into_iter()
            .map(read)
            .collect();
    let past = LazyCell::new(|| HistorySnapshot::new(Snapshot::active()));
    let structure = || FromSemiring(&operators);
    let result = expression.evaluate(&mut structure(), |_, leaf| match leaf {
        Leaf::Var(variable) => values
            .get(&variable.name())
            .unwrap_or(&operators.one)
            .clone(),
        Leaf::Anchor(anchor) => call.memo(|warned| {
            let (past, values, limit) = (&*past, &values, MAX_VERSIONS.get());
            let assigned = Assigned { values, past };
            relation::evaluate(past, structure(), &assigned, anchor, limit, warned).1
        }),
    });
    Element(operators.type_oid, result.value(call.memory()))
}

fn prov_check_structure<'c>(
    call: Call<'c>,
    AnyArray(samples): AnyArray,
    zero: Element,
    one: Element,
    plus: Function,
    times: Function,
    minus: Function,
) -> Sink<'c> {
    let (rows, operators) = (call.rows(), Operators::new(zero, one, [plus, times, minus]));
    let samples: Vec<Owned> =
        samples.elements(|sample| own(operators.type_oid, "a sample", sample));
    for violation in laws::check(&operators, &samples).or_raise() {
        rows.push(&[
            Value::text(call.memory(), &violation.law),
            Value::text(call.memory(), &violation.counterexample),
        ]);
    }
    rows
}
