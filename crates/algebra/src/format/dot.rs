//! Draws an expression in Graphviz's language.

use std::fmt::{self, Write};

use crate::Expr;
use crate::error::excerpt;
use crate::expr::{Node, Operator};
use crate::interrupt::step;

const PREAMBLE: &str = concat!(
    "digraph provenance {\n",
    "  graph [ordering=out, nodesep=0.35, ranksep=0.4];\n",
    "  node [fontname=\"Helvetica\", fontsize=12, shape=box, style=\"filled,rounded\", ",
    "color=\"#57606a\", height=0.35, width=0.45];\n",
    "  edge [color=\"#57606a\", arrowsize=0.6];\n",
);

const ROUND: &str = "shape=circle, style=filled, fixedsize=true, ";

impl Expr {
    /// A drawing with the root on top and each shared part once. A dashed edge leads to the
    /// transaction that took a step, and a dotted one to an anchor's path.
    pub fn to_dot(&self) -> String {
        let mut dot = String::from(PREAMBLE);
        for (at, node) in self.nodes.iter().enumerate().rev() {
            draw(&mut dot, at, node).expect("a string takes any text");
        }
        dot + "}\n"
    }
}

fn draw(dot: &mut String, at: usize, node: &Node) -> fmt::Result {
    step();
    let (label, shape, colour) = match node {
        Node::Zero => ("0".to_owned(), "shape=plaintext, style=solid, ", "white"),
        Node::Var(var) => (escape(&excerpt(&var.name())), "", "#f6f8fa"),
        Node::Anchor(anchor, _) => (anchor.to_string(), "style=filled, ", "#fff1b8"),
        Node::Sum(_) => ("+".to_owned(), ROUND, "#eaeef2"),
        Node::Binary(operator, _) => {
            let colour = match operator {
                Operator::Insert => "#c9f0d3",
                Operator::Delete => "#ffd7d5",
                Operator::ModifyInto | Operator::ModifiedBy => "#cfe8ff",
            };
            (operator.symbol().to_owned(), ROUND, colour)
        }
    };
    writeln!(
        dot,
        "  n{at} [label=\"{label}\", {shape}fillcolor=\"{colour}\"];"
    )?;
    for (place, operand) in node.operands().iter().enumerate() {
        step();
        let style = match node {
            Node::Binary(operator, _) if place == 1 && *operator != Operator::ModifyInto => {
                " [style=dashed]"
            }
            Node::Anchor(..) => " [style=dotted]",
            _ => "",
        };
        writeln!(dot, "  n{at} -> n{operand}{style};")?;
    }
    Ok(())
}

/// Graphviz reads both backslash escapes and HTML entities in a quoted label.
fn escape(name: &str) -> String {
    let mut label = String::new();
    for c in name.chars() {
        match c {
            '"' | '\\' => label.extend(['\\', c]),
            '&' => label.push_str("&amp;"),
            '\n' => label.push_str("\\n"),
            _ if c.is_control() => label.extend(['\\'].into_iter().chain(c.escape_default())),
            _ => label.push(c),
        }
    }
    label
}
