//! The stored and CBOR forms. Every later release must read the pinned bytes.

use std::cmp::Ordering;

use proptest::prelude::*;
use serde_json::json;
use upprov_algebra::{ErrorKind, Expr, compare_stored};

use crate::support::*;

const EVERY_NODE: &str = "(((0 +I tx#42) - \"é\") +M ((row#300 + @1.2) *M tx#42)) + (a @3.4)";

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn unhex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

#[test]
fn stored_bytes_are_pinned() {
    for (text, pinned) in [
        ("0", "0100 00"),
        ("@17.2", "01011102"),
        ("row#1000000 @1000000.0", "0101c0843d00 01c0843d"),
        ("(p2 *M q) @2.1", "01010201 03027032 030171 08"),
        (
            EVERY_NODE,
            "0100 030161 0b0304 00 022a 05 0302c3a9 06 01ac02 0a0102 0902 0403 08 07 0902",
        ),
    ] {
        assert_eq!(hex(&parse(text).to_stored()), hex(&unhex(pinned)), "{text}");
        assert_eq!(Expr::from_stored(&unhex(pinned)).unwrap(), parse(text));
    }
}

#[test]
fn the_order_within_sums_is_pinned() {
    let text = "0 + a + @1.0 + @1.1 + (b @1.0) + (a +I p) + (a - p) + (a - q) + (b - p) + (a +M b) \
        + (a *M p) + ((a - p) +I q) + ((a + b) +I q) + ((a + b + c) +I q)";
    assert_eq!(parse(text).to_string(), text);
}

#[test]
fn cbor_bytes_are_pinned() {
    let pinned = "84 01 a1637661726161 a1637661726474782337 a1612d820001";
    assert_eq!(hex(&parse("a - tx#7").to_cbor()), hex(&unhex(pinned)));
    assert_eq!(Expr::from_cbor(&unhex(pinned)).unwrap(), parse("a - tx#7"));

    let nodes = json!([
        1, {"var": "a"}, {"@": [3, 4, 0]}, "0", {"var": "tx#42"}, {"+I": [2, 3]}, {"var": "é"},
        {"-": [4, 5]}, {"var": "row#300"}, {"@": [1, 2, null]}, {"+": [7, 8]}, {"*M": [9, 3]},
        {"+M": [6, 10]}, {"+": [1, 11]}
    ]);
    assert_eq!(
        parse(EVERY_NODE).to_cbor(),
        serde_cbor::to_vec(&nodes).unwrap()
    );
    assert_eq!(from_cbor(nodes).unwrap(), parse(EVERY_NODE));
}

fn from_cbor(value: serde_json::Value) -> Result<Expr, upprov_algebra::Error> {
    Expr::from_cbor(&serde_cbor::to_vec(&value).unwrap())
}

#[test]
fn a_newer_version_is_named() {
    let errors = [
        Expr::from_stored(&[2, 0, 0]),
        from_cbor(json!([2, {"new": "node"}])),
    ];
    for error in errors.map(Result::unwrap_err) {
        assert_eq!(error.kind, ErrorKind::NewerFormat);
        assert_eq!(
            error.message,
            "upexpr format version 2 is newer than this library supports"
        );
    }
}

#[test]
fn damaged_stored_bytes_are_refused() {
    for (bytes, fault) in [
        ("", "empty"),
        ("0000 00", "version 0"),
        ("0100", "no node"),
        ("0102 00", "unknown kind of root"),
        ("0100 0c", "unknown tag"),
        ("0100 00 06", "missing operand"),
        ("0100 00 0101", "two roots"),
        ("0100 00 0401 06", "repeat of a later node"),
        ("0100 00 0901", "sum of one"),
        ("0100 00 09ffffffffffffffffff01", "sum of too many"),
        ("0100 018000", "padded number"),
        ("0100 01ffffffffffffffffff02", "number past 64 bits"),
        ("0100 030561", "short name"),
        ("0100 0301ff", "name that is not UTF-8"),
        ("0100 030100", "name with a zero byte"),
        ("0100 030474782331", "generated name spelt out"),
        ("0100 0a0102", "root anchor outside the header"),
    ] {
        assert_eq!(
            Expr::from_stored(&unhex(bytes)).unwrap_err().kind,
            ErrorKind::Bytes,
            "{fault}"
        );
    }
}

#[test]
fn malformed_cbor_is_refused() {
    for value in [
        json!("a - p"),
        json!([]),
        json!([1]),
        json!([0, "0"]),
        json!([1, "1"]),
        json!([1, {"-": [0, 0]}]),
        json!([1, "0", {"-": [0]}]),
        json!([1, "0", {"-": [0, 0, 0]}]),
        json!([1, "0", {"@": [1, 2, 5]}]),
        json!([1, "0", {"+": [0]}]),
        json!([1, {"var": "a\0"}]),
    ] {
        assert_eq!(
            from_cbor(value.clone()).unwrap_err().kind,
            ErrorKind::Bytes,
            "{value}"
        );
    }
    let whole = parse(EVERY_NODE).to_cbor();
    let truncated = (0..whole.len()).map(|end| whole[..end].to_vec());
    let endless_array = unhex("9b ffffffffffffffff 01");
    for bytes in truncated.chain([
        [&whole[..], &[0]].concat(),
        endless_array,
        vec![0xC0; 100_000],
    ]) {
        assert_eq!(Expr::from_cbor(&bytes).unwrap_err().kind, ErrorKind::Bytes);
    }
}

#[test]
fn cbor_input_is_made_canonical() {
    let nodes =
        json!([1, {"var": "b"}, {"var": "a"}, {"var": "b"}, {"+": [0, 1]}, {"+": [3, 2, 2]}]);
    assert_eq!(
        from_cbor(nodes).unwrap().to_stored(),
        parse("a + b").to_stored()
    );
}

fn maybe_anchored() -> impl Strategy<Value = Expr> {
    let anchor = prop::sample::select(vec!["", "", "@1.0", "@200.1", "@1.0 - p"]);
    (expression_text(), anchor).prop_map(|(text, anchor)| parse(&format!("{text} {anchor}")))
}

#[test]
fn both_forms_read_back() {
    for_all(500, maybe_anchored(), |expr| {
        assert_eq!(Expr::from_stored(&expr.to_stored()).unwrap(), expr);
        assert_eq!(Expr::from_cbor(&expr.to_cbor()).unwrap(), expr);
    });
}

#[test]
fn comparison_is_a_total_order_that_agrees_with_equality() {
    for_all(
        20,
        prop::collection::vec(maybe_anchored(), 40),
        |mut exprs| {
            let compare = |a: &Expr, b: &Expr| compare_stored(&a.to_stored(), &b.to_stored());
            exprs.sort_by(compare);
            for (at, a) in exprs.iter().enumerate() {
                for b in &exprs[at..] {
                    let expected = if a == b {
                        Ordering::Equal
                    } else {
                        Ordering::Less
                    };
                    assert_eq!(
                        (compare(a, b), compare(b, a)),
                        (expected, expected.reverse())
                    );
                }
            }
        },
    );
}
