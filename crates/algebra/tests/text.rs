//! Reading and printing expressions, and the names of variables.

use proptest::prelude::*;
use upprov_algebra::{ErrorKind, Expr, Var, compare_stored, modify};

use crate::support::*;

fn check_reads_as(cases: &[(&str, &str)]) {
    for (input, printed) in cases {
        assert_eq!(parse(input).to_string(), *printed, "{input}");
        assert_eq!(parse(printed), parse(input), "{input}");
    }
}

#[test]
fn times_binds_tighter_and_the_rest_go_left() {
    check_reads_as(&[
        ("a +M b *M p", "a +M (b *M p)"),
        ("a - p +I q - r", "((a - p) +I q) - r"),
        ("a *M p *M q", "(a *M p) *M q"),
        ("a + b - p + c", "c + ((a + b) - p)"),
        ("(((a)))", "a"),
        ("p2 *M q @2.1", "(p2 *M q) @2.1"),
        ("a @1.0 *M p - @2.3", "((a @1.0) *M p) - @2.3"),
        ("@1.0 @1.1", "@1.0 @1.1"),
        ("$1 = a - p; $7=$1+b; $7 *M $1", "(b + (a - p)) *M (a - p)"),
    ]);
}

#[test]
fn input_applies_no_rule_but_a_sum_is_a_set() {
    check_reads_as(&[
        ("0 +M (a - p - p)", "0 +M ((a - p) - p)"),
        ("c + (b + a) + c + 0", "0 + a + b + c"),
        ("a + a", "a"),
        (
            "tx#1 + row#9 + row#10 + s + B",
            "B + row#10 + row#9 + s + tx#1",
        ),
    ]);
}

#[test]
fn pasted_text_reads_as_the_clean_one() {
    check_reads_as(&[
        ("a\u{A0}\u{2212}\u{202F}p\r\n\t+_I q", "(a - p) +I q"),
        ("\u{FEFF}a +_M (b ·M p)\u{200B}", "a +M (b *M p)"),
        ("a·p ⋅_M q *_M r", "((a *M p) *M q) *M r"),
        ("a -_D p – q +_{I}r", "((a - p) - q) +I r"),
        ("a+M(b*Mp)", "a +M (b *M p)"),
        ("“fix prices” - p", "\"fix prices\" - p"),
    ]);
}

#[test]
fn names_are_quoted_when_they_must_be() {
    check_reads_as(&[
        ("\"p1\" + \"row#17\"", "p1 + row#17"),
        ("\"fix \"\"EU\"\" prices\"", "\"fix \"\"EU\"\" prices\""),
        ("row#017 + café", "\"café\" + \"row#017\""),
        ("\"0\" + \"\"", "\"\" + \"0\""),
        ("a +Max + I + M", "I + M + Max + a"),
    ]);
}

#[test]
fn a_syntax_error_gives_its_position_in_characters() {
    for (input, position) in [
        ("", 1),
        ("a +", 4),
        ("a b", 3),
        ("a * b", 3),
        ("(a - p", 7),
        ("a - p)", 6),
        ("()", 2),
        ("é − ? p", 5),
        ("a - \"open", 5),
        ("\"a\0\"", 1),
        ("a - 17", 5),
        ("a @17", 3),
        ("@1.99999999999999999999", 1),
        ("$1 - p", 1),
        ("$1 = a; $1 = b; $1", 9),
        ("$1 = a", 7),
        ("a; b", 2),
    ] {
        let error = Expr::parse(input).unwrap_err();
        assert_eq!(error.kind, ErrorKind::Syntax, "{input}");
        assert!(
            error.message.ends_with(&format!("(position {position})")),
            "{input}: {error}"
        );
        assert!(error.detail.is_some(), "{input}");
    }
    let message = Expr::parse("a - p q").unwrap_err().message;
    assert_eq!(
        message,
        "invalid input syntax for type upexpr at or near \"q\" (position 7)"
    );
}

#[test]
fn whatever_is_printed_reads_back() {
    for_all(500, expression_text(), |text| {
        assert_eq!(parse(&parse(&text).to_string()), parse(&text));
    });
    for_all(1000, [variable(), variable(), variable()], |vars| {
        let [a, b, p] = vars.map(Expr::var);
        let expr = modify(&a, &parse(&format!("{a} + {b} + {p} - z")), &p).unwrap();
        for expr in [a, expr] {
            assert_eq!(parse(&expr.to_string()), expr);
            assert_eq!(Expr::from_stored(&expr.to_stored()).unwrap(), expr);
            assert_eq!(Expr::from_cbor(&expr.to_cbor()).unwrap(), expr);
        }
    });
}

#[test]
fn the_order_of_a_sum_depends_on_its_operands_alone() {
    let terms = prop::collection::vec(expression_text(), 2..5);
    let shuffled = terms.prop_flat_map(|terms| (Just(terms.clone()), Just(terms).prop_shuffle()));
    for_all(
        300,
        (shuffled, expression_text()),
        |((one, other), context)| {
            let sum = |terms: &[String]| format!("(({}))", terms.join(") + ("));
            let alone = parse(&sum(&one)).to_string();
            assert_eq!(parse(&sum(&other)).to_string(), alone);
            let within = parse(&format!("({context}) - {}", sum(&other))).to_string();
            assert!(
                within
                    .trim_end_matches(')')
                    .ends_with(alone.trim_end_matches(')'))
            );
        },
    );
}

#[test]
fn a_large_expression_prints_shared_parts_once() {
    let name = "n".repeat(6000);
    let expr = parse(&format!("(({name} - p) *M q) +M (({name} - p) *M {name})"));
    assert_eq!(
        expr.to_string(),
        format!("$1 = {name}; $2 = $1 - p; ($2 *M q) +M ($2 *M $1)")
    );
    assert_eq!(parse(&expr.to_string()), expr);
}

#[test]
fn only_canonical_numbers_are_generated_names() {
    assert_eq!(Var::from_name("row#17"), Var::Row(17));
    assert_eq!(Var::from_name("tx#0"), Var::Tx(0));
    for name in ["row#017", "Row#1", "TX#42", "tx#18446744073709551616"] {
        assert_eq!(Var::from_name(name), Var::Name(name.to_owned()));
        assert!(Var::looks_generated(name));
    }
    assert!(
        !["row#", "row#+1", "tx#1a", "rowé", "row"]
            .into_iter()
            .any(Var::looks_generated)
    );
    assert_eq!(Expr::var(Var::Name("row#17".to_owned())), parse("row#17"));
}

#[test]
fn variables_order_by_name() {
    for_all(2000, (variable(), variable()), |(a, b)| {
        let expected = a.name().cmp(&b.name());
        assert_eq!(Var::from_name(&a.name()), a);
        assert_eq!(a.cmp(&b), expected);
        assert_eq!(
            compare_stored(&Expr::var(a).to_stored(), &Expr::var(b).to_stored()),
            expected
        );
    });
}
