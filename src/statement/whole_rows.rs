//! Whether a text depends on columns that it does not name.

use crate::pg::backend::quoting::{self, Keyword};
use crate::statement::terms::Terms;
use crate::statement::tokens::Kind;
use rustc_hash::FxHashSet;

/// Whether a text could depend on the names of all of a relation's columns, or if `has_more`, on
/// their number.
pub fn takes_whole_rows(terms: &Terms, relation: &str, has_more: bool) -> bool {
    let places = || 0..terms.0.len();
    let is_name = |at: &usize| can_be_alias(terms, *at);
    let after = |at: usize| at + 1 + usize::from(terms.near(at, 1) == "as");
    let ends = places().filter(|at| terms.near(*at, 0) == ")");
    // Of the relation, or of a subquery.
    let aliases = terms
        .places(relation)
        .chain(ends)
        .map(after)
        .filter(is_name);
    // These take whatever columns they are given.
    let holds_rows = |at: &usize| {
        let (kind, more) = (terms.near(*at, 1), terms.near(*at, 2));
        kind == "record" || kind == relation && ["%", ";"].contains(&more)
    };
    let variables: Vec<usize> = places().filter(holds_rows).filter(is_name).collect();
    let declared: FxHashSet<usize> = aliases.chain(variables.iter().copied()).collect();
    let mut rows: FxHashSet<&str> = declared.iter().map(|at| terms.near(*at, 0)).collect();
    rows.extend([relation, "new", "old", "excluded"]);
    let is_variable = |name: &str| variables.iter().any(|at| terms.near(*at, 0) == name);
    let takes = |at: usize| match terms.near(at, 0) {
        "*" => {
            (has_more || terms.near(at, -1) == ".")
                && is_star(terms, at)
                && !filled_variable(terms, at).is_some_and(is_variable)
        }
        name => {
            terms.0[at].is_name()
                && rows.contains(name)
                && !declared.contains(&at)
                && is_value(terms, at)
        }
    };
    terms.has("natural") || has_more && terms.has("table") || places().any(takes)
}

fn can_be_alias(terms: &Terms, at: usize) -> bool {
    terms.0.get(at).is_some_and(|term| match term.kind {
        Kind::Name => term.text != "set" && quoting::keyword(&term.text) != Some(Keyword::Reserved),
        kind => kind == Kind::QuotedName,
    })
}

/// Whether an asterisk stands for columns, and more than the client gets to see them.
fn is_star(terms: &Terms, at: usize) -> bool {
    let (before, after) = (terms.near(at, -1), terms.near(at, 1));
    let is_for_client = after == ";"
        && before == "returning"
        && ["insert", "update", "delete", "merge"].contains(&terms.near(0, 0));
    let is_unseen = terms.near(at, -2) == "(" && terms.near(at, -3) == "exists";
    let is_in_list = [".", ",", "select", "returning", "distinct", "all"].contains(&before);
    (is_in_list || after == "from") && !is_for_client && !is_unseen
}

/// The `r` of `SELECT * INTO r`, or of `FOR r IN SELECT *`.
fn filled_variable(terms: &Terms, star: usize) -> Option<&str> {
    let near = |by| terms.near(star, by);
    let target = if near(2) == "strict" { 3 } else { 2 };
    match [-4, -2, -1, 1].map(near) {
        [_, _, "select" | "returning", "into"] if near(target + 1) != "," => Some(near(target)),
        ["for", "in", "select", "from"] => Some(near(-3)),
        _ => None,
    }
}

/// Whether a name is an operand or an argument by itself.
fn is_value(terms: &Terms, at: usize) -> bool {
    let (before, after) = (terms.near(at, -1), terms.near(at, 1));
    let is_operator = |by| {
        terms
            .get(at, by)
            .is_some_and(|it| it.is_operator() && it.text != "%")
    };
    after != "."
        && (["(", ","].contains(&before) && [")", ","].contains(&after)
            || after == "::"
            || is_operator(-1)
            || is_operator(1)
            || ["select", ":=", "then", "else"].contains(&before))
}
