//! Whose column a name in a text is, where the text itself tells.

use crate::statement::terms::Terms;

/// Words after which a name is a relation's.
pub const BEFORE_RELATION: [&str; 7] = ["from", "join", "into", "update", "only", "table", "using"];

/// The name of the relation whose column stands at `at`.
pub fn of_column(terms: &Terms, at: usize, is_relation: impl Fn(&str) -> bool) -> Option<&str> {
    match terms.near(at, -1) {
        "." => of_qualifier(terms, terms.near(at, -2), &is_relation),
        _ => of_assigned(terms, at).filter(|it| is_relation(it)),
    }
}

/// Each place that brings the qualifier in must give it the same relation.
fn of_qualifier<'a>(
    terms: &'a Terms,
    qualifier: &'a str,
    is_relation: &impl Fn(&str) -> bool,
) -> Option<&'a str> {
    let meaning = |at: usize| {
        let (before, after) = (terms.near(at, -1), terms.near(at, 1));
        let aliased = terms.near(at, if before == "as" { -2 } else { -1 });
        let is_with_query =
            after == "as" && ["(", "not", "materialized"].contains(&terms.near(at, 2));
        if is_with_query || after == "(" && before != "into" {
            None
        } else if is_relation(aliased) {
            Some(aliased)
        } else {
            let is_listed = BEFORE_RELATION.contains(&before) || [",", "."].contains(&before);
            (is_listed && is_relation(qualifier)).then_some(qualifier)
        }
    };
    let mut all = (terms
        .places(qualifier)
        .filter(|at| terms.near(*at, 1) != "."))
    .map(meaning);
    let first = all.next()??;
    all.all(|other| other == Some(first)).then_some(first)
}

/// For a column that the outermost `UPDATE` sets, or that the outermost `INSERT` lists.
fn of_assigned(terms: &Terms, at: usize) -> Option<&str> {
    let (before, after) = (terms.near(at, -1), terms.near(at, 1));
    let mut target = 1 + usize::from(["into", "only"].contains(&terms.near(0, 1)));
    while terms.near(target, 1) == "." {
        target += 2;
    }
    let mut between = terms
        .0
        .get(target + 1..at)?
        .iter()
        .map(|it| it.text.as_str());
    let is_assigned = match terms.near(0, 0) {
        "insert" => {
            between.next() == Some("(")
                && between.all(|it| !["(", ")", "select", "with", "values", "table"].contains(&it))
        }
        "update" => {
            let mut depth = 0;
            let is_in_list = between.all(|it| {
                depth += i32::from(["(", "["].contains(&it)) - i32::from([")", "]"].contains(&it));
                depth > 0 || !["from", "where", "returning"].contains(&it)
            });
            is_in_list && depth == 0 && ["set", ","].contains(&before) && after == "="
        }
        _ => false,
    };
    is_assigned.then(|| terms.near(target, 0))
}
