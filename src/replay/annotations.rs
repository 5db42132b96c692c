//! The annotations of transactions and input rows. One that `u` undid reads as `p - u`.

use super::choices::{Choices, InForce};
use crate::history::choices::{Choice, Span};
use crate::history::undos::Subject;
use crate::history::{Order, Part};
use crate::past::snapshot::{HistorySnapshot, Undo};
use rustc_hash::{FxHashMap, FxHashSet};
use std::rc::Rc;
use upprov_algebra::UpdateStructure;

/// Some statements, and the annotation of the undo that left them out, if one did.
type LeftOut<V> = (Span, Option<V>);

/// Gives the variables their values.
pub trait Variables<S: UpdateStructure> {
    fn value(&self, structure: &mut S, subject: Subject) -> S::Value;

    /// Whether a valuation names this row, which then applies even if a transaction inserted it.
    fn names_row(&self, _row: u64) -> bool {
        false
    }

    /// Whether its values tell which undos are on. Otherwise they stand for many worlds at once.
    fn is_one_world(&self) -> bool {
        false
    }

    /// What a valuation says beside the values of its variables.
    fn choices(&self) -> &[Rc<Choice>] {
        &[]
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
    /// For each transaction, latest first.
    left_out: FxHashMap<i64, Vec<LeftOut<S::Value>>>,
    /// Those of the valuation, and of every undo whose annotation is not 0.
    pub choices: Choices,
    /// Up to where a write-back leaves its column alone.
    pub write_backs_ignored_until: Option<Order>,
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
            left_out: FxHashMap::default(),
            choices: Choices::default(),
            write_backs_ignored_until: None,
        };
        annotations.add_choices(variables.choices(), None, Order::END);
        // Only a later transaction can undo an undo.
        for undo in undos.iter().rev().filter(|undo| undo.order < until) {
            let annotation = annotations.transaction(undo.by);
            if !annotations.structure.is_zero(&annotation) {
                annotations.add_choices(&undo.choices, Some(&annotation), undo.order);
            }
            for subject in &undo.subjects {
                annotations
                    .undone_by
                    .entry(*subject)
                    .or_default()
                    .push(annotation.clone());
            }
        }
        annotations.write_backs_ignored_until = match variables.is_one_world() {
            true => annotations.choices.ignore_write_backs_until(),
            false => ignored_today(undos, until),
        };
        annotations
    }

    pub fn ignores_write_backs(&self, order: Order) -> bool {
        Some(order) < self.write_backs_ignored_until
    }

    /// They come latest first. A script goes with what it replaced, if anything later leaves that out.
    fn add_choices(&mut self, choices: &[Rc<Choice>], undo: Option<&S::Value>, until: Order) {
        for choice in choices {
            let is_overruled = matches!(&**choice, Choice::Instead(span, _) if undo.is_some() && self.is_covered(span));
            if let Some(span) = choice.span() {
                let spans = self.left_out.entry(span.transaction).or_default();
                spans.push((*span, undo.cloned()));
            }
            if !is_overruled {
                let choice = Rc::clone(choice);
                self.choices.0.push(InForce { choice, until });
            }
        }
    }

    fn is_covered(&mut self, span: &Span) -> bool {
        let part = self.transaction(span.first_part());
        let mut later = self.left_out.get(&span.transaction).into_iter().flatten();
        self.structure.is_zero(&part) || later.any(|(other, _)| other.covers(span))
    }

    /// Whether a choice leaves this statement out.
    pub fn is_left_out(&self, part: Part, number: u32) -> bool {
        let mut spans = self.left_out.get(&part.transaction).into_iter().flatten();
        spans.any(|(span, _)| span.holds(part, number))
    }

    pub fn of(&mut self, subject: Subject) -> S::Value {
        let variable = self.variables.value(&mut self.structure, subject);
        self.unless_undone(subject, variable)
    }

    pub fn transaction(&mut self, part: Part) -> S::Value {
        self.of(Subject::Transaction(part))
    }

    /// That of its transaction, unless its command is left out. `number` may be that of a note.
    pub fn statement(&mut self, part: Part, number: u32) -> S::Value {
        let mut annotation = self.transaction(part);
        let spans = self.left_out.get(&part.transaction).into_iter().flatten();
        for (_, undo) in spans.rev().filter(|(span, _)| span.holds(part, number)) {
            annotation = match undo {
                Some(undo) => self.structure.delete(&annotation, undo),
                None => self.structure.zero(),
            };
        }
        annotation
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

/// The last undo before `until` that ignores write-backs and had not been undone by then. No
/// annotation can say that a statement is another one unless an undo is off.
fn ignored_today(undos: &[Undo], until: Order) -> Option<Order> {
    let mut undone = FxHashSet::default();
    for undo in undos.iter().rev().filter(|undo| undo.order < until) {
        if undone.contains(&Subject::Transaction(undo.by)) {
            continue;
        } else if undo.ignores_write_backs() {
            return Some(undo.order);
        }
        undone.extend(undo.subjects.iter().copied());
    }
    None
}
