//! The rules of the normal form, and the functions that apply them.

use std::collections::BTreeSet;

use proptest::array::{uniform3, uniform4};
use proptest::collection::btree_set;
use upprov_algebra::{Anchor, Arena, Leaf, Naive, Sum, UpdateStructure, Var};
use upprov_algebra::{Booleans, delete, insert, modify};

use crate::support::*;

/// `left` normalises to `right`, and they are equal in value whatever stands for `A` to `D`.
fn check_rule(left: &str, right: &str) {
    assert_eq!(normal(left), right);
    for_all(40, uniform4(expression_text()), |parts| {
        let fill = |text: &str| {
            let put = |text: String, (hole, part): (char, &String)| {
                text.replace(hole, &format!("({part})"))
            };
            parse(&('A'..='D').zip(&parts).fold(text.to_owned(), put))
        };
        assert_eq!(truth_table(&fill(left)), truth_table(&fill(right)));
        assert_eq!(fill(left).normalize(), fill(right).normalize());
    });
}

macro_rules! rules {
    ($($name:ident: $left:literal => $right:literal,)*) => {$(
        #[test]
        fn $name() {
            check_rule($left, $right);
        }
    )*};
}

rules! {
    rule_1_an_insertion_overrides: "((A - p) +M (B *M p)) +I p" => "A +I p",
    rule_2_a_deletion_overrides: "((A +I p) +M (B *M p)) - p" => "A - p",
    rule_3_deleted_sources_do_nothing: "A +M (((B - p) + (C - p)) *M p)" => "A",
    rule_4_an_inserted_source_inserts: "A +M (((B +I p) + C) *M p)" => "A +I p",
    rule_5_an_inserted_target_stays: "(A +I p) +M (B *M p)" => "A +I p",
    rule_6_modifications_merge: "(A +M (B *M p)) +M (C *M p)" => "A +M ((B + C) *M p)",
    rule_7_sources_flatten: "A +M (((B +M (C *M p)) + D) *M p)" => "A +M ((B + C + D) *M p)",
    rule_8_a_deleted_source_drops_out: "A +M ((B + (C - p)) *M p)" => "A +M (B *M p)",
    a_base_among_its_sources_is_kept: "(A - p) +M ((A + B) *M p)" => "A +M (B *M p)",
    moving_away_and_back_changes_nothing: "(A - p) +M ((A *M p) *M p)" => "A",
}

#[test]
fn a_sum_is_kept_as_base_only_when_all_of_it_returns() {
    assert_eq!(
        normal("((a + b) - p) +M ((a + b + c) *M p)"),
        "(a + b) +M (c *M p)"
    );
    assert_eq!(
        normal("((a + b) - p) +M (a *M p)"),
        "((a + b) - p) +M (a *M p)"
    );
}

#[test]
fn other_transactions_are_left_alone() {
    for text in [
        "(a - p) - q",
        "((a - p) +I q) - p",
        "((a *M p) *M q) *M p",
        "a +M b",
        "a - (p - u)",
    ] {
        assert_eq!(normal(text), text);
    }
}

#[test]
fn an_inserted_tuple_is_its_transaction() {
    assert_eq!(
        ["0 +I p", "p *M p", "p +I p", "p - p"].map(normal),
        ["p", "p", "p", "0"]
    );
}

#[test]
fn normalising_keeps_the_value_and_is_idempotent() {
    for_all(2000, expression_text(), |text| {
        let once = parse(&text).normalize().unwrap();
        assert_eq!(truth_table(&once), truth_table(&parse(&text)));
        assert_eq!(once.normalize().unwrap(), once);
        let printed = once.to_string();
        assert!(printed == "0" || !printed.contains('0'), "{printed}");
    });
}

