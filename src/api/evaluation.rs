//! Evaluation in the built-in update structures.
//!
//! Each of them maps to the Booleans, one member or one threshold at a time, and evaluation
//! commutes with that map. So an anchor costs a what-if, which all rows of a query share.

use super::upexpr::expression;
use super::{OrRaise, refuse_null, valuation};
use crate::engine::what_if::world::World;
use crate::pg::call::{Call, sql_functions};
use crate::pg::transaction::{self, Moment};
use crate::pg::types::{Jsonb, UpexprValue};
use std::collections::{BTreeMap, BTreeSet};
use upprov_algebra::{Anchor, Booleans, Leaf, Sets, stamp};

sql_functions![prov_eval, prov_eval_trust, prov_eval_set];

/// What was made of the arguments of the last call, while they and the database stay the same.
struct Memo<T, Extra>(Option<(Vec<u8>, Extra, Moment, T)>);

impl<T, Extra> Default for Memo<T, Extra> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T, Extra: PartialEq> Memo<T, Extra> {
    #[inline]
    fn get(&mut self, valuation: &Jsonb, extra: Extra, make: impl FnOnce(&Extra) -> T) -> &mut T {
        let now = transaction::moment();
        self.0.take_if(|(bytes, known, then, _)| {
            *then != now || *known != extra || valuation.0.with_bytes(|given| given != &bytes[..])
        });
        &mut self
            .0
            .get_or_insert_with(|| {
                let made = make(&extra);
                (valuation.0.as_bytes(), extra, now, made)
            })
            .3
    }
}

struct Boolean {
    valuation: BTreeMap<String, bool>,
    /// Made at the first anchor, so that a self-contained expression reads no history.
    world: Option<World>,
}

impl Boolean {
    fn new(valuation: BTreeMap<String, bool>) -> Self {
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
            let (anchor, world) = (stamp::anchor_of(stored)?, self.world());
            let holds = world.holds(anchor);
            world.refuse_forgotten(stored);
            Some(holds)
        });
        anchored.unwrap_or_else(|| {
            expression(value).evaluate(&mut Booleans, |_, leaf| match leaf {
                Leaf::Var(variable) => self
                    .valuation
                    .get(&variable.name())
                    .copied()
                    .unwrap_or(true),
                Leaf::Anchor(anchor) => self.world().holds(anchor),
            })
        })
    }
}

fn prov_eval(call: Call, expression: UpexprValue, valuation: Jsonb) -> bool {
    call.memo(|memo: &mut Memo<Boolean, ()>| {
        memo.get(&valuation, (), |()| {
            Boolean::new(valuation::booleans(&valuation))
        })
        .evaluate(expression)
    })
}

fn prov_eval_trust(call: Call, expression: UpexprValue, valuation: Jsonb, threshold: f64) -> bool {
    call.memo(|memo: &mut Memo<Boolean, f64>| {
        memo.get(&valuation, threshold, |_| {
            Boolean::new(valuation::trusted(&valuation, threshold))
        })
        .evaluate(expression)
    })
}

type Members = BTreeSet<String>;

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
            crate::pg::error::check_interrupts();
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
            (
                members,
                Boolean::new(
                    barred
                        .into_iter()
                        .map(|name| (name.clone(), false))
                        .collect(),
                ),
            )
        };
        Self {
            classes: classes.into_iter().map(class).collect(),
            universe,
            valuation,
        }
    }

    fn admitted(&mut self, anchor: Anchor) -> Members {
        self.classes
            .iter_mut()
            .filter_map(|(members, class)| class.world().holds(anchor).then(|| members.clone()))
            .flatten()
            .collect()
    }
}

fn prov_eval_set(
    call: Call,
    expression: upprov_algebra::Expr,
    valuation: Jsonb,
    universe: Vec<Option<String>>,
) -> Vec<String> {
    let universe = universe
        .into_iter()
        .map(|member| member.unwrap_or_else(|| refuse_null("a member of the universe")))
        .collect();
    call.memo(|memo: &mut Memo<Access, Vec<String>>| {
        let access = memo.get(&valuation, universe, |universe| {
            Access::new(&valuation, universe.iter().cloned().collect())
        });
        let members = expression.evaluate(&mut Sets, |_, leaf| match leaf {
            Leaf::Var(variable) => access
                .valuation
                .get(&variable.name())
                .unwrap_or(&access.universe)
                .clone(),
            Leaf::Anchor(anchor) => access.admitted(anchor),
        });
        members.into_iter().collect()
    })
}
