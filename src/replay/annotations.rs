//! The annotations of transactions and input rows. One that `u` undid reads as `p - u`.

use crate::history::undos::Subject;
use crate::history::{Order, Part};
use crate::past::snapshot::{HistorySnapshot, Undo};
use rustc_hash::FxHashMap;
use upprov_algebra::UpdateStructure;

/// Gives the variables their values.
pub trait Variables<S: UpdateStructure> {
    fn value(&self, structure: &mut S, subject: Subject) -> S::Value;

    /// Whether a valuation names this row, which then applies even if a transaction inserted it.
    fn names_row(&self, _row: u64) -> bool {
        false
    }
}

/// The variables as themselves.
pub struct Symbols<'a>(pub &'a HistorySnapshot);

impl<S: upprov_algebra::Symbolic> Variables<S> for Symbols<'_> {
    fn value(&self, structure: &mut S, subject: Subject) -> S::Value {
        structure.arena().var(match subject {
            Subject::Transaction(part) => self.0.reader.variable(part),
            Subject::Row(row) => self.0.row_variable(row),
        })
    }
}

pub struct Annotations<'a, S: UpdateStructure> {
    pub structure: S,
    variables: &'a dyn Variables<S>,
    /// The annotations of the undos of each subject, newest first.
    undone_by: FxHashMap<Subject, Vec<S::Value>>,
}

impl<'a, S: UpdateStructure> Annotations<'a, S> {
    /// As things stood just before `until`.
    pub fn new(
        structure: S,
        variables: &'a dyn Variables<S>,
        undos: &[Undo],
        until: Order,
    ) -> Self {
        let mut annotations = Self {
            structure,
            variables,
            undone_by: FxHashMap::default(),
        };
        // Only a later transaction can undo an undo.
        for undo in undos.iter().rev().filter(|undo| undo.order < until) {
            let annotation = annotations.transaction(undo.by);
            for subject in &undo.subjects {
                annotations
                    .undone_by
                    .entry(*subject)
                    .or_default()
                    .push(annotation.clone());
            }
        }
        annotations
    }

    pub fn of(&mut self, subject: Subject) -> S::Value {
        let variable = self.variables.value(&mut self.structure, subject);
        self.unless_undone(subject, variable)
    }

    pub fn transaction(&mut self, part: Part) -> S::Value {
        self.of(Subject::Transaction(part))
    }

    /// The annotation under which a transaction annotated `p` inserts `row`.
    pub fn insertion(&mut self, row: u64, mut p: S::Value) -> S::Value {
        if self.variables.names_row(row) {
            let own = self.variables.value(&mut self.structure, Subject::Row(row));
            p = self.structure.modified_by(&own, &p);
        }
        self.unless_undone(Subject::Row(row), p)
    }

    fn unless_undone(&mut self, subject: Subject, annotation: S::Value) -> S::Value {
        let undos = self.undone_by.get(&subject).into_iter().flatten().rev();
        undos.fold(annotation, |annotation, undo| {
            self.structure.delete(&annotation, undo)
        })
    }
}
