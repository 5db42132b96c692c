//! Evaluation in the built-in update structures.
//!
//! Each of them maps to the Booleans, one member or one threshold at a time, and evaluation
//! commutes with that map. So an anchor costs a what-if, which all rows of a query share.

use super::upexpr::expression;
use super::{OrRaise, refuse_null, valuation};
use crate::pg::Value;
use crate::pg::backend::error;
use crate::pg::backend::snapshot::{self, Moment};
use crate::pg::fmgr::call::{Argument, Call, sql_functions};
use crate::pg::fmgr::types::{AnyArray, Jsonb, UpexprValue};
use crate::what_if::valuation::Valuation;
use crate::what_if::world::World;
use std::collections::{BTreeMap, BTreeSet};
use upprov_algebra::{Booleans, Leaf, Sets, prov_value};

sql_functions![prov_eval, prov_eval_trust, prov_eval_set];

/// What was made of a valuation and the argument after it, such as a threshold.
struct Prepared<T> {
    valuation: Vec<u8>,
    parameter: Vec<u8>,
    moment: Moment,
    made: T,
}

/// Keeps what was prepared while the arguments' bytes and the database stay the same.
#[inline]
fn prepared<'a, T>(
    memo: &'a mut Option<Prepared<T>>,
    Jsonb(valuation): &Jsonb,
    parameter: &[u8],
    make: impl FnOnce() -> T,
) -> &'a mut T {
    let moment = snapshot::moment();
    memo.take_if(|kept| {
        kept.moment != moment
            || kept.parameter != parameter
            || valuation.with_bytes(|given| kept.valuation != given)
    });
    let kept = memo.get_or_insert_with(|| Prepared {
        made: make(),
        valuation: valuation.as_bytes(),
        parameter: parameter.into(),
        moment,
    });
    &mut kept.made
}

struct Boolean {
    valuation: Valuation,
    /// Made at the first anchor, so that a self-contained expression reads no history.
    world: Option<World>,
}

impl Boolean {
    fn new(valuation: Valuation) -> Self {
        Self {
            valuation,
            world: None,
        }
    }

    #[inline]
    fn world(&mut self) -> &mut World {
        self.world
            .get_or_insert_with(|| World::new(&self.valuation))
    }

    #[inline]
    fn evaluate(&mut self, UpexprValue(value): UpexprValue) -> bool {
        let anchored = value.with_bytes(|stored| {
            prov_value::anchor_of(stored).map(|anchor| self.world().holds_stamped(anchor, stored))
        });
        anchored.unwrap_or_else(|| {
            expression(value).evaluate(&mut Booleans, |_, leaf| match leaf {
                Leaf::Var(variable) => self
                    .valuation
                    .switches
                    .get(&variable.name())
                    .copied()
                    .unwrap_or(true),
                Leaf::Anchor(anchor) => self.world().holds(anchor),
            })
        })
    }
}

fn prov_eval(call: Call, expression: UpexprValue, valuation: Jsonb) -> bool {
    let make = || Boolean::new(valuation::read(&valuation));
    call.memo(|memo| prepared(memo, &valuation, &[], make).evaluate(expression))
}

fn prov_eval_trust(call: Call, expression: UpexprValue, valuation: Jsonb, threshold: f64) -> bool {
    let make = || Boolean::new(valuation::trusted(&valuation, threshold).into());
    call.memo(|memo| {
        prepared(memo, &valuation, &threshold.to_ne_bytes(), make).evaluate(expression)
    })
}

type Members = BTreeSet<String>;

/// A `text[]` that is not taken apart until its members are wanted.
struct Universe<'c>(Value<'c>);

impl<'c> Argument<'c> for Universe<'c> {
    const SQL_TYPE: Option<&'static str> = Some("text[]");
    fn read(call: Call<'c>, at: usize) -> Self {
        Self(AnyArray::read(call, at).0)
    }
}

impl Universe<'_> {
    fn members(&self) -> Members {
        let member = |element: Value| match element.present() {
            Some(text) => text.as_text(),
            None => refuse_null("a member of the universe"),
        };
        self.0.elements(member).into_iter().collect()
    }
}

struct Access {
    universe: Members,
    valuation: BTreeMap<String, Members>,
    /// The members that are admitted to the same things share a world.
    classes: Vec<(Vec<String>, Boolean)>,
}

impl Access {
    fn new(valuation: &Jsonb, universe: Members) -> Self {
        let valuation =
            upprov_algebra::valuation::sets(&valuation::json(valuation), Some(&universe))
                .or_raise();
        let mut classes: BTreeMap<Vec<&String>, Vec<String>> = BTreeMap::new();
        for member in &universe {
            error::check_interrupts();
            let barred = valuation
                .iter()
                .filter(|(_, members)| !members.contains(member))
                .map(|(name, _)| name);
            classes
                .entry(barred.collect())
                .or_default()
                .push(member.clone());
        }
        let class = |(barred, members): (Vec<&String>, _)| {
            let off = barred.into_iter().map(|name| (name.clone(), false));
            (members, Boolean::new(BTreeMap::from_iter(off).into()))
        };
        Self {
            classes: classes.into_iter().map(class).collect(),
            universe,
            valuation,
        }
    }

    fn evaluate(&mut self, UpexprValue(value): UpexprValue) -> Members {
        let anchored = value.with_bytes(|stored| {
            let anchor = prov_value::anchor_of(stored)?;
            Some(self.admitted(|world| world.holds_stamped(anchor, stored)))
        });
        anchored.unwrap_or_else(|| {
            expression(value).evaluate(&mut Sets, |_, leaf| match leaf {
                Leaf::Var(variable) => self
                    .valuation
                    .get(&variable.name())
                    .unwrap_or(&self.universe)
                    .clone(),
                Leaf::Anchor(anchor) => self.admitted(|world| world.holds(anchor)),
            })
        })
    }

    /// The members in whose world something `holds`.
    fn admitted(&mut self, holds: impl Fn(&mut World) -> bool) -> Members {
        self.classes
            .iter_mut()
            .filter_map(|(members, class)| holds(class.world()).then(|| members.clone()))
            .flatten()
            .collect()
    }
}

fn prov_eval_set(
    call: Call,
    expression: UpexprValue,
    valuation: Jsonb,
    universe: Universe,
) -> Vec<String> {
    let make = || Access::new(&valuation, universe.members());
    let members = call.memo(|memo| {
        let access = universe
            .0
            .with_bytes(|bytes| prepared(memo, &valuation, bytes, make));
        access.evaluate(expression)
    });
    members.into_iter().collect()
}
