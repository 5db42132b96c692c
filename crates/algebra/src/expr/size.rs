//! The size of an expression written out as a tree, which sharing can make astronomical.

use std::fmt::Write;

use super::Expr;
use crate::interrupt::step;
use crate::{Error, ErrorKind};

/// Few enough that a limb for each operand of the largest sum adds up within 64 bits.
const LIMB_DIGITS: usize = 12;
const LIMB: u64 = 10u64.pow(LIMB_DIGITS as u32);

impl Expr {
    /// Its nodes as a tree, in decimal. A sum and an anchor count one each, besides their operands.
    ///
    /// Each pass over the nodes yields one limb of the answer. A big integer for each node would
    /// take memory quadratic in the expression; this takes time of nodes times digits only.
    pub fn tree_size(&self) -> String {
        let mut carries = vec![1; self.nodes.len()];
        let mut limbs = vec![0; self.nodes.len()];
        let mut answer = Vec::new();
        let mut finished = 0;
        while let Some(newly_finished) = carries[finished..].iter().position(|&carry| carry > 0) {
            limbs[finished..][..newly_finished].fill(0);
            finished += newly_finished;
            for (at, node) in self.nodes.iter().enumerate().skip(finished) {
                step();
                let operands: u64 = node.operands().iter().map(|&o| limbs[o as usize]).sum();
                let total = carries[at] + operands;
                (carries[at], limbs[at]) = (total / LIMB, total % LIMB);
            }
            answer.push(limbs[self.root() as usize]);
        }
        let mut text = answer.pop().unwrap_or_default().to_string();
        for limb in answer.iter().rev() {
            write!(text, "{limb:0LIMB_DIGITS$}").expect("a string takes any text");
        }
        text
    }

    /// As [`Expr::tree_size`], but refuses at once an answer of about `max_digits` digits or more.
    pub fn tree_size_within(&self, max_digits: usize) -> Result<String, Error> {
        let mut logs: Vec<f64> = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            step();
            let operands = node
                .operands()
                .iter()
                .map(|&operand| logs[operand as usize]);
            let largest = operands.clone().fold(0.0, f64::max);
            let scaled: f64 = operands.chain([0.0]).map(|log| (log - largest).exp()).sum();
            logs.push(largest + scaled.ln());
        }
        if logs[self.root() as usize] / std::f64::consts::LN_10 >= max_digits as f64 {
            return Err(Error::new(
                ErrorKind::TooLarge,
                "size of provenance expression is out of range",
            )
            .with_detail(format!("The number has more than {max_digits} digits.")));
        }
        Ok(self.tree_size())
    }
}
