//! The paper's rules for insertion, deletion and modification, in any update structure.

use crate::UpdateStructure;
use rustc_hash::FxHashMap;
use std::hash::Hash;

/// The tuples whose annotation is not 0.
pub type Annotated<T, S> = FxHashMap<T, <S as UpdateStructure>::Value>;

/// What a statement does to one tuple. An insertion has no source, and a deletion no target.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Move<T> {
    pub target: Option<T>,
    pub source: Option<T>,
}

/// Applies all the moves of one statement, whose annotation is `p`, at once.
pub fn apply<T: Clone + Hash + Ord, S: UpdateStructure>(
    structure: &mut S,
    relation: &mut Annotated<T, S>,
    moves: &mut Vec<Move<T>>,
    p: &S::Value,
) {
    moves.sort_unstable();
    moves.dedup();
    let before: Vec<Option<S::Value>> = moves
        .iter()
        .map(|step| relation.get(step.source.as_ref()?).cloned())
        .collect();
    for (step, annotation) in moves.iter().zip(&before) {
        if let (Some(source), Some(annotation)) = (&step.source, annotation) {
            let deleted = structure.delete(annotation, p);
            set(structure, relation, source, deleted);
        }
    }
    let mut before = before.into_iter();
    for group in moves.chunk_by(|a, b| a.target == b.target) {
        let sources: Vec<S::Value> = before.by_ref().take(group.len()).flatten().collect();
        let Some(target) = &group[0].target else {
            continue;
        };
        let mut annotation = relation
            .get(target)
            .cloned()
            .unwrap_or_else(|| structure.zero());
        if !sources.is_empty() {
            annotation = structure.modify(&annotation, &sources, p);
        }
        if group[0].source.is_none() {
            annotation = structure.insert(&annotation, p);
        }
        set(structure, relation, target, annotation);
    }
}

/// Gives `tuple` an annotation, or removes it if that is 0.
pub fn set<T: Clone + Hash + Eq, S: UpdateStructure>(
    structure: &S,
    relation: &mut Annotated<T, S>,
    tuple: &T,
    annotation: S::Value,
) {
    if structure.is_zero(&annotation) {
        relation.remove(tuple);
    } else {
        relation.insert(tuple.clone(), annotation);
    }
}
