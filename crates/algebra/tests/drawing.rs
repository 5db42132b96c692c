//! The Graphviz drawing.

use upprov_algebra::{Expr, Var};

use crate::support::parse;

#[test]
fn a_shared_part_is_drawn_once() {
    let dot = parse("(a - p) +M ((a - p) *M q)").to_dot();
    assert!(dot.starts_with("digraph provenance {\n") && dot.ends_with("}\n"));
    assert_eq!(dot.matches("label=\"-\"").count(), 1);
    assert_eq!(
        (dot.matches("label=").count(), dot.matches(" -> ").count()),
        (6, 6)
    );
}

#[test]
fn names_are_escaped() {
    let dot = Expr::var(Var::from_name("a\"]; \\N &lt;\n\t")).to_dot();
    assert!(
        dot.contains(r#"[label="a\"]; \\N &amp;lt;\n\\t", "#),
        "{dot}"
    );
}
