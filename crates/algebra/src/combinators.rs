//! The paper's rules on finished expressions. Results are in normal form, whatever the arguments.

use rustc_hash::FxHashSet;

use crate::expr::too_large;
use crate::{Error, Expr, MAX_NODES, NodeId, Normal, UpdateStructure};

/// The annotation of a tuple annotated `a` after transaction `p` inserts it.
pub fn insert(a: &Expr, p: &Expr) -> Result<Expr, Error> {
    combine([a, p], |normal, [a, p]| normal.insert(&a, &p))
}

/// The annotation of a tuple annotated `a` after transaction `p` deletes it.
pub fn delete(a: &Expr, p: &Expr) -> Result<Expr, Error> {
    combine([a, p], |normal, [a, p]| normal.delete(&a, &p))
}

/// The annotation of the target after transaction `p` turns the sources into it.
pub fn modify(target: &Expr, sources: &Expr, p: &Expr) -> Result<Expr, Error> {
    combine([target, sources, p], |normal, [target, sources, p]| {
        normal.modify(&target, &[sources], &p)
    })
}

fn combine<const N: usize>(
    arguments: [&Expr; N],
    rule: impl FnOnce(&mut Normal, [NodeId; N]) -> NodeId,
) -> Result<Expr, Error> {
    let mut normal = Normal::default();
    let mut ids = [NodeId::ZERO; N];
    for (id, argument) in ids.iter_mut().zip(arguments) {
        *id = argument.normalize_into(&mut normal)?;
    }
    let root = rule(&mut normal, ids);
    normal.0.export(root)
}

/// A sum that takes its terms one at a time.
#[derive(Debug, Default)]
pub struct Sum {
    normal: Normal,
    terms: FxHashSet<NodeId>,
}

impl Sum {
    /// Adds a term.
    pub fn add(&mut self, term: &Expr) -> Result<(), Error> {
        self.terms.insert(term.normalize_into(&mut self.normal)?);
        if self.terms.len() > MAX_NODES {
            Err(too_large())
        } else {
            Ok(())
        }
    }

    /// The sum so far, which is 0 without terms. More can be added afterwards.
    pub fn finish(&mut self) -> Result<Expr, Error> {
        let terms: Vec<NodeId> = self.terms.iter().copied().collect();
        let root = self.normal.sum(&terms);
        self.normal.0.export(root)
    }
}