#[test]
fn sums_behave_as_sets() {
    let subset = || btree_set(0..70u32, 1..50);
    for_all(200, (subset(), subset(), subset()), |(base, one, other)| {
        let sum = |set: &BTreeSet<u32>| {
            set.iter()
                .map(|n| format!("x{n}"))
                .collect::<Vec<_>>()
                .join("+")
        };
        let (sources, base_text) = (&one | &other, sum(&base));
        let (arriving, fresh) = (
            format!("({}) + ({})", sum(&one), sum(&other)),
            &sources - &base,
        );
        assert_eq!(parse(&arriving), parse(&sum(&sources)));
        let kept = match fresh.is_empty() {
            true => parse(&base_text),
            false => parse(&format!("({base_text}) +M ({}) *M p", sum(&fresh))),
        };
        assert_eq!(
            normal(&format!("({base_text}) +M ({arriving}) *M p")),
            kept.to_string()
        );
        let deleted = format!("({base_text}) - p +M ({arriving}) *M p");
        let expected = if base.is_subset(&sources) {
            kept
        } else {
            parse(&deleted)
        };
        assert_eq!(normal(&deleted), expected.to_string());
    });
}

#[test]
fn combinators_normalise_their_arguments() {
    for_all(200, uniform3(expression_text()), |[a, b, p]| {
        let expected = |text: String| parse(&text).normalize();
        let (x, y, by) = (parse(&a), parse(&b), parse(&p));
        assert_eq!(insert(&x, &by), expected(format!("({a}) +I ({p})")));
        assert_eq!(delete(&x, &by), expected(format!("({a}) - ({p})")));
        assert_eq!(
            modify(&x, &y, &by),
            expected(format!("({a}) +M (({b}) *M ({p}))"))
        );
    });
}

#[test]
fn the_aggregate_can_finish_at_any_point() {
    let mut sum = Sum::default();
    assert_eq!(sum.finish().unwrap().to_string(), "0");
    for (term, so_far) in [
        ("0", "0"),
        ("c - 0", "c"),
        ("b + c", "b + c"),
        ("a", "a + b + c"),
    ] {
        sum.add(&parse(term)).unwrap();
        assert_eq!(sum.finish().unwrap().to_string(), so_far);
    }
}

#[test]
fn the_naive_structure_knows_what_the_zero_axioms_remove() {
    let is_zero = |text| {
        let mut naive = Naive::default();
        let id = naive.0.import(&parse(text));
        naive.is_zero(&id)
    };
    assert!(
        [
            "0",
            "0 - p",
            "0 +M ((0 + (0 - p)) *M q)",
            "a *M 0",
            "0 +I 0"
        ]
        .into_iter()
        .all(is_zero)
    );
    assert!(
        !["a - a", "0 +I p", "0 + a", "0 @1.0"]
            .into_iter()
            .any(is_zero)
    );
}

#[test]
fn export_does_not_depend_on_what_else_the_arena_holds() {
    for_all(300, uniform3(expression_text()), |texts| {
        let mut arena = Arena::default();
        for text in texts {
            let id = arena.import(&parse(&text));
            assert_eq!(arena.export(id).unwrap(), parse(&text));
        }
    });
}

#[test]
fn an_anchor_is_a_leaf() {
    let expr = parse("(((a *M p) *M p) @1.2) + (@3.4 - q) + (@1.2 - 0)");
    assert!(expr.has_anchors() && !parse("a - p").has_anchors());
    assert_eq!(expr.variables(), ["a", "p", "q"]);
    assert_eq!(
        normal(&expr.to_string()),
        "@1.2 + (@3.4 - q) + ((a *M p) @1.2)"
    );
    let value = expr.evaluate(&mut Booleans, |_, leaf| match leaf {
        Leaf::Var(var) => *var == Var::from_name("q") || panic!("{var:?} is in a path"),
        Leaf::Anchor(anchor) => anchor.row == 3,
    });
    assert!(!value);

    let mut asked = Vec::new();
    let expanded = expr.expand(|anchor| {
        asked.push(anchor);
        parse(if anchor.row == 1 { "x + y" } else { "z" })
    });
    assert_eq!(
        expanded.unwrap().to_string(),
        "x + y + (z - q) + ((x + y) - 0)"
    );
    asked.sort();
    assert_eq!(
        asked,
        [Anchor { row: 1, version: 2 }, Anchor { row: 3, version: 4 }]
    );
}
