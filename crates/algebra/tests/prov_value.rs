//! The `prov` column's shortcuts agree with the general code.

use proptest::prelude::*;
use upprov_algebra::{Anchor, Expr, Var, VarRef, modify, prov_value};

use crate::support::*;

fn first(origin: &Var, row: u64) -> Vec<u8> {
    written(|out| prov_value::first(out, origin, row))
}

fn next(old: &[u8], by: &Var) -> Vec<u8> {
    written(|out| prov_value::next(out, old, by))
}

/// What `write` appends to a buffer that is already in use.
fn written(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = vec![7; 200];
    write(&mut out);
    assert_eq!(out[..200], [7; 200]);
    out.split_off(200)
}

fn text(stored: &[u8]) -> String {
    Expr::from_stored(stored).unwrap().to_string()
}

#[test]
fn a_path_follows_three_transactions_and_is_then_dropped_for_good() {
    let mut stored = first(&Var::from_name("p2"), 2);
    assert_eq!(text(&stored), "p2 @2.0");
    for (by, expected) in [
        ("p2", "p2 @2.1"),
        ("q", "(p2 *M q) @2.2"),
        ("q", "(p2 *M q) @2.3"),
        ("tx#7", "((p2 *M q) *M tx#7) @2.4"),
        ("q", "(((p2 *M q) *M tx#7) *M q) @2.5"),
        ("q", "(((p2 *M q) *M tx#7) *M q) @2.6"),
        ("r", "@2.7"),
        ("r", "@2.8"),
    ] {
        stored = next(&stored, &Var::from_name(by));
        assert_eq!(stored, parse(expected).to_stored(), "{}", text(&stored));
    }
}

#[test]
fn stamps_are_short_canonical_and_in_normal_form() {
    let labels = [variable(), variable(), variable()];
    for_all(
        1000,
        (labels, prop::collection::vec(0..3usize, 1..8), number()),
        |(labels, picks, row)| {
            let mut stored = first(&labels[picks[0]], row);
            let mut path = Expr::var(labels[picks[0]].clone());
            let mut dropped = false;
            for (version, &pick) in (0..).zip(&picks) {
                if version > 0 {
                    stored = next(&stored, &labels[pick]);
                    path = modify(&parse("0"), &path, &Expr::var(labels[pick].clone())).unwrap();
                }
                let anchor = Anchor { row, version };
                dropped |= !prov_value::has_path(&stored);
                let expected = if dropped {
                    anchor.to_string()
                } else {
                    format!("({path}) {anchor}")
                };
                assert_eq!(stored, parse(&expected).to_stored());
                assert_eq!(prov_value::anchor_of(&stored), Some(anchor));
                assert!(stored.len() <= 100 && text(&stored).len() < 200);
                for off in &labels {
                    let proven = prov_value::path_holds(&stored, |var| var != off.borrowed());
                    assert_eq!(proven, !dropped && holds_without(&path, &[&off.name()]));
                }
            }
        },
    );
}

#[test]
fn only_a_very_long_name_is_dropped_at_once() {
    assert!(prov_value::has_path(&first(
        &Var::from_name(&"x".repeat(63)),
        u64::MAX
    )));
    let bare = written(|out| prov_value::bare(out, Anchor { row: 5, version: 0 }));
    assert_eq!(bare, parse("@5.0").to_stored());
    assert_eq!(first(&Var::from_name(&"x".repeat(100)), 5), bare);
    assert_eq!(first(&Var::from_name(&"\"".repeat(80)), 5), bare);
}

#[test]
fn a_path_that_no_stamp_has_is_dropped_and_proves_nothing() {
    for path in [
        "a - p",
        "a + b",
        "0",
        "a *M (p *M q)",
        "(a *M p) *M (a *M p)",
        "@1.0",
    ] {
        let stored = parse(&format!("({path}) @4.1")).to_stored();
        assert_eq!(text(&next(&stored, &Var::Tx(1))), "@4.2");
        assert!(!prov_value::path_holds(&stored, |_: VarRef<'_>| true));
    }
}

#[test]
fn only_an_anchored_root_has_an_anchor() {
    let unanchored = ["a", "(a @1.0) - p"].map(|text| parse(text).to_stored());
    let damaged = [
        vec![],
        vec![1],
        vec![1, 1, 5],
        vec![1, 1, 5, 0x80],
        vec![2, 1, 5, 0],
    ];
    for bytes in unanchored.iter().chain(&damaged) {
        assert_eq!(prov_value::anchor_of(bytes), None);
        assert!(!prov_value::has_path(bytes) && !prov_value::path_holds(bytes, |_| true));
    }
}
