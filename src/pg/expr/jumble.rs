//! Simple expressions without the values of their constants, as a key that is quick to make.

use crate::pg::backend::memory::pointers;
use crate::pg::{Node, Oid, catalog};
use pgrx::pg_sys::{self, NodeTag};

const DEEPEST: usize = 32;

pub struct Jumble<'m> {
    /// Equal for expressions that differ only in the values of constants and parameters.
    pub key: Vec<u32>,
    /// Parents first, so equal keys have the same kinds of node in the same places.
    pub nodes: Vec<Node<'m>>,
}

impl<'m> Jumble<'m> {
    pub fn new(start: &[u32]) -> Self {
        let mut key = Vec::with_capacity(128);
        key.extend_from_slice(start);
        Self {
            key,
            nodes: Vec::with_capacity(16),
        }
    }

    /// `None` for all but the commonest nodes, and for a function that is not built in.
    pub fn add(&mut self, role: i32, expression: Node<'m>) -> Option<()> {
        self.key.push(role as u32);
        self.add_node(expression, 0)
    }

    /// The place of a node that occurs once.
    pub fn place_of(&self, node: Node) -> Option<usize> {
        let is_it = |own: &Node| own.raw() == node.raw();
        let first = self.nodes.iter().position(is_it);
        first.filter(|_| first == self.nodes.iter().rposition(is_it))
    }

    fn add_node(&mut self, node: Node<'m>, depth: usize) -> Option<()> {
        let built_in = |oid: Oid| catalog::is_built_in(oid).then_some(oid.to_u32());
        let (mut operands, mut operand) = (std::ptr::null_mut(), std::ptr::null_mut());
        self.nodes.push(node);
        self.key.push(node.tag() as u32);
        let mut words = |words: &[u32]| self.key.extend_from_slice(words);
        // SAFETY: each cast follows a check of the tag, and operands are expressions.
        unsafe {
            match node.tag() {
                _ if depth == DEEPEST => return None,
                NodeTag::T_Var => {
                    let it = node.cast::<pg_sys::Var>();
                    words(&[it.varno as u32, it.varattno as u32, it.varlevelsup]);
                    words(&[it.vartype.into(), it.varcollid.into()]);
                }
                NodeTag::T_Const => {
                    let it = node.cast::<pg_sys::Const>();
                    words(&[it.consttype.into(), it.constcollid.into()]);
                }
                NodeTag::T_Param => {
                    let it = node.cast::<pg_sys::Param>();
                    words(&[it.paramkind, it.paramtype.into(), it.paramcollid.into()]);
                }
                NodeTag::T_SQLValueFunction => words(&[node.cast::<pg_sys::SQLValueFunction>().op]),
                NodeTag::T_OpExpr => {
                    let it = node.cast::<pg_sys::OpExpr>();
                    words(&[built_in(it.opno)?, it.opresulttype.into()]);
                    words(&[it.opcollid.into(), it.inputcollid.into()]);
                    operands = it.args;
                }
                NodeTag::T_FuncExpr => {
                    let it = node.cast::<pg_sys::FuncExpr>();
                    words(&[
                        built_in(it.funcid)?,
                        it.funcresulttype.into(),
                        it.funcformat,
                    ]);
                    words(&[
                        it.funccollid.into(),
                        it.inputcollid.into(),
                        it.funcvariadic.into(),
                    ]);
                    operands = it.args;
                }
                NodeTag::T_RelabelType => {
                    let it = node.cast::<pg_sys::RelabelType>();
                    words(&[it.resulttype.into(), it.resulttypmod as u32]);
                    words(&[it.resultcollid.into(), it.relabelformat]);
                    operand = it.arg;
                }
                _ => return None,
            }
            for operand in pointers(operands).chain([operand]) {
                if let Some(operand) = Node::new(node.memory, operand) {
                    self.add_node(operand, depth + 1)?;
                }
            }
        }
        // No tag is zero, so this ends the operands.
        self.key.push(0);
        Some(())
    }
}
