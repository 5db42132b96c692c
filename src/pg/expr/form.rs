//! The few forms of expression by which a client names rows, and picks a value for each.

use crate::pg::{Node, catalog};
use pgrx::pg_sys::{self, BoolExprType, NodeTag};

pub enum Form<'m> {
    And(Vec<Node<'m>>),
    Or(Vec<Node<'m>>),
    Equals(Node<'m>, Node<'m>),
    /// `value = ANY (array)`, which is also what `IN` becomes.
    Among(Node<'m>, Node<'m>),
    /// A `CASE`, without an `ELSE NULL`; or a `COALESCE`, with only its first choice.
    Choice {
        tests: Vec<Node<'m>>,
        results: Vec<Node<'m>>,
    },
    Other,
}

impl<'m> Node<'m> {
    pub fn form(self) -> Form<'m> {
        let is_equals = |operator| catalog::operator_name(operator) == "=";
        // SAFETY: each cast follows a check of the tag.
        unsafe {
            match self.tag() {
                NodeTag::T_BoolExpr => match self.cast::<pg_sys::BoolExpr>().boolop {
                    BoolExprType::AND_EXPR => Form::And(self.children()),
                    BoolExprType::OR_EXPR => Form::Or(self.children()),
                    _ => Form::Other,
                },
                NodeTag::T_OpExpr => match self.children()[..] {
                    [left, right] if is_equals(self.cast::<pg_sys::OpExpr>().opno) => {
                        Form::Equals(left, right)
                    }
                    _ => Form::Other,
                },
                NodeTag::T_ScalarArrayOpExpr => {
                    let test = self.cast::<pg_sys::ScalarArrayOpExpr>();
                    match self.children()[..] {
                        [value, array] if test.useOr && is_equals(test.opno) => {
                            Form::Among(value, array)
                        }
                        _ => Form::Other,
                    }
                }
                NodeTag::T_CaseExpr => self.choice(self.cast()),
                NodeTag::T_CoalesceExpr => Form::Choice {
                    tests: Vec::new(),
                    results: self.children().into_iter().take(1).collect(),
                },
                _ => Form::Other,
            }
        }
    }

    fn choice(self, case: &pg_sys::CaseExpr) -> Form<'m> {
        // SAFETY: these are parts of this node, and a `CASE` lists only `WHEN` clauses.
        unsafe {
            let mut tests = Vec::from_iter(Node::new(self.memory, case.arg));
            let otherwise = Node::new(self.memory, case.defresult);
            let mut results = Vec::from_iter(otherwise.filter(|it| !it.is_null_constant()));
            for clause in Node::list(self.memory, case.args) {
                let clause = clause.cast::<pg_sys::CaseWhen>();
                tests.extend(Node::new(self.memory, clause.expr));
                results.extend(Node::new(self.memory, clause.result));
            }
            Form::Choice { tests, results }
        }
    }

    fn is_null_constant(self) -> bool {
        // SAFETY: the cast follows a check of the tag.
        self.tag() == NodeTag::T_Const && unsafe { self.cast::<pg_sys::Const>().constisnull }
    }
}
