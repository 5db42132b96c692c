//! Functions that build and inspect expressions.

use super::{MAX_VERSIONS, OrRaise};
use crate::annotated::relation;
use crate::past::snapshot::HistorySnapshot;
use crate::pg::Snapshot;
use crate::pg::fmgr::call::{Call, sql_functions};
use crate::pg::fmgr::types::{Aggregate, Numeric};
use upprov_algebra::{Expr, Sum, Var};

sql_functions![
    prov_var,
    prov_insert,
    prov_delete,
    prov_modify,
    add_to_sum,
    finish_sum,
    prov_normalize,
    prov_expand,
    prov_size,
    prov_variables,
    prov_dot
];

/// The most digits that `numeric` holds before the decimal point.
const NUMERIC_DIGITS: usize = 131_072;

fn prov_var(name: String) -> Expr {
    Expr::var(Var::from_name(&name))
}

fn prov_insert(a: Expr, p: Expr) -> Expr {
    upprov_algebra::insert(&a, &p).or_raise()
}

fn prov_delete(a: Expr, p: Expr) -> Expr {
    upprov_algebra::delete(&a, &p).or_raise()
}

fn prov_modify(target: Expr, sources: Expr, p: Expr) -> Expr {
    upprov_algebra::modify(&target, &sources, &p).or_raise()
}

fn add_to_sum(mut sum: Aggregate<Sum>, term: Option<Expr>) -> Aggregate<Sum> {
    if let Some(term) = term {
        sum.get().add(&term).or_raise();
    }
    sum
}

fn finish_sum(mut sum: Aggregate<Sum>) -> Expr {
    sum.get().finish().or_raise()
}

fn prov_normalize(expression: Expr) -> Expr {
    expression.normalize().or_raise()
}

fn prov_expand(call: Call, expression: Expr) -> Expr {
    if !expression.has_anchors() {
        return expression;
    }
    let past = HistorySnapshot::new(Snapshot::active());
    expression
        .expand(|anchor| {
            call.memo(|warned| relation::expand(&past, anchor, MAX_VERSIONS.get(), warned))
                .or_raise()
        })
        .or_raise()
}

fn prov_size(expression: Expr) -> Numeric {
    Numeric(expression.tree_size_within(NUMERIC_DIGITS).or_raise())
}

fn prov_variables(expression: Expr) -> Vec<String> {
    expression.variables()
}

fn prov_dot(expression: Expr) -> String {
    expression.to_dot()
}
